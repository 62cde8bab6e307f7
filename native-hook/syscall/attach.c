#include "attach.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>

#include "../system.h"
#include "filter.h"

static const char ENDED[] = "the supervisor ended while it started.";

int yama_scope(void) {
  char scope = '0';
  OWNED(fd, sys(openat, AT_FDCWD, "/proc/sys/kernel/yama/ptrace_scope", O_RDONLY | O_CLOEXEC));
  if (fd >= 0) sys(read, fd, &scope, 1);
  return scope - '0';
}

static const char *explain_inspection(struct verdict verdict, char *obstacle) {
  const char *remedy =
      "In a container, add the capability SYS_PTRACE, or allow that call in its seccomp profile";
  if (verdict.error == ENOSYS) remedy = "It takes Linux 5.15 or later, and a seccomp profile that allows it";
  if (verdict.error == EPERM && yama_scope() >= 2)
    remedy = "Set the sysctl kernel.yama.ptrace_scope to 1 or less";
  snprintf(obstacle, OBSTACLE_SIZE, "%.20s is refused (%s). %s.", verdict.refused_call,
           strerror(verdict.error), remedy);
  return obstacle;
}

static const char *explain_filter(int error, char *obstacle) {
  if (error == EBUSY)
    return "another seccomp supervisor watches this process, and the kernel allows only one. Run quicify "
           "outside that sandbox, or use --hook preload.";
  snprintf(
      obstacle, OBSTACLE_SIZE,
      "seccomp user notification is refused (%s). It takes Linux 5.15 or later with CONFIG_SECCOMP_FILTER, "
      "and in a container a profile that allows the seccomp call.",
      strerror(error));
  return obstacle;
}

static const char *make_offer(int channel, int fd, bool patient, char *obstacle) {
  struct offer offer = {sys(getpid), fd, (uintptr_t)ENDED, patient};
  struct verdict verdict = {.error = 0};
  if (sys(sendto, channel, &offer, sizeof offer, MSG_NOSIGNAL) < 0 ||
      sys(read, channel, &verdict, sizeof verdict) != sizeof verdict)
    return ENDED;
  return verdict.error ? explain_inspection(verdict, obstacle) : NULL;
}

const char *attach_over(int channel, bool behind_preload, char obstacle[OBSTACLE_SIZE]) {
  pid_t supervisor = 0;
  if (sys(read, channel, &supervisor, sizeof supervisor) != sizeof supervisor) return ENDED;
  // Under Yama, a supervisor that is no ancestor needs this leave.
  if (yama_scope() == 1) sys(prctl, PR_SET_PTRACER, supervisor);
  const char *found = make_offer(channel, channel, false, obstacle);
  if (found) return found;
  bool patient;
  OWNED(listener, filter_install(behind_preload, &patient));
  return listener < 0 ? explain_filter(-listener, obstacle)
                      : make_offer(channel, listener, patient, obstacle);
}
