#include "filter.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <linux/sockios.h>
#include <stddef.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>

#include "../system.h"

#ifndef SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV
#define SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV (1UL << 5)
#endif

// The numbers with which a 32-bit program makes a socket: socket and socketcall. It is only reported.
#if defined(__x86_64__)
enum { FOREIGN_SOCKET = 359, FOREIGN_SOCKETCALL = 102 };
#else
enum { FOREIGN_SOCKET = 281, FOREIGN_SOCKETCALL = 102 };
#endif
enum { SOCKET_TYPE_MASK = 0xf };

#define LOAD_AT(offset) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offset)
#define LOAD(field) LOAD_AT(offsetof(struct seccomp_data, field))
// Both machines are little-endian, so LOAD gives an argument's low half.
#define LOAD_HIGH(field) LOAD_AT(offsetof(struct seccomp_data, field) + 4)
#define RETURN(action) BPF_STMT(BPF_RET | BPF_K, action)
#define ALLOW RETURN(SECCOMP_RET_ALLOW)
#define TRAP RETURN(SECCOMP_RET_USER_NOTIF)

#define BRANCH(test, value, if_true, ...)                                                                   \
  BPF_JUMP(BPF_JMP | (test) | BPF_K, value, if_true ? 0 : LENGTH_OF(((struct sock_filter[]){__VA_ARGS__})), \
           if_true ? LENGTH_OF(((struct sock_filter[]){__VA_ARGS__})) : 0),                                 \
      __VA_ARGS__
// Each runs its instructions only if the last value loaded passes the test.
#define IF_IS(value, ...) BRANCH(BPF_JEQ, value, true, __VA_ARGS__)
#define IF_NOT(value, ...) BRANCH(BPF_JEQ, value, false, __VA_ARGS__)
#define IF_HAS(bits, ...) BRANCH(BPF_JSET, bits, true, __VA_ARGS__)

// Calls that are not named here are allowed whatever their arguments, so the kernel caches that verdict and
// never runs the filter for a read or a write.
static const struct sock_filter PROGRAM[] = {
    LOAD(arch),
    IF_NOT(FILTER_ARCH, LOAD(nr), IF_IS(FOREIGN_SOCKET, TRAP), IF_IS(FOREIGN_SOCKETCALL, TRAP), ALLOW),
    LOAD(nr),
    IF_IS(SYS_sendto, LOAD(args[3]), IF_HAS(MSG_FASTOPEN, TRAP), LOAD(args[5]), IF_IS(0, ALLOW),
          LOAD(args[4]), IF_NOT(0, TRAP), LOAD_HIGH(args[4]), IF_NOT(0, TRAP), ALLOW),
    IF_IS(SYS_sendmsg, LOAD(args[2]), IF_HAS(MSG_FASTOPEN, TRAP), ALLOW),
    IF_IS(SYS_ioctl, LOAD(args[1]), IF_IS(SIOCOUTQ, TRAP), IF_IS(SIOCOUTQNSD, TRAP), ALLOW),
    IF_IS(SYS_socket, LOAD(args[1]), BPF_STMT(BPF_ALU | BPF_AND | BPF_K, SOCKET_TYPE_MASK),
          IF_NOT(SOCK_STREAM, ALLOW), LOAD(args[0]), IF_IS(AF_INET, TRAP), IF_IS(AF_INET6, TRAP), ALLOW),
    IF_IS(SYS_bind, TRAP),
    IF_IS(SYS_connect, TRAP),
    IF_IS(SYS_listen, TRAP),
    IF_IS(SYS_accept, TRAP),
    IF_IS(SYS_accept4, TRAP),
    IF_IS(SYS_shutdown, TRAP),
    IF_IS(SYS_getsockname, TRAP),
    IF_IS(SYS_getpeername, TRAP),
    IF_IS(SYS_getsockopt, TRAP),
    IF_IS(SYS_setsockopt, TRAP),
    // A ring connects and accepts without a system call. Programs take this for an old kernel, and use epoll.
    IF_IS(SYS_io_uring_setup, RETURN(SECCOMP_RET_ERRNO | ENOSYS)),
    ALLOW,
};

static int install(unsigned flags) {
  struct sock_fprog program = {LENGTH_OF(PROGRAM), (struct sock_filter *)PROGRAM};
  // This is no sandbox, so the program need not pay for the speculation barriers that a filter may bring.
  flags |= SECCOMP_FILTER_FLAG_NEW_LISTENER | SECCOMP_FILTER_FLAG_SPEC_ALLOW;
  int listener = sys(seccomp, SECCOMP_SET_MODE_FILTER, flags, &program);
  if (listener != -EACCES) return listener;
  // Without CAP_SYS_ADMIN, a filter is allowed only at the price of setuid programs.
  sys(prctl, PR_SET_NO_NEW_PRIVS, 1);
  return sys(seccomp, SECCOMP_SET_MODE_FILTER, flags, &program);
}

int filter_install(bool *patient) {
  int listener = install(SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV);
  *patient = listener != -EINVAL;
  return *patient ? listener : install(0);
}
