// The hook's view of the process that it is loaded into.
#include "front.h"

#include <fcntl.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/uio.h>

#include "descriptors.h"
#include "guard.h"

reserve_t reserve;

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

static void write_line(const char *prefix, const char *line) {
  struct iovec parts[] = {{(void *)prefix, strlen(prefix)}, {(void *)line, strlen(line)}, {"\n", 1}};
  sys(writev, 2, parts, LENGTH_OF(parts));
}

static void warn(hook_front_t *front, const char *line) {
  (void)front;
  if (sys(ioctl, 2, TIOCGWINSZ, &(struct winsize){0}) == 0) write_line("", line);
}

static hook_config_t config;
static hook_front_t front = {.config = &config,
                             .replace = replace_descriptor,
                             .wait = wait_readable,
                             .has_room = has_room,
                             .warn = warn};

static void configure(void) {
  int saved = errno;
  char error[512];
  if (!hook_config_load(&config, error, sizeof error)) {
    // To carry on would send in the clear what the user meant to protect.
    write_line("quicify: ", error);
    sys(exit_group, 125);
  }
  if (config.socket[0]) hook_take_lease(&config);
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
  hook_export_pass(preload_front()->config);
}
