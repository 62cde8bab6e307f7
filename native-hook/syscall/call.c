#include "call.h"

#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/param.h>
#include <sys/resource.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#include "../launch/program.h"
#include "../system.h"
#include "restart.h"
#include "swap.h"

#ifndef PIDFD_THREAD
#define PIDFD_THREAD O_EXCL
#endif
// The kernel turns this into a restart or EINTR, as the signal's handler asks.
enum { ERESTARTSYS = 512 };
// Nothing tells us that a waiting thread has a signal, so we look: soon at first, then at this interval.
enum { FIRST_LOOK_MS = 1, LONGEST_LOOK_MS = 40 };

// `argument` starts with the notification's id, which changes when the call is restarted.
static int notify(struct call *call, unsigned long command, __u64 *argument) {
  while (!call->abandoned) {
    *argument = call->request.id;
    int result = sys(ioctl, call->supervisor->listener, command, argument);
    if (result == -ENOENT || result == -ESRCH)
      call->abandoned = !restart_await(call);
    else if (result != -EINTR)
      return result;
  }
  return -ENOENT;
}

bool call_is_live(struct call *call) { return notify(call, SECCOMP_IOCTL_NOTIF_ID_VALID, &(__u64){0}) == 0; }

static int copy(struct call *call, long direction, uint64_t address, const void *bytes, size_t size) {
  if (size == 0) return 0;
  struct iovec ours = {(void *)bytes, size}, theirs = {(void *)address, size};
  long count = system_call(direction, call->request.pid, (long)&ours, 1, (long)&theirs, 1, 0);
  return count == (long)size ? 0 : count < 0 ? count : -EFAULT;
}

int call_read(struct call *call, uint64_t address, void *into, size_t size) {
  int result = copy(call, SYS_process_vm_readv, address, into, size);
  return result == 0 && !call_is_live(call) ? -ENOENT : result;
}

int call_write(struct call *call, uint64_t address, const void *from, size_t size) {
  return call_is_live(call) ? copy(call, SYS_process_vm_writev, address, from, size) : -ENOENT;
}

static int add_fd(struct call *call, int fd, unsigned how, int number, int flags) {
  struct seccomp_notif_addfd addition = {.flags = how, .srcfd = fd, .newfd = number, .newfd_flags = flags};
  return MIN(notify(call, SECCOMP_IOCTL_NOTIF_ADDFD, &addition.id), 0);
}

int call_put_fd(struct call *call, int fd, int number, bool close_on_exec) {
  return add_fd(call, fd, SECCOMP_ADDFD_FLAG_SETFD, number, close_on_exec ? O_CLOEXEC : 0);
}

int call_get_fd(struct call *call, int number) { return sys(pidfd_getfd, call->pidfd, number); }

enum { PROC_TEXT_SIZE = 512 };

static char *read_proc(const struct call *call, const char *name, char text[PROC_TEXT_SIZE]) {
  snprintf(text, PROC_TEXT_SIZE, "/proc/%u/%s", call->request.pid, name);
  OWNED int fd = sys(openat, AT_FDCWD, text, O_RDONLY | O_CLOEXEC);
  long length = sys(read, fd, text, PROC_TEXT_SIZE - 1);
  text[MAX(length, 0)] = '\0';
  return text;
}

long call_proc_number(const struct call *call, const char *file, const char *label, int base) {
  char text[PROC_TEXT_SIZE];
  const char *line = strstr(read_proc(call, file, text), label);
  return line ? strtol(line + strlen(label), NULL, base) : -1;
}

pid_t call_process(const struct call *call) {
  pid_t process = call_proc_number(call, "status", "\nTgid:", 10);
  return process < 0 ? (pid_t)call->request.pid : process;
}

// A patient thread sleeps interruptibly (S) until a signal comes for it, and from then on only killably (D).
// Being given a descriptor has the same effect, which is why a swap is left to the end of the call.
static bool has_signal(const struct call *call) {
  char text[PROC_TEXT_SIZE];
  const char *name_end = strrchr(read_proc(call, "stat", text), ')');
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

void call_report(struct call *call, const char *predicate, const char *consequence) {
  char name[PROC_TEXT_SIZE];
  name[strcspn(read_proc(call, "comm", name), "\n")] = '\0';
  OWNED int errors = call_get_fd(call, STDERR_FILENO);
  program_report_to(errors < 0 ? STDERR_FILENO : errors, name, predicate, consequence);
}

static int wait_readable(hook_front_t *front, int fd) {
  return call_wait((struct call *)front, fd, POLLIN, SO_RCVTIMEO);
}

static bool has_room(hook_front_t *front) {
  struct call *call = (struct call *)front;
  struct rlimit limit;
  if (sys(prlimit64, call->request.pid, RLIMIT_NOFILE, NULL, &limit) < 0) return true;
  // The highest numbers are the last to be taken, so this nearly always ends at once.
  for (int number = MIN(limit.rlim_cur, INT_MAX); number-- > 0;) {
    OWNED int taken = call_get_fd(call, number);
    if (taken < 0) return true;
  }
  return false;
}

static void warn(hook_front_t *front, const char *line) {
  OWNED int errors = call_get_fd((struct call *)front, STDERR_FILENO);
  if (errors >= 0 && isatty(errors)) dprintf(errors, "%s\n", line);
}

void call_begin(struct call *call) {
  call->front = (hook_front_t){.config = &call->supervisor->config,
                               .pid = call->request.pid,
                               .replace = swap_prepare,
                               .wait = wait_readable,
                               .has_room = has_room,
                               .warn = warn};
  call->fd = call->outgoing = -1;
  // Before Linux 6.9, only a whole process can be opened.
  call->pidfd = sys(pidfd_open, call->request.pid, PIDFD_THREAD);
  if (call->pidfd == -EINVAL) call->pidfd = sys(pidfd_open, call_process(call));
}

void call_finish(struct call *call, long result, int new_fd_flags) {
  OWNED int pidfd = call->pidfd;
  OWNED int new_fd = new_fd_flags != -1 && result >= 0 ? result : -1;
  int swapped = swap_commit(call);
  if (swapped < 0) result = swapped;
  // The program's next call may be a close, which must be the socket's last.
  close_owned(&call->fd);
  call->fd = -1;

  // Adding the descriptor and answering are one step, so a signal cannot leave a stray one behind.
  if (new_fd >= 0 && (result = add_fd(call, new_fd, SECCOMP_ADDFD_FLAG_SEND, 0, new_fd_flags)) == 0) return;
  struct seccomp_notif_resp response = {0};
  if (result == HOOK_PASS)
    response.flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE;
  else if (result < 0)
    response.error = result == -EINTR && call->restartable ? -ERESTARTSYS : result;
  else
    response.val = result;
  notify(call, SECCOMP_IOCTL_NOTIF_SEND, &response.id);
}
