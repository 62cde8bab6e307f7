#include "server.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

#include "../lease.h"
#include "../syscall/filter.h"
#include "../syscall/nest.h"
#include "node.h"
#include "process.h"

enum { START_LIMIT_MS = 60000, START_POLL_MS = 5, MAX_LOG_SIZE = 8 << 20 };

// The server's process id, 0 if it is outside our PID namespace, or -1 if none answers.
static pid_t server_pid(const char *path) {
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  snprintf(address.sun_path, sizeof address.sun_path, "%s", path);
  int fd = private_fd(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0), "a UNIX socket");
  struct ucred peer = {.pid = -1};
  if (connect(fd, (struct sockaddr *)&address, sizeof address) == 0)
    getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer});
  close(fd);
  return peer.pid;
}

static __attribute__((noreturn)) void cannot_log(const char *path) {
  fail("the server needs %s: %m. Set QUICIFY_HOME to a folder that you can write to, or use -u.", path);
}

static int open_log(char *path) {
  if (!make_parents(path)) cannot_log(path);
  struct stat status;
  if (stat(path, &status) == 0 && status.st_size > MAX_LOG_SIZE) rename(path, text("%s.old", path));
  leave_to_owner(open(path, O_RDONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  int log = open(path, O_RDWR | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
  if (log < 0) cannot_log(path);
  return private_fd(log, path);
}

void server_become(char *const argv[]) {
  // Inside another `run`, the server's own TCP sockets are not that one's to bridge.
  static const hook_config_t NO_HOOK;
  if (filter_present() == FILTER_NET) nest_enter(&NO_HOOK);
  sigset_t none;
  sigemptyset(&none);
  sigprocmask(SIG_SETMASK, &none, NULL);
  exec_node(argv);
}

static void become_server(const struct plan *plan, char *socket_path, int log, int alive) {
  keep_only(log, log, alive, -1);
  fcntl(alive, F_SETFD, 0);
  char *script = installed("dist/cli/main.js");
  server_become((char *[]){plan->node, script, "server", "-u", socket_path, "--on-demand", NULL});
}

static void start(const struct plan *plan, char *socket_path) {
  int log = open_log(plan->log);
  off_t log_start = lseek(log, 0, SEEK_END);
  // The server inherits one end and never touches it, so the other end hangs up when it dies.
  int alive[2];
  private_pair(pipe2(alive, O_CLOEXEC), alive);
  if (fork_detached()) become_server(plan, socket_path, log, alive[1]);
  close(alive[1]);

  for (int waited = 0; server_pid(socket_path) < 0; waited += START_POLL_MS) {
    bool died = poll(&(struct pollfd){.fd = alive[0]}, 1, START_POLL_MS) > 0;
    if (!died && waited < START_LIMIT_MS) continue;
    show_file(log, log_start, STDERR_FILENO);
    fail("the server %s. Its log is %s.%s", died ? "could not start" : "was not ready in a minute", plan->log,
         node_limits_advice());
  }
  close(alive[0]);
  close(log);
}

// The server takes the same lock before it decides to end, so it either sees our lease or is gone.
void server_ensure(const struct plan *plan, hook_config_t *config) {
  const char *path = text("%s.start", config->socket);
  int lock = private_fd(open(path, O_RDONLY | O_CREAT | O_CLOEXEC, 0600), path);
  if (flock(lock, LOCK_EX) < 0) fail("cannot lock %s: %m.", path);
  if (server_pid(config->socket) < 0) start(plan, config->socket);
  hook_take_lease(config);
  close(lock);
}

void server_keep_for_program(void) {
  int program = private_fd(syscall(SYS_pidfd_open, getpid(), 0), "a pidfd");
  if (fork_detached()) {
    rename_process("quicify-lease");
    keep_only(-1, -1, program, -1);
    while (poll(&(struct pollfd){program, POLLIN, 0}, 1, -1) < 0) continue;
    _exit(0);
  }
  close(program);
}

void server_drain(const char *socket_path) {
  pid_t pid = server_pid(socket_path);
  int server = pid > 0 ? syscall(SYS_pidfd_open, pid, 0) : -1;
  if (server < 0 || kill(pid, SIGTERM) < 0) return;
  // Whoever asks us to stop now does not want to wait for the drain.
  sigset_t impatient;
  sigemptyset(&impatient);
  sigaddset(&impatient, SIGINT);
  sigaddset(&impatient, SIGTERM);
  struct pollfd waits[] = {{server, POLLIN, 0}, {signalfd(-1, &impatient, SFD_CLOEXEC), POLLIN, 0}};
  while (poll(waits, 2, -1) < 0 && errno == EINTR) continue;
}
