// A connection through a relay that notes what one side sends, with an option set on a client, a listener or
// an accepted socket.
#pragma once
#include <stdatomic.h>

#include "support.h"

typedef enum { CLIENT, LISTENER, ACCEPTED, ROLES } role_t;

typedef struct {
  int size, tos, ttl, mark, priority, port;
  uint32_t version;
} datagram_t;

enum { MOST_DATAGRAMS = 20000 };

typedef struct {
  role_t role;
  // These say what to do.
  int family;
  handshake_t *client_handshake;
  void (*choose)(int fd), (*choose_theirs)(int fd);
  // Our datagrams above this size are dropped. Each of theirs goes this many more times.
  atomic_int largest, repeats;

  // Ours is the side that has the option.
  int ours, theirs, listener, results[2];
  datagram_t sent[MOST_DATAGRAMS];
  atomic_int count;
  int relay;
  struct sockaddr_storage client, server;
} trial_t;

trial_t *new_trial(role_t role, void (*choose)(int fd));
// Begins the handshake and does not wait for it.
void begin_trial(trial_t *trial);
// Waits for both sides' handshakes.
void try_trial(trial_t *trial);
// The same, and they must succeed.
trial_t *run_trial(trial_t *trial);
// One stream there and back, which we open.
void exchange(trial_t *trial);
struct sockaddr_storage loopback_of(int family, int port);

// Runs `show` at once for each role from `first` to `last`, and records that `names` then have an effect.
void in_roles(role_t first, role_t last, const char *names, void (*show)(role_t role));
#define EFFECT_IN(first, last, title, names)                \
  static void title##_as(role_t role);                      \
  CASE(title) { in_roles(first, last, names, title##_as); } \
  static void title##_as(role_t role)
#define EFFECT(title, names) EFFECT_IN(CLIENT, ACCEPTED, title, names)

#define SET_INT(fd, level, name, value) setsockopt(fd, level, name, &(int){value}, sizeof(int))
int get_int(int fd, int level, int name);
// The case's alarm ends a wait that is in vain.
#define AWAIT(condition) \
  while (!(condition)) usleep(5000)
