#include "net.h"

#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../native-hook/launch/environment.h"
#include "../native-hook/syscall/attach.h"
#include "../native-hook/syscall/filter.h"
#include "front.h"
#include "settings.h"

enum { STACK_SIZE = 4096 };

static bool settled;

typedef struct {
  const char *launcher;
  char *const *environment;
  int channel;
} supervisor_start_t;

// These two run on the caller's memory while it waits, as after vfork.
__attribute__((no_sanitize("address"))) static int become_supervisor(void *argument) {
  const supervisor_start_t *start = argument;
  if (start->channel != STDIN_FILENO) sys(dup3, start->channel, STDIN_FILENO, 0);
  sys(fcntl, STDIN_FILENO, F_SETFD, 0);
  sys(close, STDERR_FILENO);
  return sys(execve, start->launcher, ((const char *[]){start->launcher, ATTACH_FLAG, NULL}),
             start->environment);
}

// An exec would make its end send the program a SIGCHLD, so the supervisor is a grandchild.
__attribute__((no_sanitize("address"))) static int start_supervisor(void *argument) {
  _Alignas(16) char stack[STACK_SIZE];
  return clone(become_supervisor, stack + sizeof stack, CLONE_VM | CLONE_VFORK, argument);
}

const char *net_attach(void) {
  static char fix[OBSTACLE_SIZE + 40];
  filter_t filter = filter_present();
  if (filter != FILTER_NONE) return filter == FILTER_REFUSAL ? ALLOW_FIX : NULL;
  if (settings_preload_only()) return PRELOAD_ONLY_FIX;
  supervisor_start_t start = {settings_launcher(), settings_entries(), -1};
  if (!start.launcher) return STRICT_FIX;

  int ends[2] = {-1, -1}, saved = errno;
  OWNED(channel, sys(socketpair, AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0 ? -1 : ends[0]);
  start.channel = ends[1];
  _Alignas(16) char stack[3 * STACK_SIZE];
  pid_t middle =
      channel < 0 ? -1 : clone(start_supervisor, stack + sizeof stack, CLONE_VM | CLONE_VFORK, &start);
  if (middle > 0) sys(wait4, middle, NULL, __WCLONE, NULL);
  close_owned(&ends[1]);
  char text[OBSTACLE_SIZE];
  const char *obstacle = attach_over(channel, true, text);
  if (obstacle) snprintf(fix, sizeof fix, OBSTACLE_FIX "%s", obstacle);
  errno = saved;
  if (obstacle) return fix;
  front_follow_filter();
  return NULL;
}

bool net_is_settled(void) {
  return settled || marking || reserve == RESERVE_PASSIVE || !preload_front()->config->socket[0];
}

void net_require(const char *how) {
  if (net_is_settled()) return;
  settled = true;
  const char *fix = net_attach();
  if (!fix) return;
  char reason[200];
  snprintf(reason, sizeof reason, "%s, which the hook does not see: connections made there stay TCP.", how);
  hook_front_t *front = preload_front();
  front->report(front, (escape_t){"own-calls", NULL, reason, fix});
}

// As in a sandbox. Its first process would adopt the supervisor, and each might then wait for the other's
// end.
static bool is_in_other_pid_namespace(void) {
  char shown[24] = "", own[24];
  snprintf(own, sizeof own, "%ld", sys(getpid));
  sys(readlinkat, AT_FDCWD, "/proc/self", shown, sizeof shown - 1);
  return strcmp(own, "1") == 0 || strcmp(own, shown) != 0;
}

void net_before_new_root(void) {
  if (!net_is_settled() && reserve == RESERVE_NONE && filter_is_free() && !is_in_other_pid_namespace())
    net_attach();
}

WRAPPER int chroot(const char *path) {
  net_before_new_root();
  return REAL(chroot)(path);
}

int pivot_root(const char *new_root, const char *old_root);
WRAPPER int pivot_root(const char *new_root, const char *old_root) {
  net_before_new_root();
  return libc_result(sys(pivot_root, new_root, old_root));
}

WRAPPER int unshare(int flags) {
  if (flags & CLONE_NEWNS) net_before_new_root();
  return REAL(unshare)(flags);
}
