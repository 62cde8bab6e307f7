#include "front.h"

#include <fcntl.h>
#include <limits.h>
#include <linux/kcmp.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/param.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

#include "../system.h"
#include "last-word.h"
#include "nest.h"
#include "swap.h"

#ifndef PIDFD_THREAD
#define PIDFD_THREAD O_EXCL
#endif
// The kernel turns this into a restart or EINTR, as the signal's handler asks.
enum { ERESTARTSYS = 512 };
// Nothing tells us that a waiting thread has a signal, so we look: soon at first, then at this interval.
enum { FIRST_LOOK_MS = 1, LONGEST_LOOK_MS = 40 };

// A patient thread sleeps interruptibly (S) until a signal comes for it, and from then on only killably (D).
// Being given a descriptor has the same effect, which is why a swap is left to the end of the call.
static bool has_signal(const struct call *call) {
  char text[PROC_TEXT_SIZE];
  const char *name_end = strrchr(call_read_proc(call, "stat", text), ')');
  return name_end && name_end[1] && name_end[2] == 'D';
}

static int64_t milliseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

int call_wait(struct call *call, int fd, short events, int timeout_option) {
  bool patient = call->supervisor->patient;
  if (!patient && swap_commit(call) < 0) return -EINTR;
  struct timeval timeout = {0};
  sys(getsockopt, fd, SOL_SOCKET, timeout_option, &timeout, &(socklen_t){sizeof timeout});
  bool timed = timeout.tv_sec || timeout.tv_usec;
  int64_t deadline = timed ? milliseconds() + timeout.tv_sec * 1000 + timeout.tv_usec / 1000 + 1 : INT64_MAX;

  for (int look = FIRST_LOOK_MS;; look = MIN(2 * look, LONGEST_LOOK_MS)) {
    int64_t left = deadline - milliseconds();
    if (left <= 0) return -EAGAIN;
    struct pollfd waits[] = {{fd, events, 0}, {call->pidfd, POLLIN, 0}};
    poll(waits, LENGTH_OF(waits), MIN(left, look));
    if (waits[1].revents || !call_is_live(call)) return -EINTR;
    if (waits[0].revents) return 0;
    if (patient && has_signal(call)) {
      // As in the kernel, a call with a timeout is never restarted.
      call->restartable = !timed;
      return -EINTR;
    }
  }
}

void call_report(struct call *call, escape_t escape) {
  static _Atomic uint64_t last;
  pid_t process = call_process(call);
  uint64_t report = (uintptr_t)escape.kind << 32 | (uint32_t)process;
  if (atomic_exchange(&last, report) == report) return;
  char name[PROC_TEXT_SIZE];
  name[strcspn(call_read_proc(call, "comm", name), "\n")] = '\0';
  escape.program = name;
  OWNED(errors, call_get_fd(call, STDERR_FILENO));
  escape_report(call->front.config, process, errors, escape);
}

static void report(hook_front_t *front, escape_t escape) { call_report((struct call *)front, escape); }

// A socket that was inherited is nearly always under the same number in the parent.
static bool made_here(hook_front_t *front, int fd) {
  (void)fd;
  struct call *call = (struct call *)front;
  pid_t parent = call_proc_number(call, "status", "\nPPid:", 10);
  return sys(kcmp, getpid(), parent, KCMP_FILE, call->fd, (int)call->request.data.args[0]) != 0;
}

static int wait_readable(hook_front_t *front, int fd) {
  return call_wait((struct call *)front, fd, POLLIN, SO_RCVTIMEO);
}

static bool has_room(hook_front_t *front) {
  struct call *call = (struct call *)front;
  uint64_t limit = call_limit(call, RLIMIT_NOFILE, "Max open files");
  // The highest numbers are the last to be taken, so this nearly always ends at once.
  for (int number = MIN(limit, INT_MAX); number-- > 0;) {
    OWNED(taken, call_get_fd(call, number));
    if (taken < 0) return true;
  }
  return false;
}

static void warn(hook_front_t *front, const char *line) {
  OWNED(errors, call_get_fd((struct call *)front, STDERR_FILENO));
  if (errors >= 0 && isatty(errors)) dprintf(errors, "%s\n", line);
}

static void advise(hook_front_t *front, const char *line) { last_word_keep((struct call *)front, line); }

void call_begin(struct call *call) {
  call->front = (hook_front_t){.config = nest_config_of(call),
                               .pid = call->request.pid,
                               .replace = swap_prepare,
                               .wait = wait_readable,
                               .has_room = has_room,
                               .made_here = made_here,
                               .warn = warn,
                               .advise = advise,
                               .report = report};
  call->fd = call->outgoing = -1;
  // Before Linux 6.9, only a whole process can be opened.
  call->pidfd = sys(pidfd_open, call->request.pid, PIDFD_THREAD);
  if (call->pidfd == -EINVAL) call->pidfd = sys(pidfd_open, call_process(call));
}

void call_finish(struct call *call, long result, int new_fd_flags) {
  OWNED(pidfd, call->pidfd);
  OWNED(new_fd, new_fd_flags != -1 && result >= 0 ? result : -1);
  int swapped = swap_commit(call);
  if (swapped < 0) result = swapped;
  // The program's next call may be a close, which must be the socket's last.
  close_owned(&call->fd);
  call->fd = -1;

  // Adding the descriptor and answering are one step, so a signal cannot leave a stray one behind.
  if (new_fd >= 0 && (result = call_answer_fd(call, new_fd, new_fd_flags)) == 0) return;
  struct seccomp_notif_resp response = {0};
  if (result == HOOK_PASS)
    response.flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE;
  else if (result < 0)
    response.error = result == -EINTR && call->restartable ? -ERESTARTSYS : result;
  else
    response.val = result;
  call_answer(call, response);
}
