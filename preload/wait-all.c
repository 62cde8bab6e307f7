// MSG_WAITALL on a bridged socket. When a reset cuts such a read short, a pair returns the bytes and forgets
// the error, so the next read would find a clean end. Reading piece by piece leaves the error for that read.
#include <poll.h>
#include <sys/ioctl.h>

#include "../native-hook/socket.h"
#include "front.h"

bool waits_for_all(int fd, int flags) {
  tag_t tag;
  return (flags & (MSG_WAITALL | MSG_DONTWAIT | MSG_PEEK | MSG_OOB | MSG_ERRQUEUE)) == MSG_WAITALL &&
         socket_is_bridged(fd, &tag);
}

// As in the kernel, the timeout, a signal, the urgent mark, the end and an error each end a read that has
// begun.
static bool more_comes(int fd) {
  struct timeval limit = {0};
  sys(getsockopt, fd, SOL_SOCKET, SO_RCVTIMEO, &limit, &(socklen_t){sizeof limit});
  struct timespec wait = {0};
  bool blocks = socket_blocks(fd), endless = blocks && !limit.tv_sec && !limit.tv_usec;
  if (blocks) wait = (struct timespec){limit.tv_sec, limit.tv_usec * 1000};
  struct pollfd probe = {.fd = fd, .events = POLLIN};
  int saved = errno, ready = ppoll(&probe, 1, endless ? NULL : &wait, NULL), queued = 0, at_mark = 0;
  errno = saved;
  if (ready <= 0) return false;
  sys(ioctl, fd, FIONREAD, &queued);
  sys(ioctl, fd, SIOCATMARK, &at_mark);
  return queued > 0 && !at_mark;
}

ssize_t receive_rest(int fd, const struct iovec *parts, size_t count, ssize_t have) {
  size_t skip = have;
  for (const struct iovec *part = parts; part < parts + count; skip -= part++->iov_len) {
    while (skip < part->iov_len) {
      if (!more_comes(fd)) return have;
      long got = sys(recvfrom, fd, (char *)part->iov_base + skip, part->iov_len - skip, MSG_DONTWAIT);
      if (got <= 0) return have;
      skip += got;
      have += got;
    }
  }
  return have;
}
