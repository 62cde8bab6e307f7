#include "supervisor.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/uio.h>
#include <unistd.h>

#include "../launch/process.h"
#include "../launch/relay.h"
#include "../system.h"
#include "attach.h"
#include "last-word.h"
#include "rights.h"
#include "workers.h"

static struct supervisor supervisor;

// Takes the offered descriptor, and tries what else the supervisor will need. Tells the other side.
static int take_offer(int channel) {
  struct offer offer;
  if (read(channel, &offer, sizeof offer) != sizeof offer) _exit(0);
  supervisor.patient = offer.patient;
  OWNED(pidfd, sys(pidfd_open, offer.pid));
  int fd = sys(pidfd_getfd, pidfd, offer.fd);
  struct iovec ours = {&(char){0}, 1}, theirs = {(void *)offer.address, 1};
  int copied = sys(process_vm_readv, offer.pid, &ours, 1, &theirs, 1);
  struct verdict verdict = pidfd < 0    ? (struct verdict){"pidfd_open", -pidfd}
                           : fd < 0     ? (struct verdict){"pidfd_getfd", -fd}
                           : copied < 0 ? (struct verdict){"process_vm_readv", -copied}
                                        : (struct verdict){"", 0};
  send(channel, &verdict, sizeof verdict, MSG_NOSIGNAL);
  return verdict.error ? -1 : fd;
}

static void leave_caller_behind(int channel, int kept) {
  // A pipe that we held would never end for its reader. Messages go through the program's own stderr.
  keep_only(-1, -1, channel, kept);
  // Without us no trapped call works again. Only a privileged user may ask this.
  OWNED(score, open("/proc/self/oom_score_adj", O_WRONLY | O_CLOEXEC));
  if (score >= 0) sys(write, score, "-1000", 5);
  (void)!chdir("/");
  rename_process("quicify-syscall");
  // A service manager sends SIGTERM to every process at once, and the program needs us while it winds down.
  block_all_signals();
  struct rlimit files;
  getrlimit(RLIMIT_NOFILE, &files);
  setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max});
}

static bool serve(int channel, int kept) {
  leave_caller_behind(channel, kept);
  OWNED(own_channel, channel);
  send(channel, &(pid_t){getpid()}, sizeof(pid_t), MSG_NOSIGNAL);
  OWNED(probe, take_offer(channel));
  if (probe < 0) return false;
  close(disown(&probe));
  supervisor.listener = take_offer(channel);
  if (supervisor.listener < 0) return false;
  if (!workers_start(&supervisor)) _exit(EXIT_LAUNCHER);
  return true;
}

void supervisor_serve(const hook_config_t *config, int channel) {
  supervisor.config = *config;
  // The listener hangs up when the last process under the filter has gone.
  if (serve(channel, -1)) {
    while (poll(&(struct pollfd){.fd = supervisor.listener}, 1, -1) < 0) continue;
    last_word_say(true);
  }
  _exit(0);
}

// Yama lets only an ancestor inspect a process.
bool supervisor_needs_stand_in(void) { return yama_scope() == 1 && !(rights_of(0) & 1 << CAP_SYS_PTRACE); }

const char *supervisor_attach(const hook_config_t *config) {
  supervisor.config = *config;
  int channel[2];
  private_pair(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, channel), channel);
  if (supervisor_needs_stand_in())
    relay_through_subreaper(serve, channel[1]);
  else if (fork_detached())
    supervisor_serve(config, channel[1]);
  close(channel[1]);
  OWNED(own_channel, channel[0]);
  static char obstacle[OBSTACLE_SIZE];
  return attach_over(own_channel, config->behind_preload, obstacle);
}
