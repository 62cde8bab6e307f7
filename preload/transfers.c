// Reads and writes go straight to the kernel. We step in only after a failure, where a socket pair's errno
// differs from TCP's, for Fast Open, and for protocol 261.
#undef _FORTIFY_SOURCE
#include <sys/uio.h>
#include <unistd.h>

#include "front.h"
#include "quic-transfers.h"

// The fortified entry points, which glibc declares only to fortified programs.
ssize_t __read_chk(int fd, void *into, size_t size, size_t room);
ssize_t __recv_chk(int fd, void *into, size_t size, size_t room, int flags);
ssize_t __recvfrom_chk(int fd, void *into, size_t size, size_t room, int flags, address_t address,
                       socklen_t *length);

static ssize_t settled(int fd, ssize_t result) {
  if (result < 0 && (errno == ECONNRESET || errno == EPIPE) && may_look_into(fd))
    errno = -hook_transfer_error(fd, errno);
  return result;
}

WRAPPER ssize_t read(int fd, void *into, size_t size) {
  if (quic_owns(fd)) return quic_recvfrom(fd, into, size, 0, NULL);
  return settled(fd, REAL(read)(fd, into, size));
}

WRAPPER ssize_t __read_chk(int fd, void *into, size_t size, size_t room) {
  if (size <= room && quic_owns(fd)) return quic_recvfrom(fd, into, size, 0, NULL);
  return settled(fd, REAL(__read_chk)(fd, into, size, room));
}

WRAPPER ssize_t readv(int fd, const struct iovec *parts, int count) {
  if (quic_owns(fd)) return quic_readv(fd, parts, count);
  return settled(fd, REAL(readv)(fd, parts, count));
}

// `call_with_flags` reads into `count` parts.
#define RECEIVED(fd, parts, count, flags, call_with_flags)                                   \
  ({                                                                                         \
    bool piecewise = (flags & MSG_WAITALL) && may_look_into(fd) && waits_for_all(fd, flags); \
    if (piecewise) flags &= ~MSG_WAITALL;                                                    \
    ssize_t first = settled(fd, call_with_flags);                                            \
    piecewise &&first > 0 ? receive_rest(fd, parts, count, first) : first;                   \
  })
#define ONE_PART(into, size) (&(struct iovec){into, size})

WRAPPER ssize_t recv(int fd, void *into, size_t size, int flags) {
  if (quic_owns(fd)) return quic_recvfrom(fd, into, size, flags, NULL);
  return RECEIVED(fd, ONE_PART(into, size), 1, flags, REAL(recv)(fd, into, size, flags));
}

WRAPPER ssize_t __recv_chk(int fd, void *into, size_t size, size_t room, int flags) {
  if (size <= room && quic_owns(fd)) return quic_recvfrom(fd, into, size, flags, NULL);
  return RECEIVED(fd, ONE_PART(into, size), 1, flags, REAL(__recv_chk)(fd, into, size, room, flags));
}

WRAPPER ssize_t recvfrom(int fd, void *into, size_t size, int flags, address_t address, socklen_t *length) {
  if (quic_owns(fd)) return quic_recvfrom(fd, into, size, flags, length);
  return RECEIVED(fd, ONE_PART(into, size), 1, flags, REAL(recvfrom)(fd, into, size, flags, address, length));
}

WRAPPER ssize_t __recvfrom_chk(int fd, void *into, size_t size, size_t room, int flags, address_t address,
                               socklen_t *length) {
  if (size <= room && quic_owns(fd)) return quic_recvfrom(fd, into, size, flags, length);
  return RECEIVED(fd, ONE_PART(into, size), 1, flags,
                  REAL(__recvfrom_chk)(fd, into, size, room, flags, address, length));
}

WRAPPER ssize_t recvmsg(int fd, struct msghdr *message, int flags) {
  if (quic_owns(fd)) return libc_result(quic_receive(preload_front(), fd, message, flags));
  ssize_t result =
      RECEIVED(fd, message->msg_iov, message->msg_iovlen, flags, REAL(recvmsg)(fd, message, flags));
  if (result >= 0 && message->msg_controllen > 0) quic_notice_received(message);
  return result;
}

WRAPPER ssize_t write(int fd, const void *bytes, size_t size) {
  if (quic_owns(fd)) return quic_sendto(fd, bytes, size, 0);
  return settled(fd, REAL(write)(fd, bytes, size));
}

