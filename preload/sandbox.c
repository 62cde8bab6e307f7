#include "sandbox.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stdarg.h>
#include <string.h>
#include <sys/prctl.h>

#include "../native-hook/syscall/filter.h"
#include "front.h"
#include "net.h"

// What bridging a socket takes, besides the call that the program made.
static const int NEEDED[] = {
    SYS_getsockname, SYS_getpeername,  SYS_getsockopt,   SYS_setsockopt,     SYS_socket,
    SYS_socketpair,  SYS_bind,         SYS_connect,      SYS_shutdown,       SYS_sendto,
    SYS_sendmsg,     SYS_recvfrom,     SYS_recvmsg,      SYS_ppoll,          SYS_fcntl,
    SYS_ioctl,       SYS_dup3,         SYS_epoll_ctl,    SYS_pipe2,          SYS_vmsplice,
    SYS_splice,      SYS_eventfd2,     SYS_getrandom,    SYS_geteuid,        SYS_fstat,
    SYS_openat,      SYS_readlinkat,   SYS_getdents64,   SYS_nanosleep,      SYS_rt_sigprocmask,
    SYS_prlimit64,   SYS_rt_sigaction, SYS_rt_sigreturn, SYS_rt_sigtimedwait};
static const int OPENING[] = {SYS_connect, SYS_listen, SYS_accept, SYS_accept4};

enum { MAY_ALLOW = 1, MAY_REFUSE = 2 };
// What the accumulator can hold at an instruction.
enum { HOLDS_NUMBER = 1, HOLDS_ARCH = 2, HOLDS_OTHER = 4 };

static bool is_taken(const struct sock_filter *jump, uint32_t value) {
  switch (BPF_OP(jump->code)) {
    case BPF_JEQ:
      return value == jump->k;
    case BPF_JGT:
      return value > jump->k;
    case BPF_JGE:
      return value >= jump->k;
    default:
      return value & jump->k;
  }
}

// What the filter can do with a call, whatever its arguments. Jumps only go forward, so one pass tells.
static int outcomes_of(const struct sock_fprog *filter, int number) {
  uint8_t holds[BPF_MAXINSNS + UINT8_MAX + 1] = {HOLDS_OTHER};
  int outcomes = 0;
  for (size_t at = 0; at < filter->len; at++) {
    const struct sock_filter *step = &filter->filter[at];
    uint8_t now = holds[at], *next = &holds[at + 1];
    if (!now) continue;
    if (BPF_CLASS(step->code) == BPF_RET) {
      uint32_t action = step->k & SECCOMP_RET_ACTION_FULL;
      bool allows = action == SECCOMP_RET_ALLOW || action == SECCOMP_RET_LOG;
      outcomes |= BPF_RVAL(step->code) != BPF_K ? MAY_ALLOW | MAY_REFUSE : allows ? MAY_ALLOW : MAY_REFUSE;
    } else if (step->code == (BPF_JMP | BPF_JA)) {
      if (step->k < filter->len - at) next[step->k] |= now;
    } else if (BPF_CLASS(step->code) == BPF_JMP) {
      for (uint8_t kind = HOLDS_NUMBER; kind <= HOLDS_OTHER; kind *= 2) {
        bool known = kind != HOLDS_OTHER && BPF_SRC(step->code) == BPF_K;
        bool taken = is_taken(step, kind == HOLDS_NUMBER ? (uint32_t)number : FILTER_ARCH);
        if (!known || taken) next[step->jt] |= now & kind;
        if (!known || !taken) next[step->jf] |= now & kind;
      }
    } else if (step->code == (BPF_LD | BPF_W | BPF_ABS)) {
      *next |= step->k == offsetof(struct seccomp_data, nr)     ? HOLDS_NUMBER
               : step->k == offsetof(struct seccomp_data, arch) ? HOLDS_ARCH
                                                                : HOLDS_OTHER;
    } else {
      *next |= HOLDS_OTHER;
    }
  }
  return outcomes;
}

static bool any_may(const struct sock_fprog *filter, int outcome, const int *numbers, size_t count) {
  for (size_t i = 0; i < count; i++)
    if (outcomes_of(filter, numbers[i]) & outcome) return true;
  return false;
}

// To install a filter, the program has given up setuid already, so the net takes nothing from it.
static reserve_t reserve_for(const struct sock_fprog *filter) {
  if (!any_may(filter, MAY_REFUSE, NEEDED, LENGTH_OF(NEEDED))) return RESERVE_NONE;
  if (reserve == RESERVE_NONE && !net_is_settled() &&
      any_may(filter, MAY_ALLOW, OPENING, LENGTH_OF(OPENING)) && filter_is_free())
    net_attach();
  if (front_has_supervisor()) return RESERVE_PASSIVE;
  return outcomes_of(filter, SYS_getsockname) & MAY_REFUSE ? RESERVE_BLIND : RESERVE_UNASKED;
}

long sandbox_call(long number, const long a[6]) {
  bool by_prctl = number == SYS_prctl;
  bool sets_mode = !by_prctl || (int)a[0] == PR_SET_SECCOMP;
  bool is_strict =
      sets_mode && (by_prctl ? a[1] == SECCOMP_MODE_STRICT : (int)a[0] == SECCOMP_SET_MODE_STRICT);
  bool is_filter =
      sets_mode && (by_prctl ? a[1] == SECCOMP_MODE_FILTER : (int)a[0] == SECCOMP_SET_MODE_FILTER);
  const struct sock_fprog *filter = (const void *)a[2];
  reserve_t needed = is_strict ? RESERVE_BLIND : RESERVE_NONE;
  // Libraries ask whether the kernel knows a flag by passing no filter.
  if (is_filter && filter && filter->filter && filter->len <= BPF_MAXINSNS) needed = reserve_for(filter);
  long result = system_call(number, a[0], a[1], a[2], a[3], a[4], a[5]);
  if (result >= 0) front_keep_reserve(needed);
  return result;
}

WRAPPER int prctl(int option, ...) {
  long a[6] = {option};
  va_list rest;
  va_start(rest, option);
  for (int i = 1; i < 5; i++) a[i] = va_arg(rest, long);
  va_end(rest);
  if (option == PR_SET_SECCOMP) return libc_result(sandbox_call(SYS_prctl, a));
  return REAL(prctl)(option, a[1], a[2], a[3], a[4]);
}
