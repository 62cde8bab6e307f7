// A program of named cases. With no argument it lists them; with names it runs each in a process of its own.
#pragma once
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/quic.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
  NEW = MSG_QUIC_STREAM_NEW,
  FIN = MSG_QUIC_STREAM_FIN,
  UNI = MSG_QUIC_STREAM_UNI,
  PATIENCE_MS = 50000,
};

void add_case(const char *name, void (*run)(void));
#define CASE(name)                                                                     \
  static void name(void);                                                              \
  __attribute__((constructor)) static void add_##name(void) { add_case(#name, name); } \
  static void name(void)

_Noreturn void failed(const char *file, int line, const char *text, long long found);
#define EQUAL(call, expected)                                                                        \
  do {                                                                                               \
    long long found_ = (call);                                                                       \
    if (found_ != (long long)(expected)) failed(__FILE__, __LINE__, #call " == " #expected, found_); \
  } while (0)
#define CHECK(condition) EQUAL(!!(condition), true)
#define OK(call) EQUAL(call, 0)
#define FAILS(call, error) EQUAL((call) == -1 ? errno : 0, error)
// Tries again for as long as the call says EAGAIN.
#define SOON(call)                                                    \
  do {                                                                \
    int result_;                                                      \
    while ((result_ = (call)) == -1 && errno == EAGAIN) usleep(5000); \
    EQUAL(result_, 0);                                                \
  } while (0)

// Says that the case, if it passes, has seen an effect of each of these. inventory.js wants one for every
// option.
#define SHOWS(names) puts("shows: " names)
#define SHOWS_ON(role, names) puts("shows on " role ": " names)

#define SET(fd, name, type, ...) \
  setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_##name, &(struct type){__VA_ARGS__}, sizeof(struct type))
#define GET(fd, name, value) \
  getsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_##name, value, &(socklen_t){sizeof *(value)})
#define ENABLE(fd, event) OK(SET(fd, EVENT, quic_event_option, QUIC_EVENT_##event, 1))

typedef struct {
  int listener, client, server;
} pair_t;

int new_socket(void);
struct sockaddr_in loopback(int port);
int local_port(int fd);
int peer_port(int fd);
// A port that was free a moment ago.
int free_port(void);
int bound_to(int port);
int listening(const char *alpns);
int connected_to(int listener);
// A listener and a client that has yet to begin its handshake.
pair_t prepare(void);

// One side's handshake.
typedef int handshake_t(int fd);
int plain_client(int fd);
int plain_server(int fd);
// Accepts, runs both handshakes and gives their results: the client's, then the server's.
void try_handshakes(pair_t *pair, handshake_t *client, handshake_t *server, int results[2]);
void handshake_with(pair_t *pair, handshake_t *client, handshake_t *server);
void handshake(pair_t *pair);
pair_t established(void);

#define SEND(fd, text, id, flags) EQUAL(quic_sendmsg(fd, text, strlen(text), id, flags), strlen(text))
// Reads that text from that stream, and then its end if `flags` has FIN.
#define EXPECT(fd, text, id, flags) CHECK(receives(fd, text, id, flags))
bool receives(int fd, const char *text, int64_t id, uint32_t flags);
// A whole new stream in each direction.
void round_trip(pair_t *pair);
// The next event, which must be of this type. Data before it is dropped.
union quic_event next_event(int fd, int type);
// Which of the events hold, after waiting at most that long for one.
int ready(int fd, int events, int milliseconds);
// Waits for a child, and checks that it succeeded.
void reap(pid_t child);
