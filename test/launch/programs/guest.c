// guest WHAT: does something that a hook could disturb, and prints what came of it.
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

static struct sockaddr_in address;
static int listener, client;
static sigjmp_buf back;

static int count_open(void) {
  int count = 0;
  for (int fd = 0; fd < 512; fd++) count += fcntl(fd, F_GETFD) >= 0;
  return count;
}

static void serve(int backlog) {
  address = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  listener = socket(AF_INET, SOCK_STREAM, 0);
  if (bind(listener, &address, sizeof address) || listen(listener, backlog) ||
      getsockname(listener, &address, &(socklen_t){sizeof address}))
    err(1, "listen");
}

static void *dial(void *unused) {
  connect(client, &address, sizeof address);
  return unused;
}

static int connected(void) {
  client = socket(AF_INET, SOCK_STREAM, 0);
  dial(NULL);
  return client;
}

static void jump(int number) { siglongjmp(back, number); }

// The timer lands in each step of a connect in turn, and at last in its wait.
static void leave_by_jump(void) {
  serve(0), connected();
  int before = count_open();
  signal(SIGALRM, jump);
  for (volatile int delay = 1; delay < 30000; delay += 1 + delay / 8) {
    client = socket(AF_INET, SOCK_STREAM, 0);
    if (!sigsetjmp(back, 1)) ualarm(delay, 0), dial(NULL), pause();
    close(client);
  }
  printf("left %d\n", count_open() - before);
}

static void leave_by_cancellation_and_fork(void) {
  serve(0), connected();
  client = socket(AF_INET, SOCK_STREAM, 0);
  int before = count_open(), status;
  pthread_t thread;
  pthread_create(&thread, NULL, dial, NULL);
  usleep(100000);
  if (fork() == 0) _exit(count_open() - before);
  wait(&status);
  pthread_cancel(thread), pthread_join(thread, NULL);
  printf("the child had %d, left %d\n", WEXITSTATUS(status), count_open() - before);
}

static void *dial_for_ever(void *unused) {
  for (;;) {
    close(client = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0));
    connect(client = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0), &address, sizeof address);
    close(client);
  }
  return unused;
}

static void fork_amid_connects(void) {
  serve(0);
  int before = count_open(), most = 0, status;
  pthread_create(&(pthread_t){0}, NULL, dial_for_ever, NULL);
  for (int round = 0; round < 100; round++) {
    if (fork() == 0) _exit(count_open() - before);
    wait(&status);
    if (WEXITSTATUS(status) > most) most = WEXITSTATUS(status);
  }
  printf("at most the socket: %d\n", most <= 1);
}

// Kills the process for any call but these.
static void enter_sandbox(const int *allowed, size_t count) {
  struct sock_filter code[64] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0)};
  for (size_t i = 0; i < count; i++)
    code[1 + i] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ, allowed[i], count - i, 0);
  code[count + 1] = (struct sock_filter)BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS);
  code[count + 2] = (struct sock_filter)BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW);
  if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
      prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){count + 3, code}))
    err(1, "seccomp");
}
#define SANDBOX(...)                                                               \
  static const int ALLOWED[] = {SYS_read, SYS_write, SYS_exit_group, __VA_ARGS__}; \
  enter_sandbox(ALLOWED, sizeof ALLOWED / sizeof *ALLOWED)

static void end_with(int first, int second) {
  char line[64];
  _exit(write(1, line, sprintf(line, "%d %d\n", first, second)) < 0);
}

// As OpenSSH's child before authentication, and as a browser's renderer.
static void only_transfer_in_sandbox(void) {
  serve(1);
  int ours = connected(), theirs = accept(listener, NULL, NULL), pipe_ends[2], link[2];
  if (pipe(pipe_ends) || socketpair(AF_UNIX, SOCK_STREAM, 0, link)) err(1, "pipe");
  _Alignas(struct cmsghdr) char room[CMSG_SPACE(sizeof(int))] = {0};
  struct msghdr message = {.msg_iov = &(struct iovec){&(char){0}, 1},
                           .msg_iovlen = 1,
                           .msg_control = room,
                           .msg_controllen = sizeof room};
  *CMSG_FIRSTHDR(&message) = (struct cmsghdr){CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
  memcpy(CMSG_DATA(CMSG_FIRSTHDR(&message)), &pipe_ends[1], sizeof(int));
  sendmsg(link[0], &message, 0);
  signal(SIGPIPE, SIG_IGN), close(pipe_ends[0]);
  setsockopt(theirs, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger)), close(theirs);
  SANDBOX(SYS_recvmsg, SYS_shutdown, SYS_close);
  int received = -1;
  if (recvmsg(link[1], &message, 0) > 0)
    memcpy(&received, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof received);
  int broken = write(received, "x", 1) < 0 ? errno : 0, reset = read(ours, room, 1) < 0 ? errno : 0;
  shutdown(link[0], SHUT_WR), shutdown(ours, SHUT_RDWR), close(ours);
  end_with(broken, reset);
}

static void connect_in_sandbox(void) {
  serve(1);
  SANDBOX(SYS_socket, SYS_connect, SYS_accept);
  char byte = 0;
  int sent = write(connected(), "x", 1);
  end_with(sent, read(accept(listener, NULL, NULL), &byte, 1) == 1 ? byte : 0);
}

int main(int argc, char **argv) {
  const char *what = argc > 1 ? argv[1] : "";
  if (!strcmp(what, "jump")) leave_by_jump();
  if (!strcmp(what, "cancel")) leave_by_cancellation_and_fork();
  if (!strcmp(what, "fork")) fork_amid_connects();
  if (!strcmp(what, "transfer-in-sandbox")) only_transfer_in_sandbox();
  if (!strcmp(what, "connect-in-sandbox")) connect_in_sandbox();
}
