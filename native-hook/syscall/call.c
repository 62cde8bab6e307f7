#include "call.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/param.h>
#include <sys/resource.h>
#include <sys/uio.h>

#include "../system.h"
#include "restart.h"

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

int call_answer_fd(struct call *call, int fd, int flags) {
  return add_fd(call, fd, SECCOMP_ADDFD_FLAG_SEND, 0, flags);
}

void call_answer(struct call *call, struct seccomp_notif_resp response) {
  notify(call, SECCOMP_IOCTL_NOTIF_SEND, &response.id);
}

int call_get_fd(struct call *call, int number) { return sys(pidfd_getfd, call->pidfd, number); }

char *call_read_proc(const struct call *call, const char *name, char text[PROC_TEXT_SIZE]) {
  snprintf(text, PROC_TEXT_SIZE, "/proc/%u/%s", call->request.pid, name);
  OWNED(fd, sys(openat, AT_FDCWD, text, O_RDONLY | O_CLOEXEC));
  long length = sys(read, fd, text, PROC_TEXT_SIZE - 1);
  text[MAX(length, 0)] = '\0';
  return text;
}

long call_proc_number(const struct call *call, const char *file, const char *label, int base) {
  char text[PROC_TEXT_SIZE];
  const char *line = strstr(call_read_proc(call, file, text), label);
  return line ? strtol(line + strlen(label), NULL, base) : -1;
}

uint64_t call_limit(const struct call *call, int resource, const char *label) {
  struct rlimit limit;
  if (sys(prlimit64, call->request.pid, resource, NULL, &limit) == 0) return limit.rlim_cur;
  // That call takes CAP_SYS_RESOURCE for another user's process. "unlimited" reads as zero.
  long shown = call_proc_number(call, "limits", label, 10);
  return shown > 0 ? (uint64_t)shown : RLIM_INFINITY;
}

pid_t call_process(const struct call *call) {
  pid_t process = call_proc_number(call, "status", "\nTgid:", 10);
  return process < 0 ? (pid_t)call->request.pid : process;
}
