// The hook's view of the process that it is loaded into.
#include "front.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/uio.h>
#include <unistd.h>

#include "../native-hook/advice.h"
#include "../native-hook/launch/environment.h"
#include "../native-hook/lease.h"
#include "../native-hook/syscall/filter.h"
#include "descriptors.h"
#include "guard.h"

reserve_t reserve;
static filter_t filter;

void front_keep_reserve(reserve_t least) {
  if (least > reserve) reserve = least;
  // A sandbox may look at the argument that holds the mark, and the net must see these calls anyway.
  if (reserve == RESERVE_PASSIVE) marking = false;
}

void front_follow_filter(void) {
  filter = filter_present();
  marking = filter == FILTER_NET || filter == FILTER_REFUSAL;
  front_keep_reserve(filter == FILTER_NET_UNMARKED || filter == FILTER_EARLIER ? RESERVE_PASSIVE
                                                                               : RESERVE_NONE);
}

bool front_has_supervisor(void) { return filter != FILTER_NONE && filter != FILTER_REFUSAL; }

// A blocking read has the same rules as accept and connect for timeouts, SA_RESTART and cancellation.
static long peek(void *fd) {
  int saved = errno;
  char byte;
  int result = REAL(recv)(*(int *)fd, &byte, 1, MSG_PEEK) < 0 && errno != ECONNRESET ? -errno : 0;
  errno = saved;
  return result;
}

static int wait_readable(hook_front_t *front, int fd) {
  (void)front;
  return guard_wait(peek, &fd);
}

static bool has_room(hook_front_t *front) {
  (void)front;
  OWNED(probe, sys(eventfd2, 0, O_CLOEXEC));
  return probe != -EMFILE;
}

static bool made_here(hook_front_t *front, int fd) {
  (void)front;
  return hint_made_here(fd);
}

// The C library has this from 2.32 on.
extern char __libc_single_threaded __attribute__((weak));

static bool is_alone(hook_front_t *front) {
  (void)front;
  return &__libc_single_threaded && __libc_single_threaded;
}

static bool is_interrupted(hook_front_t *front, bool timed) {
  (void)front;
  return guard_holds_interruption(timed);
}

static void warn(hook_front_t *front, const char *line) {
  (void)front;
  struct iovec parts[] = {{(void *)line, strlen(line)}, {"\n", 1}};
  if (reserve == RESERVE_NONE && is_terminal(STDERR_FILENO))
    sys(writev, STDERR_FILENO, parts, LENGTH_OF(parts));
}

static advice_t advice;

static void advise(hook_front_t *front, const char *line) {
  (void)front;
  if (line ? reserve == RESERVE_NONE : advice.text[0]) advice_keep(&advice, line ? sys(getpid, 0) : 0, line);
}

static void advise_if_failed(int status, void *unused) {
  (void)unused;
  if (status != 0 && advice.text[0] && reserve == RESERVE_NONE && is_terminal(STDERR_FILENO))
    advice_give(&advice, sys(getpid, 0), STDERR_FILENO);
}

static void report(hook_front_t *front, escape_t escape) {
  static const char *last_kind;
  if (reserve != RESERVE_NONE || escape.kind == last_kind) return;
  last_kind = escape.kind;
  escape.program = (const char *)getauxval(AT_EXECFN) ?: program_invocation_name;
  escape_report(front->config, 0, STDERR_FILENO, escape);
}

static hook_config_t config;
static hook_front_t front = {.config = &config,
                             .replace = replace_descriptor,
                             .wait = wait_readable,
                             .has_room = has_room,
                             .made_here = made_here,
                             .is_alone = is_alone,
                             .is_interrupted = is_interrupted,
                             .warn = warn,
                             .advise = advise,
                             .report = report};

static void configure(void) {
  int saved = errno;
  char error[512];
  if (!hook_config_load(&config, error, sizeof error)) {
    // To carry on would send in the clear what the user meant to protect.
    if (!socket_inode(STDERR_FILENO)) write_report(STDERR_FILENO, error, "", "");
    sys(exit_group, 125);
  }
  const char *sandboxed = getenv(RESERVE_VARIABLE);
  if (sandboxed) front_keep_reserve(strcmp(sandboxed, "blind") == 0 ? RESERVE_BLIND : RESERVE_UNASKED);
  if (getenv(NET_VARIABLE) && reserve < RESERVE_BLIND) front_follow_filter();
  if (config.socket[0] && reserve < RESERVE_BLIND) hook_take_lease(&config);
  errno = saved;
}

hook_front_t *preload_front(void) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, configure);
  return &front;
}

// Early, so that the pass is in the environment when the exec wrappers take note of it.
__attribute__((constructor(101))) static void start(void) {
  look_up_all();
  on_exit(advise_if_failed, NULL);
  hook_export_pass(preload_front()->config);
}
