#include "filter.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <linux/sockios.h>
#include <stddef.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>

#include "../system.h"
#include "rights.h"

#ifndef SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV
#define SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV (1UL << 5)
#endif

// The filter answers a probe with an errno that no call has.
enum { FIRST_ANSWER = 4000 };
// Shells park descriptors from this number on, for every redirection.
enum { SHELL_PARKING = 10 };

#define LOAD_AT(offset) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offset)
#define LOAD(field) LOAD_AT(offsetof(struct seccomp_data, field))
// Both machines are little-endian, so LOAD gives an argument's low half.
#define LOAD_HIGH(field) LOAD_AT(offsetof(struct seccomp_data, field) + 4)
#define RETURN(action) BPF_STMT(BPF_RET | BPF_K, action)
#define ALLOW RETURN(SECCOMP_RET_ALLOW)
#define NOTIFY RETURN(SECCOMP_RET_USER_NOTIF)
#define FAIL(error) RETURN(SECCOMP_RET_ERRNO | (error))

#define BRANCH(test, value, if_true, ...)                                                                   \
  BPF_JUMP(BPF_JMP | (test) | BPF_K, value, if_true ? 0 : LENGTH_OF(((struct sock_filter[]){__VA_ARGS__})), \
           if_true ? LENGTH_OF(((struct sock_filter[]){__VA_ARGS__})) : 0),                                 \
      __VA_ARGS__
// Each runs its instructions only if the last value loaded passes the test.
#define IF_IS(value, ...) BRANCH(BPF_JEQ, value, true, __VA_ARGS__)
#define IF_NOT(value, ...) BRANCH(BPF_JEQ, value, false, __VA_ARGS__)
#define IF_HAS(bits, ...) BRANCH(BPF_JSET, bits, true, __VA_ARGS__)

#define IF_FROM(value, ...) BRANCH(BPF_JGE, value, true, __VA_ARGS__)

#define IF_MARKED(...)                                                            \
  LOAD(instruction_pointer), BPF_STMT(BPF_MISC | BPF_TAX, 0), LOAD_HIGH(args[5]), \
      BPF_STMT(BPF_ALU | BPF_XOR | BPF_X, 0), IF_IS(CALL_MARK, __VA_ARGS__)
#define TRAP IF_MARKED(ALLOW), NOTIFY
#define FOR_IP_STREAMS(...)                                                                         \
  LOAD(args[1]), BPF_STMT(BPF_ALU | BPF_AND | BPF_K, SOCKET_TYPE_MASK), IF_NOT(SOCK_STREAM, ALLOW), \
      LOAD(args[0]), IF_NOT(AF_INET, IF_NOT(AF_INET6, ALLOW)), __VA_ARGS__
#define FOR_32_BIT_SOCKETS(action)                                                 \
  LOAD(arch),                                                                      \
      IF_NOT(FILTER_ARCH, LOAD(nr), IF_IS(FOREIGN_SOCKET, FOR_IP_STREAMS(action)), \
             IF_IS(FOREIGN_SOCKETCALL, LOAD(args[0]), IF_IS(1, action), ALLOW),    \
             IF_IS(SYS_io_uring_setup, FAIL(ENOSYS)), ALLOW),                      \
      LOAD(nr), IF_IS(X32_BIT | SYS_socket, FOR_IP_STREAMS(action)),               \
      IF_IS(X32_BIT | SYS_io_uring_setup, FAIL(ENOSYS))
#define IF_PROBE(...) \
  LOAD(args[1]), IF_IS(FILTER_LEVEL, LOAD(args[2]), IF_IS(FILTER_PROBE, __VA_ARGS__), NOTIFY)
#define TRAP_HIGH_COPY LOAD(args[1]), IF_FROM(LOW_DESCRIPTORS, TRAP), ALLOW

