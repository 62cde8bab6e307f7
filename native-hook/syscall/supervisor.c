#include "supervisor.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include "../launch/process.h"
#include "../launch/relay.h"
#include "../system.h"
#include "dispatch.h"
#include "filter.h"
#include "rights.h"
#include "workers.h"

// The process that is to exec talks to the supervisor twice: without a listener, to learn whether it can be
// inspected, because a filter cannot be taken off again; and then with one.
struct offer {
  pid_t pid;
  int fd;
  bool patient;
};

struct verdict {
  const char *refused_call;
  int error;
};

static struct supervisor supervisor;

// Takes the offered descriptor, and tries what else the supervisor will need. Tells the other side.
static int take_offer(int channel) {
  struct offer offer;
  if (read(channel, &offer, sizeof offer) != sizeof offer) _exit(0);
  supervisor.patient = offer.patient;
  OWNED(pidfd, sys(pidfd_open, offer.pid));
  int fd = sys(pidfd_getfd, pidfd, offer.fd);
  // Both processes are forks of one, so an address of ours is valid there too.
  struct iovec ours = {&(char){0}, 1}, theirs = {&supervisor, 1};
  int copied = sys(process_vm_readv, offer.pid, &ours, 1, &theirs, 1);
  struct verdict verdict = pidfd < 0    ? (struct verdict){"pidfd_open", -pidfd}
                           : fd < 0     ? (struct verdict){"pidfd_getfd", -fd}
                           : copied < 0 ? (struct verdict){"process_vm_readv", -copied}
                                        : (struct verdict){0};
  send(channel, &verdict, sizeof verdict, MSG_NOSIGNAL);
  return verdict.error ? -1 : fd;
}

static void leave_caller_behind(int channel, int kept) {
  // A pipe that we held would never end for its reader. Other messages go through the program's own stderr.
  struct stat errors;
  bool harmless = isatty(STDERR_FILENO) || (fstat(STDERR_FILENO, &errors) == 0 && S_ISREG(errors.st_mode));
  keep_only(-1, harmless ? STDERR_FILENO : -1, channel, kept);
  (void)!chdir("/");
  prctl(PR_SET_NAME, "quicify-syscall", 0, 0, 0);
  // A service manager sends SIGTERM to every process at once, and the program needs us while it winds down.
  block_all_signals();
  struct rlimit files;
  getrlimit(RLIMIT_NOFILE, &files);
  setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max});
}

static bool serve(int channel, int kept) {
  leave_caller_behind(channel, kept);
  OWNED(own_channel, channel);
  OWNED(probe, take_offer(channel));
  if (probe < 0) return false;
  close(disown(&probe));
  supervisor.listener = take_offer(channel);
  if (supervisor.listener < 0) return false;
  if (!workers_start(&supervisor)) _exit(EXIT_LAUNCHER);
  return true;
}

static int yama_scope(void) {
  char scope = '0';
  OWNED(fd, open("/proc/sys/kernel/yama/ptrace_scope", O_RDONLY | O_CLOEXEC));
  sys(read, fd, &scope, 1);
  return scope - '0';
}

static const char *explain_inspection(struct verdict verdict) {
  const char *remedy =
      "In a container, add the capability SYS_PTRACE, or allow that call in its seccomp profile";
  if (verdict.error == ENOSYS) remedy = "It takes Linux 5.15 or later, and a seccomp profile that allows it";
  if (verdict.error == EPERM && yama_scope() >= 2)
    remedy = "Set the sysctl kernel.yama.ptrace_scope to 1 or less";
  return text("%s is refused (%s). %s.", verdict.refused_call, strerror(verdict.error), remedy);
}

static const char *explain_filter(int error) {
  if (error == EBUSY)
    return "another seccomp supervisor watches this process, and the kernel allows only one. Run quicify "
           "outside that sandbox, or use --hook preload.";
  return text(
      "seccomp user notification is refused (%s). It takes Linux 5.15 or later with CONFIG_SECCOMP_FILTER, "
      "and in a container a profile that allows the seccomp call.",
      strerror(error));
}

static const char *make_offer(int channel, int fd, bool patient) {
  struct offer offer = {getpid(), fd, patient};
  struct verdict verdict;
  if (send(channel, &offer, sizeof offer, MSG_NOSIGNAL) < 0 ||
      read(channel, &verdict, sizeof verdict) != sizeof verdict)
    return "the supervisor ended while it started.";
  return verdict.error ? explain_inspection(verdict) : NULL;
}

const char *supervisor_attach(const hook_config_t *config) {
  supervisor.config = *config;
  int channel[2];
  private_pair(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, channel), channel);
  if (yama_scope() == 1 && !(rights_of(0) & 1 << CAP_SYS_PTRACE)) {
    // Yama lets only an ancestor inspect a process.
    relay_through_subreaper(serve, channel[1]);
  } else if (fork_detached()) {
    // The listener hangs up when the last process under the filter has gone.
    if (serve(channel[1], -1)) {
      while (poll(&(struct pollfd){.fd = supervisor.listener}, 1, -1) < 0) continue;
    }
    _exit(0);
  }
  close(channel[1]);

  OWNED(own_channel, channel[0]);
  const char *obstacle = make_offer(own_channel, own_channel, false);
  if (obstacle) return obstacle;
  bool patient;
  OWNED(listener, filter_install(&patient));
  return listener < 0 ? explain_filter(-listener) : make_offer(own_channel, listener, patient);
}

bool supervisor_present(void) { return sys(getsockopt, -1, PRESENCE_LEVEL) == 0; }