WRAPPER ssize_t writev(int fd, const struct iovec *parts, int count) {
  if (quic_owns(fd)) return quic_writev(fd, parts, count);
  return settled(fd, REAL(writev)(fd, parts, count));
}

// The first send after a reset reports it, and raises no SIGPIPE. So each send is made without the signal,
// and if it has earned one, again as it was asked for.
#define SENT(fd, flags, call_with_flags)                                                   \
  ({                                                                                       \
    int asked = flags;                                                                     \
    bool ours = may_look_into(fd);                                                         \
    if (ours) flags |= MSG_NOSIGNAL;                                                       \
    ssize_t sent = settled(fd, call_with_flags);                                           \
    flags = asked;                                                                         \
    sent < 0 && ours &&errno == EPIPE && !(flags & MSG_NOSIGNAL) ? call_with_flags : sent; \
  })

WRAPPER ssize_t send(int fd, const void *bytes, size_t size, int flags) {
  if (quic_owns(fd)) return quic_sendto(fd, bytes, size, flags);
  return SENT(fd, flags, REAL(send)(fd, bytes, size, flags));
}

// TCP ignores the address of a send, which a pair refuses. Trying the send first spares UDP any cost.
#define ADDRESSED(fd, address, length, flags, as_asked, unaddressed)                      \
  ({                                                                                      \
    bool tried = !(flags & MSG_FASTOPEN);                                                 \
    ssize_t result = tried ? (as_asked) : -1;                                             \
    if (result < 0 && (!tried || errno == EISCONN)) {                                     \
      int prepared = reserve < RESERVE_BLIND                                              \
                         ? hook_prepare_send(preload_front(), fd, address, length, flags) \
                         : HOOK_PASS;                                                     \
      if (prepared == 0) flags &= ~MSG_FASTOPEN;                                          \
      if (prepared != HOOK_PASS)                                                          \
        result = prepared < 0 ? libc_result(prepared) : (unaddressed);                    \
      else if (!tried)                                                                    \
        result = (as_asked);                                                              \
    }                                                                                     \
    result;                                                                               \
  })

WRAPPER ssize_t sendto(int fd, const void *bytes, size_t size, int flags, const_address_t address,
                       socklen_t length) {
  if (quic_owns(fd)) return quic_sendto(fd, bytes, size, flags);
  return ADDRESSED(fd, PLAIN(address), length, flags,
                   SENT(fd, flags, PASSED_WAITING(sendto, fd, bytes, size, flags, PLAIN(address), length)),
                   send(fd, bytes, size, flags));
}

static ssize_t send_message(int fd, const struct msghdr *message, int flags) {
  return SENT(fd, flags, REAL(sendmsg)(fd, message, flags));
}

static ssize_t send_unaddressed(int fd, const struct msghdr *message, int flags) {
  return send_message(fd, &(struct msghdr){.msg_iov = message->msg_iov, .msg_iovlen = message->msg_iovlen},
                      flags);
}

WRAPPER ssize_t sendmsg(int fd, const struct msghdr *message, int flags) {
  if (quic_owns(fd)) return libc_result(quic_send(preload_front(), fd, message, flags));
  if (!message) return REAL(sendmsg)(fd, message, flags);
  return ADDRESSED(fd, message->msg_name, message->msg_namelen, flags, send_message(fd, message, flags),
                   send_unaddressed(fd, message, flags));
}

static int send_each(int fd, struct mmsghdr *messages, unsigned count, int flags,
                     ssize_t (*send_one)(int, const struct msghdr *, int)) {
  unsigned done = 0;
  for (; done < count; done++) {
    ssize_t sent = send_one(fd, &messages[done].msg_hdr, flags);
    if (sent < 0) return done > 0 ? (int)done : -1;
    messages[done].msg_len = sent;
    size_t whole = 0;
    for (size_t i = 0; i < messages[done].msg_hdr.msg_iovlen; i++)
      whole += messages[done].msg_hdr.msg_iov[i].iov_len;
    if ((size_t)sent < whole) return done + 1;
  }
  return done;
}

WRAPPER int sendmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags) {
  if (messages && quic_owns(fd)) return send_each(fd, messages, count, flags, sendmsg);
  if (!messages || count == 0) return REAL(sendmmsg)(fd, messages, count, flags);
  return ADDRESSED(fd, messages->msg_hdr.msg_name, messages->msg_hdr.msg_namelen, flags,
                   SENT(fd, flags, REAL(sendmmsg)(fd, messages, count, flags)),
                   send_each(fd, messages, count, flags, send_unaddressed));
}