// Calls that are not named here are allowed whatever their arguments, so the kernel caches that verdict and
// never runs the filter for a read or a write.
static const struct sock_filter NET[] = {
    FOR_32_BIT_SOCKETS(NOTIFY),
    IF_IS(SYS_sendto, LOAD(args[3]), IF_HAS(MSG_FASTOPEN, TRAP), LOAD(args[5]), IF_IS(0, ALLOW),
          LOAD(args[4]), IF_NOT(0, TRAP), LOAD_HIGH(args[4]), IF_NOT(0, TRAP), ALLOW),
    IF_IS(SYS_sendmsg, LOAD(args[2]), IF_HAS(MSG_FASTOPEN, NOTIFY), ALLOW),
    IF_IS(SYS_sendmmsg, LOAD(args[3]), IF_HAS(MSG_FASTOPEN, NOTIFY), ALLOW),
    IF_IS(SYS_ioctl, LOAD(args[1]), IF_NOT(SIOCOUTQ, IF_NOT(SIOCOUTQNSD, ALLOW)), TRAP),
    // These tell the supervisor where a socket is used, so that it need not search.
    IF_IS(SYS_epoll_ctl, LOAD(args[1]), IF_IS(EPOLL_CTL_DEL, ALLOW), LOAD(args[0]),
          IF_FROM(LOW_DESCRIPTORS, TRAP), LOAD(args[2]), IF_FROM(LOW_DESCRIPTORS, TRAP), ALLOW),
    IF_IS(SYS_fcntl, LOAD(args[1]), IF_NOT(F_DUPFD, IF_NOT(F_DUPFD_CLOEXEC, ALLOW)), LOAD(args[2]),
          IF_IS(SHELL_PARKING, ALLOW), TRAP),
    IF_IS(SYS_dup, TRAP),
#ifdef SYS_dup2
    IF_IS(SYS_dup2, TRAP_HIGH_COPY),
#endif
    IF_IS(SYS_dup3, TRAP_HIGH_COPY),
    IF_IS(SYS_socket, FOR_IP_STREAMS(TRAP)),
    IF_IS(SYS_bind, TRAP),
    IF_IS(SYS_connect, TRAP),
    IF_IS(SYS_listen, TRAP),
    IF_IS(SYS_accept, TRAP),
    IF_IS(SYS_accept4, TRAP),
    IF_IS(SYS_shutdown, TRAP),
    IF_IS(SYS_getsockname, TRAP),
    IF_IS(SYS_getpeername, TRAP),
    IF_IS(SYS_getsockopt,
          IF_PROBE(IF_MARKED(FAIL(FIRST_ANSWER + FILTER_NET)), FAIL(FIRST_ANSWER + FILTER_NET_UNMARKED)),
          TRAP),
    IF_IS(SYS_setsockopt, TRAP),
    IF_IS(SYS_io_uring_setup, TRAP),
    IF_IS(SYS_seccomp, LOAD(args[1]), IF_HAS(SECCOMP_FILTER_FLAG_NEW_LISTENER, NOTIFY), ALLOW),
    ALLOW,
};

#define FOR_WAIT_ALL(flags)                                                                                  \
  LOAD(flags), IF_HAS(MSG_DONTWAIT | MSG_PEEK | MSG_OOB | MSG_ERRQUEUE, ALLOW), IF_HAS(MSG_WAITALL, NOTIFY), \
      ALLOW

// These come first where no wrapper is there to see to them. They cannot carry a mark.
static const struct sock_filter WITHOUT_WRAPPERS[] = {
    LOAD(arch),
    IF_IS(FILTER_ARCH, LOAD(nr), IF_IS(SYS_recvfrom, FOR_WAIT_ALL(args[3])),
          IF_IS(SYS_recvmsg, FOR_WAIT_ALL(args[2]))),
};

static const struct sock_filter REFUSAL[] = {
    FOR_32_BIT_SOCKETS(FAIL(EACCES)),
    IF_IS(SYS_socket, FOR_IP_STREAMS(IF_MARKED(ALLOW), FAIL(EACCES))),
    IF_IS(SYS_getsockopt, IF_PROBE(FAIL(FIRST_ANSWER + FILTER_REFUSAL)), ALLOW),
    IF_IS(SYS_io_uring_setup, FAIL(ENOSYS)),
    ALLOW,
};

filter_t filter_present(void) {
  int answer = -sys(getsockopt, -1, FILTER_LEVEL, FILTER_PROBE);
  return answer == 0             ? FILTER_EARLIER
         : answer > FIRST_ANSWER ? (filter_t)(answer - FIRST_ANSWER)
                                 : FILTER_NONE;
}

bool filter_lost_supervisor(void) { return sys(getsockopt, -1, FILTER_LEVEL, FILTER_NEST) == -ENOSYS; }

bool filter_is_free(void) {
  return sys(prctl, PR_GET_NO_NEW_PRIVS) == 1 || (rights_of(0) & 1 << CAP_SYS_ADMIN);
}

static int install(const struct sock_filter *instructions, size_t count, unsigned flags) {
  struct sock_fprog program = {count, (struct sock_filter *)instructions};
  // This is no sandbox, so the program need not pay for the speculation barriers that a filter may bring.
  flags |= SECCOMP_FILTER_FLAG_SPEC_ALLOW;
  int result = sys(seccomp, SECCOMP_SET_MODE_FILTER, flags, &program);
  if (result != -EACCES) return result;
  // Without CAP_SYS_ADMIN, a filter is allowed only at the price of setuid programs.
  sys(prctl, PR_SET_NO_NEW_PRIVS, 1);
  return sys(seccomp, SECCOMP_SET_MODE_FILTER, flags, &program);
}

int filter_install(bool behind_preload, bool *patient) {
  struct sock_filter program[LENGTH_OF(WITHOUT_WRAPPERS) + LENGTH_OF(NET)];
  size_t first = behind_preload ? 0 : LENGTH_OF(WITHOUT_WRAPPERS), count = first + LENGTH_OF(NET);
  memcpy(program, WITHOUT_WRAPPERS, sizeof WITHOUT_WRAPPERS);
  memcpy(program + first, NET, sizeof NET);
  unsigned flags =
      SECCOMP_FILTER_FLAG_NEW_LISTENER | SECCOMP_FILTER_FLAG_TSYNC | SECCOMP_FILTER_FLAG_TSYNC_ESRCH;
  int listener = install(program, count, flags | SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV);
  *patient = listener != -EINVAL;
  return *patient ? listener : install(program, count, flags);
}

int filter_install_refusal(void) { return install(REFUSAL, LENGTH_OF(REFUSAL), 0); }
