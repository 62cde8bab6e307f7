// Calls made through the C library's syscall() take the same road as those made by name.
#include <fcntl.h>
#include <sched.h>
#include <stdarg.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "front.h"
#include "net.h"
#include "ring.h"
#include "sandbox.h"

#define POINTER(value) ((void *)(value))
#define ADDRESS(value) ((struct sockaddr *)(value))

WRAPPER long syscall(long number, ...) {
  long a[6];
  va_list rest;
  va_start(rest, number);
  for (int i = 0; i < 6; i++) a[i] = va_arg(rest, long);
  va_end(rest);

  bool has_new_mounts = (number == SYS_clone || number == SYS_unshare) && (a[0] & CLONE_NEWNS);
  if (has_new_mounts || number == SYS_pivot_root || number == SYS_chroot) net_before_new_root();

  switch (number) {
    case SYS_socket:
      return socket(a[0], a[1], a[2]);
    case SYS_bind:
      return bind(a[0], ADDRESS(a[1]), a[2]);
    case SYS_connect:
      return connect(a[0], ADDRESS(a[1]), a[2]);
    case SYS_listen:
      return listen(a[0], a[1]);
    case SYS_accept:
      return accept(a[0], ADDRESS(a[1]), POINTER(a[2]));
    case SYS_accept4:
      return accept4(a[0], ADDRESS(a[1]), POINTER(a[2]), a[3]);
    case SYS_shutdown:
      return shutdown(a[0], a[1]);
    case SYS_getsockname:
      return getsockname(a[0], ADDRESS(a[1]), POINTER(a[2]));
    case SYS_getpeername:
      return getpeername(a[0], ADDRESS(a[1]), POINTER(a[2]));
    case SYS_getsockopt:
      return getsockopt(a[0], a[1], a[2], POINTER(a[3]), POINTER(a[4]));
    case SYS_setsockopt:
      return setsockopt(a[0], a[1], a[2], POINTER(a[3]), a[4]);
    case SYS_sendto:
      return sendto(a[0], POINTER(a[1]), a[2], a[3], ADDRESS(a[4]), a[5]);
    case SYS_sendmsg:
      return sendmsg(a[0], POINTER(a[1]), a[2]);
    case SYS_sendmmsg:
      return sendmmsg(a[0], POINTER(a[1]), a[2], a[3]);
    case SYS_recvfrom:
      return recvfrom(a[0], POINTER(a[1]), a[2], a[3], ADDRESS(a[4]), POINTER(a[5]));
    case SYS_recvmsg:
      return recvmsg(a[0], POINTER(a[1]), a[2]);
    case SYS_ioctl:
      return ioctl(a[0], a[1], a[2]);
    case SYS_epoll_ctl:
      return epoll_ctl(a[0], a[1], a[2], POINTER(a[3]));
    case SYS_fcntl:
      return fcntl(a[0], a[1], a[2]);
    case SYS_dup:
      return dup(a[0]);
#ifdef SYS_dup2
    case SYS_dup2:
      return dup2(a[0], a[1]);
#endif
    case SYS_dup3:
      return dup3(a[0], a[1], a[2]);
    case SYS_execve:
      return execve(POINTER(a[0]), POINTER(a[1]), POINTER(a[2]));
    case SYS_execveat:
      return execveat(a[0], POINTER(a[1]), POINTER(a[2]), POINTER(a[3]), a[4]);
    case SYS_prctl:
    case SYS_seccomp:
      return libc_result(sandbox_call(number, a));
    case SYS_io_uring_setup:
      return libc_result(ring_setup(a[0], a[1]));
    default: {
      // Allocators call this while the dynamic linker allocates, so it must not look anything up.
      long result = system_call(number, a[0], a[1], a[2], a[3], a[4], a[5]);
      return (unsigned long)result > -4096ul ? libc_result(result) : result;
    }
  }
}
