#include "wait-all.h"

#include <limits.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/param.h>

#include "../socket.h"
#include "front.h"

enum { CHUNK = 65536 };

// As in the kernel, the timeout, a signal, the urgent mark, the end and an error each end a read that has
// begun. With nothing read, those that the kernel can report are left to it.
static long receive_parts(struct call *call, const struct iovec *parts, size_t count) {
  long total = 0;
  for (const struct iovec *part = parts; part < parts + count; part++) {
    for (size_t have = 0; have < part->iov_len;) {
      int queued = 0, at_mark = 0,
          waited = socket_blocks(call->fd) ? call_wait(call, call->fd, POLLIN, SO_RCVTIMEO) : 0;
      if (waited < 0) return total ?: waited;
      sys(ioctl, call->fd, FIONREAD, &queued);
      if (total > 0) sys(ioctl, call->fd, SIOCATMARK, &at_mark);
      if (queued == 0 || at_mark) return total ?: HOOK_PASS;
      char bytes[CHUNK];
      long got = sys(recvfrom, call->fd, bytes, MIN(part->iov_len - have, sizeof bytes), MSG_DONTWAIT);
      if (got <= 0) return total ?: got == -EAGAIN ? HOOK_PASS : got;
      call->irreversible = true;
      int written = call_write(call, (uint64_t)part->iov_base + have, bytes, got);
      if (written < 0) return total ?: written;
      have += got;
      total += got;
    }
  }
  return total ?: HOOK_PASS;
}

long wait_all_receive(struct call *call) {
  const __u64 *arguments = call->request.data.args;
  tag_t tag;
  if (!socket_is_bridged(call->fd, &tag) || tag.role == ROLE_LISTENER) return HOOK_PASS;
  if (call->request.data.nr == SYS_recvfrom) {
    long total = receive_parts(call, &(struct iovec){(void *)arguments[1], arguments[2]}, 1);
    if (total > 0 && arguments[4]) call_write(call, arguments[5], &(socklen_t){0}, sizeof(socklen_t));
    return total;
  }
  struct msghdr message;
  struct iovec parts[IOV_MAX];
  if (call_read(call, arguments[1], &message, sizeof message) < 0 || message.msg_iovlen > IOV_MAX ||
      call_read(call, (uint64_t)message.msg_iov, parts, message.msg_iovlen * sizeof *parts) < 0)
    return HOOK_PASS;
  long total = receive_parts(call, parts, message.msg_iovlen);
  message.msg_namelen = message.msg_controllen = message.msg_flags = 0;
  if (total > 0) call_write(call, arguments[1], &message, sizeof message);
  return total;
}
