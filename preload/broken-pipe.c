// TCP reports a reset to the first write as ECONNRESET, and raises SIGPIPE only for the next. A pair raises
// it at once, and stdio's writes pass no wrapper. So once a process has a bridged socket, a handler of ours
// stands in for the program's action. It turns that first write's result into the error, and passes any other
// signal on. The program still reads back the action that it set.
#include <signal.h>
#include <ucontext.h>

#include "endings.h"
#include "front.h"

bool watches_broken_pipes;
__thread int writing_to;

typedef void handler_t(int number, siginfo_t *info, void *context);

// The default action has a stand-in of its own and so needs no record, which a child of vfork would
// overwrite.
static handler_t *program_handler;

// The kernel passes the context to every handler, with or without SA_SIGINFO.
static bool was_first_write(ucontext_t *context) {
#if defined(__x86_64__)
  greg_t *result = &context->uc_mcontext.gregs[REG_RAX];
  int fd = writing_to ? writing_to - 1 : context->uc_mcontext.gregs[REG_RDI];
#else
  // The result has taken the descriptor's register.
  long long *result = (long long *)&context->uc_mcontext.regs[0];
  int fd = writing_to - 1;
#endif
  int error = *result == -EPIPE && may_look_into(fd) ? hook_take_error(fd, MET_REFUSAL) : 0;
  if (error > 0) *result = -error;
  return error > 0;
}

static void for_handler(int number, siginfo_t *info, void *context) {
  if (!was_first_write(context)) program_handler(number, info, context);
}

static void for_default(int number, siginfo_t *info, void *context) {
  (void)info;
  if (was_first_write(context)) return;
  struct sigaction ours;
  REAL(sigaction)(number, &(struct sigaction){.sa_handler = SIG_DFL}, &ours);
  raise(number);
  // The first process of a container is still here.
  REAL(sigaction)(number, &ours, NULL);
}

static bool is_stand_in(const struct sigaction *action) {
  return action->sa_sigaction == for_default || action->sa_sigaction == for_handler;
}

static struct sigaction stand_in_for(struct sigaction action) {
  if (action.sa_handler == SIG_DFL)
    return (struct sigaction){.sa_sigaction = for_default, .sa_flags = SA_NODEFER | SA_RESTART | SA_ONSTACK};
  if (action.sa_handler == SIG_IGN || (action.sa_flags & SA_RESETHAND) || is_stand_in(&action)) return action;
  program_handler = action.sa_sigaction;
  action.sa_sigaction = for_handler;
  return action;
}

void watch_broken_pipes(void) {
  if (watches_broken_pipes || reserve != RESERVE_NONE) return;
  watches_broken_pipes = true;
  struct sigaction action;
  if (REAL(sigaction)(SIGPIPE, NULL, &action) < 0 || action.sa_handler == SIG_IGN) return;
  action = stand_in_for(action);
  REAL(sigaction)(SIGPIPE, &action, NULL);
}

void forget_broken_pipe(void) {
  uint64_t wanted = 1ull << (SIGPIPE - 1);
  sys(rt_sigtimedwait, &wanted, NULL, &(struct timespec){0}, sizeof wanted);
}

WRAPPER int sigaction(int number, const struct sigaction *action, struct sigaction *old) {
  if (number != SIGPIPE || !watches_broken_pipes) return REAL(sigaction)(number, action, old);
  handler_t *earlier = program_handler;
  struct sigaction ours = action ? stand_in_for(*action) : (struct sigaction){0};
  int result = REAL(sigaction)(number, action ? &ours : NULL, old);
  if (result == 0 && old && old->sa_sigaction == for_default)
    *old = (struct sigaction){.sa_handler = SIG_DFL};
  if (result == 0 && old && old->sa_sigaction == for_handler) old->sa_sigaction = earlier;
  return result;
}

static sighandler_t set_handler(sighandler_t handler, int flags) {
  struct sigaction action = {.sa_handler = handler, .sa_flags = flags}, old;
  return sigaction(SIGPIPE, &action, &old) < 0 ? SIG_ERR : old.sa_handler;
}

static bool is_ours(int number, sighandler_t handler) {
  return number == SIGPIPE && watches_broken_pipes && handler != SIG_ERR;
}

WRAPPER sighandler_t signal(int number, sighandler_t handler) {
  return is_ours(number, handler) ? set_handler(handler, SA_RESTART) : REAL(signal)(number, handler);
}

// What `signal` means to a program that is compiled as strict ISO C.
WRAPPER sighandler_t __sysv_signal(int number, sighandler_t handler) {
  return is_ours(number, handler) ? set_handler(handler, SA_RESETHAND | SA_NODEFER)
                                  : REAL(__sysv_signal)(number, handler);
}
