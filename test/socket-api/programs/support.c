#include "support.h"

static struct {
  const char *name;
  void (*run)(void);
} cases[64];
static int case_count;

void add_case(const char *name, void (*run)(void)) {
  cases[case_count].name = name;
  cases[case_count++].run = run;
}

void failed(const char *file, int line, const char *text, long long found) {
  printf("%s:%d: wanted %s, found %lld (errno: %s)\n", file, line, text, found, strerror(errno));
  exit(1);
}

int new_socket(void) {
  int fd = socket(AF_INET, SOCK_DGRAM, IPPROTO_QUIC);
  CHECK(fd >= 0);
  return fd;
}

struct sockaddr_in loopback(int port) {
  return (struct sockaddr_in){
      .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

int local_port(int fd) {
  struct sockaddr_in address;
  OK(getsockname(fd, (struct sockaddr *)&address, &(socklen_t){sizeof address}));
  return ntohs(address.sin_port);
}

int peer_port(int fd) {
  struct sockaddr_in address;
  OK(getpeername(fd, (struct sockaddr *)&address, &(socklen_t){sizeof address}));
  return ntohs(address.sin_port);
}

int free_port(void) {
  int fd = socket(AF_INET, SOCK_DGRAM, 0);
  struct sockaddr_in address = loopback(0);
  OK(bind(fd, (struct sockaddr *)&address, sizeof address));
  int port = local_port(fd);
  close(fd);
  return port;
}

int bound_to(int port) {
  int fd = new_socket();
  struct sockaddr_in address = loopback(port);
  OK(bind(fd, (struct sockaddr *)&address, sizeof address));
  return fd;
}

int listening(const char *alpns) {
  int fd = bound_to(0);
  if (alpns) OK(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_ALPN, alpns, strlen(alpns)));
  OK(listen(fd, 8));
  return fd;
}

int connected_to(int listener) {
  int fd = new_socket();
  struct sockaddr_in address = loopback(local_port(listener));
  OK(connect(fd, (struct sockaddr *)&address, sizeof address));
  return fd;
}

pair_t prepare(void) {
  int listener = listening("test");
  return (pair_t){listener, connected_to(listener), -1};
}

int plain_client(int fd) { return quic_client_handshake(fd, NULL, NULL, "test"); }
int plain_server(int fd) { return quic_server_handshake(fd, NULL, NULL, NULL); }

typedef struct {
  handshake_t *run;
  int fd, result;
} job_t;

static void *work(void *pointer) {
  job_t *job = pointer;
  job->result = job->run(job->fd);
  return NULL;
}

void try_handshakes(pair_t *pair, handshake_t *client, handshake_t *server, int results[2]) {
  job_t job = {client, pair->client, 0};
  pthread_t thread;
  OK(pthread_create(&thread, NULL, work, &job));
  pair->server = accept(pair->listener, NULL, NULL);
  CHECK(pair->server >= 0);
  results[1] = server(pair->server);
  pthread_join(thread, NULL);
  results[0] = job.result;
}

void handshake_with(pair_t *pair, handshake_t *client, handshake_t *server) {
  int results[2];
  try_handshakes(pair, client, server, results);
  OK(results[0]);
  OK(results[1]);
  // A lane is asked for only after a few calls, which many cases would never reach.
  for (int i = 0; i < 4 && getenv("LANES"); i++) {
    recv(pair->client, &(char){0}, 1, MSG_PEEK | MSG_DONTWAIT);
    recv(pair->server, &(char){0}, 1, MSG_PEEK | MSG_DONTWAIT);
  }
}

void handshake(pair_t *pair) { handshake_with(pair, plain_client, plain_server); }

pair_t established(void) {
  pair_t pair = prepare();
  handshake(&pair);
  return pair;
}

bool receives(int fd, const char *text, int64_t id, uint32_t flags) {
  char bytes[1024] = "";
  size_t length = 0;
  uint32_t found;
  do {
    int64_t from = -1;
    found = 0;
    ssize_t count = quic_recvmsg(fd, bytes + length, sizeof bytes - 1 - length, &from, &found);
    if (count < 0 || from != id) {
      printf("got %zd bytes on stream %lld with flags %x\n", count, (long long)from, found);
      return false;
    }
    length += count;
  } while (!(found & FIN) && (flags & FIN || length < strlen(text)));
  if (found != flags || strcmp(bytes, text) != 0) printf("got \"%s\" with flags %x\n", bytes, found);
  return found == flags && strcmp(bytes, text) == 0;
}

void round_trip(pair_t *pair) {
  struct quic_stream_info stream = {-1, 0};
  OK(GET(pair->client, STREAM_OPEN, &stream));
  SEND(pair->client, "ping", stream.stream_id, FIN);
  EXPECT(pair->server, "ping", stream.stream_id, FIN);
  SEND(pair->server, "pong", stream.stream_id, FIN);
  EXPECT(pair->client, "pong", stream.stream_id, FIN);
}

union quic_event next_event(int fd, int type) {
  char bytes[65536];
  uint32_t flags;
  do {
    flags = 0;
    CHECK(quic_recvmsg(fd, bytes, sizeof bytes, NULL, &flags) >= 0);
  } while (!(flags & MSG_QUIC_NOTIFICATION));
  EQUAL(flags, MSG_QUIC_NOTIFICATION | MSG_EOR);
  EQUAL(bytes[0], type);
  union quic_event event;
  memcpy(&event, bytes + 1, sizeof event);
  return event;
}

int ready(int fd, int events, int milliseconds) {
  struct pollfd entry = {.fd = fd, .events = events};
  CHECK(poll(&entry, 1, milliseconds) >= 0);
  return entry.revents;
}

void reap(pid_t child) {
  int status;
  EQUAL(waitpid(child, &status, 0), child);
  OK(status);
}

static void run_case(const char *name, void (*run)(void)) {
  pid_t child = fork();
  if (child == 0) {
    alarm(PATIENCE_MS / 1000 + 5);
    run();
    exit(0);
  }
  int status;
  waitpid(child, &status, 0);
  printf("== %s %d\n", name, status);
}

int main(int argc, char **argv) {
  setvbuf(stdout, NULL, _IONBF, 0);
  dup2(1, 2);
  for (int i = 0; i < case_count; i++) {
    if (argc == 1) puts(cases[i].name);
    for (int j = 1; j < argc; j++) {
      if (strcmp(argv[j], cases[i].name) == 0) run_case(cases[i].name, cases[i].run);
    }
  }
}
