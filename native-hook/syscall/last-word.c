#include "last-word.h"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../advice.h"
#include "../system.h"

// The watcher also looks this often, since another program may have taken the place of the one that it waits
// for.
enum { LOOK_MILLISECONDS = 200 };

// Only the latest program to fail has advice. All of this is under the lock.
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static advice_t advice;
static int program = -1, terminal = -1, looks_left;

static void forget(void) {
  close_owned(&(int){disown(&program)});
  close_owned(&(int){disown(&terminal)});
  advice_keep(&advice, 0, NULL);
}

// Both give a status as `wait` does, or -1.
static int status_of_zombie(void) {
  char path[32], line[2048];
  snprintf(path, sizeof path, "/proc/%d/stat", advice.process);
  OWNED(file, open(path, O_RDONLY | O_CLOEXEC));
  ssize_t length = read(file, line, sizeof line - 1);
  // While the pidfd takes a signal, the number is no other process's.
  if (length <= 0 || sys(pidfd_send_signal, program, 0) < 0) return -1;
  line[length] = '\0';
  const char *state = strrchr(line, ')');
  return state && !strncmp(state, ") Z ", 4) ? atoi(strrchr(line, ' ')) : -1;
}

static int status_of_reaped(void) {
  // PIDFD_GET_INFO and PIDFD_INFO_EXIT, which older headers lack.
  enum { INFO_EXIT = 8 };
  struct {
    uint64_t mask, cgroup;
    uint32_t ids[11];
    int32_t status;
  } info = {.mask = INFO_EXIT};
  bool known = sys(ioctl, program, _IOWR(0xff, 11, info), &info) == 0 && info.mask & INFO_EXIT;
  return known ? info.status : -1;
}

static bool has_failed(void) {
  int status = status_of_zombie();
  if (status < 0) status = status_of_reaped();
  return status < 0 || (WIFEXITED(status) && WEXITSTATUS(status) != 0);
}

void last_word_say(bool all_ended) {
  pthread_mutex_lock(&lock);
  int patience = all_ended ? LOOK_MILLISECONDS : 0;
  if (program >= 0 && (poll(&(struct pollfd){program, POLLIN, 0}, 1, patience) > 0 || all_ended)) {
    if (has_failed()) advice_give(&advice, advice.process, terminal);
    forget();
  }
  pthread_mutex_unlock(&lock);
}

static void *watch(void *unused) {
  for (bool wanted = true; wanted;) {
    pthread_mutex_lock(&lock);
    OWNED(watched, program < 0 ? -1 : dup(program));
    pthread_mutex_unlock(&lock);
    poll(&(struct pollfd){watched, POLLIN, 0}, 1, LOOK_MILLISECONDS);
    last_word_say(false);
    pthread_mutex_lock(&lock);
    wanted = program >= 0 && --looks_left > 0;
    if (!wanted) forget(), looks_left = 0;
    pthread_mutex_unlock(&lock);
  }
  return unused;
}

void last_word_keep(struct call *call, const char *line) {
  if (!line && __atomic_load_n(&program, __ATOMIC_RELAXED) < 0) return;
  OWNED(errors, line ? call_get_fd(call, STDERR_FILENO) : -1);
  if (line && (errors < 0 || !isatty(errors))) return;
  pid_t process = call_process(call);
  // The program before this one may have ended a moment ago.
  last_word_say(false);
  pthread_mutex_lock(&lock);
  bool is_same = program >= 0 && advice.process == process;
  if (line ? !is_same : is_same) forget();
  if (line && !is_same) program = sys(pidfd_open, process), terminal = disown(&errors);
  if (line) {
    advice_keep(&advice, process, line);
    pthread_t watcher;
    bool is_watched = looks_left > 0;
    if (!is_watched && (is_watched = pthread_create(&watcher, NULL, watch, NULL) == 0))
      pthread_detach(watcher);
    if (is_watched) looks_left = ADVICE_MILLISECONDS / LOOK_MILLISECONDS;
  }
  pthread_mutex_unlock(&lock);
}
