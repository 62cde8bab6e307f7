// Tries a kernel feature without side effects, for `quicify doctor`. Each gives 0 or -errno.
#include <linux/seccomp.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "../../src/addon/addon.h"

static long close_keeping_errno(long fd, long result) {
  int saved = errno;
  close(fd);
  errno = saved;
  return result;
}

EXPORT(probeUdpOffload) {
  int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return system_result(call, fd);
  int size = 1200, on = 1;
  long result = setsockopt(fd, SOL_UDP, UDP_SEGMENT, &size, sizeof size);
  if (result == 0) result = setsockopt(fd, SOL_UDP, UDP_GRO, &on, sizeof on);
  return system_result(call, close_keeping_errno(fd, result));
}

EXPORT(probeSeccompNotification) {
  uint32_t action = SECCOMP_RET_USER_NOTIF;
  return system_result(call, syscall(SYS_seccomp, SECCOMP_GET_ACTION_AVAIL, 0, &action));
}

EXPORT(probeDescriptorCopy) {
  long self = syscall(SYS_pidfd_open, getpid(), 0);
  if (self < 0) return system_result(call, self);
  long copy = syscall(SYS_pidfd_getfd, self, self, 0);
  return system_result(call, close_keeping_errno(self, copy < 0 ? copy : close(copy)));
}
