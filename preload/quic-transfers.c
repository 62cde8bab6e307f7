#include "quic-transfers.h"

#include <unistd.h>

#include "../native-hook/system.h"
#include "front.h"

static struct msghdr message_of(const struct iovec *parts, int count) {
  return (struct msghdr){.msg_iov = (struct iovec *)parts, .msg_iovlen = count};
}

ssize_t quic_recvfrom(int fd, void *into, size_t size, int flags, socklen_t *address_length) {
  struct msghdr message = message_of(&(struct iovec){into, size}, 1);
  ssize_t result = quic_receive(preload_front(), fd, &message, flags);
  if (result >= 0 && address_length) *address_length = 0;
  return libc_result(result);
}

ssize_t quic_readv(int fd, const struct iovec *parts, int count) {
  struct msghdr message = message_of(parts, count);
  return libc_result(quic_receive(preload_front(), fd, &message, 0));
}

ssize_t quic_sendto(int fd, const void *bytes, size_t size, int flags) {
  struct msghdr message = message_of(&(struct iovec){(void *)bytes, size}, 1);
  return libc_result(quic_send(preload_front(), fd, &message, flags));
}

ssize_t quic_writev(int fd, const struct iovec *parts, int count) {
  struct msghdr message = message_of(parts, count);
  return libc_result(quic_send(preload_front(), fd, &message, 0));
}

// The remaining wrappers exist for this protocol alone.

WRAPPER int recvmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags, struct timespec *timeout) {
  if (!messages || !quic_owns(fd)) {
    int received = REAL(recvmmsg)(fd, messages, count, flags, timeout);
    for (int i = 0; i < received; i++) quic_notice_received(&messages[i].msg_hdr);
    return received;
  }
  unsigned done = 0;
  for (; done < count; done++) {
    ssize_t length = quic_receive(preload_front(), fd, &messages[done].msg_hdr, flags);
    if (length < 0) return done > 0 ? (int)done : libc_result(length);
    messages[done].msg_len = length;
    // The kernel looks at the timeout only between messages; we take it as over after the first.
    if (flags & MSG_WAITFORONE || timeout) flags |= MSG_DONTWAIT;
  }
  return done;
}

static ssize_t send_file(int fd, int file, off_t *offset, size_t count) {
  char bytes[16384];
  off_t start = offset ? *offset : sys(lseek, file, 0, SEEK_CUR);
  if (start < 0) return offset ? -EINVAL : start;
  size_t sent = 0;
  ssize_t result = 0;
  while (sent < count) {
    long length =
        sys(pread64, file, bytes, count - sent < sizeof bytes ? count - sent : sizeof bytes, start + sent);
    struct msghdr message = message_of(&(struct iovec){bytes, length}, 1);
    result = length <= 0 ? length : quic_send(preload_front(), fd, &message, 0);
    if (result > 0) sent += result;
    if (result <= 0 || result < length) break;
  }
  if (offset) {
    *offset = start + sent;
  } else {
    sys(lseek, file, start + sent, SEEK_SET);
  }
  return sent > 0 ? (ssize_t)sent : result;
}

ssize_t quic_sendfile(int fd, int file, off_t *offset, size_t count) {
  return libc_result(send_file(fd, file, offset, count));
}
