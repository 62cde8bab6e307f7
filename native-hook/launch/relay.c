#include "relay.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../syscall/last-word.h"
#include "process.h"
#include "server.h"

static int open_signals(void) {
  sigset_t all = block_all_signals();
  return private_fd(signalfd(-1, &all, SFD_CLOEXEC), "a signalfd");
}

static void suffer(int number) {
  sigset_t one;
  sigemptyset(&one);
  sigaddset(&one, number);
  signal(number, SIG_DFL);
  raise(number);
  sigprocmask(SIG_UNBLOCK, &one, NULL);
  sigprocmask(SIG_BLOCK, &one, NULL);
}

static __attribute__((noreturn)) void end_like(int status) {
  if (WIFEXITED(status)) _exit(WEXITSTATUS(status));
  // Our core file would overwrite the program's.
  prctl(PR_SET_DUMPABLE, 0, 0, 0, 0);
  suffer(WTERMSIG(status));
  // A container's first process cannot die of its own signal.
  _exit(128 + WTERMSIG(status));
}

// The terminal signals the whole process group, so the program has those already. A hang-up goes to the
// session's leader alone.
static bool is_for_program(const struct signalfd_siginfo *signal, pid_t program, pid_t child) {
  if (signal->ssi_code <= 0) return (pid_t)signal->ssi_pid != program && (pid_t)signal->ssi_pid != child;
  if (signal->ssi_signo == SIGHUP || signal->ssi_signo == SIGCONT) return getsid(0) == getpid();
  return signal->ssi_signo == SIGALRM;
}

// `child` is the program, or else the subreaper, which writes the program's wait statuses to `reports`.
static int stand_in(pid_t program, pid_t child, int reports) {
  // A reader of the program's output must see the end when the program closes it.
  keep_only(-1, -1, reports, -1);
  struct pollfd waits[] = {{open_signals(), POLLIN, 0}, {reports, POLLIN, 0}};
  for (;;) {
    if (poll(waits, 2, -1) < 0) continue;
    int status;
    if (waits[1].revents) {
      if (read(reports, &status, sizeof status) != sizeof status) return W_EXITCODE(EXIT_LAUNCHER, 0);
      if (!WIFSTOPPED(status)) return status;
      suffer(WSTOPSIG(status));
    }
    struct signalfd_siginfo signal;
    if (!waits[0].revents || read(waits[0].fd, &signal, sizeof signal) != sizeof signal) continue;
    if (is_for_program(&signal, program, child)) kill(program, signal.ssi_signo);
    for (pid_t ended; (ended = waitpid(-1, &status, WNOHANG)) > 0;) {
      if (ended == program) return status;
    }
  }
}

void relay_as_init(const char *socket_path) {
  block_all_signals();
  pid_t program = fork_or_fail();
  if (program == 0) return;
  int status = stand_in(program, program, -1);
  server_drain(socket_path);
  end_like(status);
}

static __attribute__((noreturn)) void reap(pid_t program, pid_t stand_in_pid, int reports) {
  struct pollfd waits[] = {{open_signals(), POLLIN, 0}, {reports, 0, 0}};
  for (;;) {
    // An ended program's status can be read until it is waited for.
    last_word_say(false);
    int status;
    pid_t changed = waitpid(-1, &status, WNOHANG | WUNTRACED | WCONTINUED);
    if (changed != 0) last_word_say(changed < 0);
    if (changed < 0) _exit(0);
    if (changed == program && waits[1].fd >= 0) {
      if (!WIFCONTINUED(status)) (void)!write(reports, &status, sizeof status);
      if (!WIFSTOPPED(status) && getppid() == stand_in_pid) kill(stand_in_pid, SIGCONT);
      if (WIFEXITED(status) || WIFSIGNALED(status)) waits[1].fd = -1;
    }
    if (changed > 0 || poll(waits, 2, -1) < 0) continue;
    if (waits[0].revents)
      (void)!read(waits[0].fd, &(struct signalfd_siginfo){0}, sizeof(struct signalfd_siginfo));
    if (waits[1].revents) {
      // Only SIGKILL ends the stand-in first, and it was meant for the program.
      kill(program, SIGKILL);
      waits[1].fd = -1;
    }
  }
}

void relay_through_subreaper(bool (*serve)(int argument, int kept), int argument) {
  int reports[2];
  private_pair(pipe2(reports, O_CLOEXEC), reports);
  block_all_signals();
  pid_t stand_in_pid = getpid();
  pid_t subreaper = fork_or_fail();
  pid_t program;
  if (subreaper > 0) {
    close(reports[1]);
    if (read(reports[0], &program, sizeof program) != sizeof program) _exit(EXIT_LAUNCHER);
    end_like(stand_in(program, subreaper, reports[0]));
  }
  prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0);
  program = fork_or_fail();
  if (program == 0) return;
  // The program stays in the caller's process group; signals to that group must not reach us.
  setsid();
  (void)!write(reports[1], &program, sizeof program);
  serve(argument, reports[1]);
  reap(program, stand_in_pid, reports[1]);
}
