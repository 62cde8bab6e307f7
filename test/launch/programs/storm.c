// Connects and accepts while both threads get a signal every half millisecond, and counts what came of it.
#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define CHECK(call)                \
  ({                               \
    long result = (call);          \
    if (result < 0) err(1, #call); \
    result;                        \
  })

static int listener, rounds;
static atomic_int signals;

static void count_signal(int number) { signals += number == SIGALRM; }

static void start_storm(void) {
  struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGALRM};
  event._sigev_un._tid = syscall(SYS_gettid);
  timer_t timer;
  CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer));
  CHECK(timer_settime(timer, 0, &(struct itimerspec){{0, 500000}, {0, 500000}}, NULL));
}

static int open_descriptors(void) {
  DIR *folder = opendir("/proc/self/fd");
  int count = 0;
  while (readdir(folder)) count++;
  closedir(folder);
  return count;
}

// A second connection for one connect would put the numbers out of step, or bring none.
static void *serve(void *unused) {
  start_storm();
  for (int expected = 0, number; expected < rounds; expected++) {
    int accepted = CHECK(accept(listener, NULL, NULL));
    if (CHECK(read(accepted, &number, sizeof number)) != sizeof number || number != expected)
      errx(1, "connection %d is not the one that was made", expected);
    CHECK(write(accepted, &number, sizeof number));
    close(accepted);
  }
  return unused;
}

int main(int argc, char **argv) {
  rounds = atoi(argv[argc - 1]);
  sigaction(SIGALRM, &(struct sigaction){.sa_handler = count_signal, .sa_flags = SA_RESTART}, NULL);
  struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  listener = CHECK(socket(AF_INET, SOCK_STREAM, 0));
  CHECK(bind(listener, (void *)&address, sizeof address));
  CHECK(listen(listener, 16));
  CHECK(getsockname(listener, (void *)&address, &(socklen_t){sizeof address}));
  int before = open_descriptors();

  pthread_t server;
  pthread_create(&server, NULL, serve, NULL);
  start_storm();
  for (int number = 0, dropped = 0, echoed; number < rounds; number++) {
    int client = CHECK(socket(AF_INET, SOCK_STREAM, 0));
    // The kernel may drop an answer that comes together with a signal, but that must stay a rarity.
    if (connect(client, (void *)&address, sizeof address) < 0 && (errno != EISCONN || ++dropped > 2))
      err(1, "connect");
    CHECK(write(client, &number, sizeof number));
    if (CHECK(read(client, &echoed, sizeof echoed)) != sizeof echoed) errx(1, "no echo on %d", number);
    close(client);
  }
  pthread_join(server, NULL);

  fcntl(listener, F_SETFL, O_NONBLOCK);
  int extra = accept(listener, NULL, NULL) >= 0;
  printf("{\"extra\": %d, \"leaked\": %d, \"signals\": %d}\n", extra, open_descriptors() - before, signals);
  fflush(stdout);
  // The test now looks at the supervisor.
  getchar();
}
