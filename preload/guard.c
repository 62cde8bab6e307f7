// A program can leave a call in three ways that the call does not see: a signal handler that jumps out of it,
// a cancellation, and a fork by another thread, whose child has our descriptors and not our thread. So while
// a thread owns a descriptor, its signals are blocked and forks wait. In a wait that can last both are
// allowed, and the descriptors are on a list, from which a jump, a cancellation or a fork's child closes
// them.
#include "guard.h"

#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>

#include "../native-hook/system.h"

// The C library runs these handlers for longjmp too, unlike those of pthread_cleanup_push.
void _pthread_cleanup_push(struct _pthread_cleanup_buffer *buffer, void (*routine)(void *), void *argument);
void _pthread_cleanup_pop(struct _pthread_cleanup_buffer *buffer, int execute);

// Neither side waits for ever, since a fork may be waiting for a lock that the caller holds.
enum { PAUSE_NANOSECONDS = 20000, MOST_PAUSES = 5000 };

#define SIGNAL_BIT(number) (1ull << ((number)-1))
// A fault cannot wait, and the C library's own signal for setuid must not.
static const uint64_t BLOCKED = ~(SIGNAL_BIT(SIGSEGV) | SIGNAL_BIT(SIGBUS) | SIGNAL_BIT(SIGSYS) |
                                  SIGNAL_BIT(SIGTRAP) | SIGNAL_BIT(SIGILL) | SIGNAL_BIT(33));

static __thread __attribute__((tls_model("initial-exec"))) struct {
  owned_t *innermost;
  uint64_t program_mask;
  bool forking;
} self;

typedef struct waiter {
  owned_t *innermost;
  pthread_t thread;
  struct waiter *next, **link;
} waiter_t;

static atomic_int owners, forks;
static atomic_flag list_lock;
static waiter_t *waiters;

static void pause_briefly(void) { sys(nanosleep, &((struct timespec){.tv_nsec = PAUSE_NANOSECONDS})); }

static void hold(void) {
  sys(rt_sigprocmask, SIG_BLOCK, &BLOCKED, &self.program_mask, sizeof BLOCKED);
  for (int pauses = 0;; pauses++) {
    owners++;
    if (forks == 0 || self.forking || pauses == MOST_PAUSES) return;
    owners--;
    pause_briefly();
  }
}

static void let_go(void) {
  owners--;
  sys(rt_sigprocmask, SIG_SETMASK, &self.program_mask, NULL, sizeof BLOCKED);
}

void owned_enter(owned_t *scope) {
  if (!self.innermost) hold();
  scope->outer = self.innermost;
  self.innermost = scope;
}

void owned_leave(owned_t *scope) {
  close_owned(scope->fd);
  self.innermost = scope->outer;
  if (!self.innermost) let_go();
}

// A signal without a handler cannot jump anywhere.
void owned_stalled(void) {
  uint64_t harmless = 0;
  for (int number = 1; self.innermost && number < 32; number++) {
    uintptr_t action[4] = {1};
    sys(rt_sigaction, number, NULL, action, sizeof harmless);
    if (action[0] == (uintptr_t)SIG_DFL) harmless |= SIGNAL_BIT(number) & ~self.program_mask;
  }
  sys(rt_sigprocmask, SIG_UNBLOCK, &harmless, NULL, sizeof harmless);
}

bool guard_holds_interruption(bool timed) {
  uint64_t pending = 0;
  sys(rt_sigpending, &pending, sizeof pending);
  for (pending &= ~self.program_mask; pending; pending &= pending - 1) {
    // The kernel's record starts with the handler and the flags.
    uintptr_t action[4] = {0};
    sys(rt_sigaction, __builtin_ctzll(pending) + 1, NULL, action, sizeof pending);
    if (action[0] > (uintptr_t)SIG_IGN && (timed || !(action[1] & SA_RESTART))) return true;
  }
  return false;
}

static void lock_list(void) {
  while (atomic_flag_test_and_set(&list_lock)) pause_briefly();
}

static void enlist(waiter_t *waiter) {
  lock_list();
  waiter->link = &waiters;
  if ((waiter->next = waiters)) waiters->link = &waiter->next;
  waiters = waiter;
  atomic_flag_clear(&list_lock);
}

static void unlist(waiter_t *waiter) {
  if (!waiter->link) return;
  lock_list();
  if ((*waiter->link = waiter->next)) waiter->next->link = waiter->link;
  waiter->link = NULL;
  atomic_flag_clear(&list_lock);
}

static void close_all(owned_t *scope) {
  for (; scope; scope = scope->outer) close_owned(&(int){disown(scope->fd)});
}

static void abandon(void *argument) {
  waiter_t *waiter = argument;
  hold();
  unlist(waiter);
  close_all(waiter->innermost);
  let_go();
}

long guard_wait(long (*wait)(void *), void *argument) {
  waiter_t waiter = {.innermost = self.innermost, .thread = pthread_self()};
  if (!waiter.innermost) return wait(argument);
  struct _pthread_cleanup_buffer handler;
  enlist(&waiter);
  _pthread_cleanup_push(&handler, abandon, &waiter);
  // A signal handler may now make calls of its own.
  self.innermost = NULL;
  let_go();
  long result = wait(argument);
  hold();
  self.innermost = waiter.innermost;
  _pthread_cleanup_pop(&handler, false);
  unlist(&waiter);
  return result;
}

static void before_fork(void) {
  self.forking = true;
  forks++;
  for (int pauses = 0; owners > 0 && pauses < MOST_PAUSES; pauses++) pause_briefly();
}

static void in_parent(void) {
  forks--;
  self.forking = false;
}

static void in_child(void) {
  owners = forks = 0;
  self.forking = false;
  atomic_flag_clear(&list_lock);
  for (waiter_t *waiter = waiters, *next; waiter; waiter = next) {
    next = waiter->next;
    // A signal handler that forks goes on with its own thread's call.
    if (pthread_equal(waiter->thread, pthread_self())) continue;
    unlist(waiter);
    close_all(waiter->innermost);
  }
}

__attribute__((constructor(101))) static void watch_forks(void) {
  pthread_atfork(before_fork, in_parent, in_child);
}
