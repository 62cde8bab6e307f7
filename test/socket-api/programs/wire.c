#include "wire.h"

// SO_RCVMARK and SO_RCVPRIORITY, which older headers lack.
enum { RECEIVE_MARK = 75, RECEIVE_PRIORITY = 82 };

int get_int(int fd, int level, int name) {
  int value = -1;
  OK(getsockopt(fd, level, name, &value, &(socklen_t){sizeof value}));
  return value;
}

struct sockaddr_storage loopback_of(int family, int port) {
  struct sockaddr_storage address = {0};
  struct sockaddr_in v4 = loopback(port);
  struct sockaddr_in6 v6 = {
      .sin6_family = AF_INET6, .sin6_port = htons(port), .sin6_addr = IN6ADDR_LOOPBACK_INIT};
  memcpy(&address, family == AF_INET ? (void *)&v4 : &v6, family == AF_INET ? sizeof v4 : sizeof v6);
  return address;
}

static int port_of(const struct sockaddr_storage *address) {
  in_port_t port;
  memcpy(&port, (const char *)address + offsetof(struct sockaddr_in, sin_port), sizeof port);
  return ntohs(port);
}

static datagram_t describe(struct msghdr *message, const uint8_t *bytes, int size) {
  datagram_t datagram = {.size = size, .port = port_of(message->msg_name)};
  if (bytes[0] & 0x80)
    datagram.version = (uint32_t)bytes[1] << 24 | bytes[2] << 16 | bytes[3] << 8 | bytes[4];
  for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
    int value = 0, level = item->cmsg_level, type = item->cmsg_type;
    memcpy(&value, CMSG_DATA(item), item->cmsg_len - CMSG_LEN(0));
    if (level == SOL_SOCKET)
      *(type == SO_MARK ? &datagram.mark : &datagram.priority) = value;
    else
      *(type == (level == IPPROTO_IP ? IP_TOS : IPV6_TCLASS) ? &datagram.tos : &datagram.ttl) = value;
  }
  return datagram;
}

// It knows the side that has moved by our role, since only that one ever does.
static void *relay(void *argument) {
  trial_t *trial = argument;
  for (uint8_t bytes[65536];;) {
    struct sockaddr_storage from;
    _Alignas(struct cmsghdr) char control[256];
    struct msghdr message = {.msg_name = &from,
                             .msg_namelen = sizeof from,
                             .msg_iov = &(struct iovec){bytes, sizeof bytes},
                             .msg_iovlen = 1,
                             .msg_control = control,
                             .msg_controllen = sizeof control};
    int size = recvmsg(trial->relay, &message, 0);
    if (size <= 0) continue;
    struct sockaddr_storage *ours = trial->role == CLIENT ? &trial->client : &trial->server;
    struct sockaddr_storage *theirs = trial->role == CLIENT ? &trial->server : &trial->client;
    bool is_ours = port_of(&from) != port_of(theirs);
    if (is_ours) *ours = from;
    if (is_ours && trial->count < MOST_DATAGRAMS) {
      trial->sent[trial->count] = describe(&message, bytes, size);
      trial->count++;
    }
    if (is_ours && trial->largest && size > trial->largest) continue;
    for (int i = 0; i <= (is_ours ? 0 : trial->repeats); i++)
      sendto(trial->relay, bytes, size, 0, (void *)(is_ours ? theirs : ours), sizeof from);
  }
  return NULL;
}

trial_t *new_trial(role_t role, void (*choose)(int fd)) {
  trial_t *trial = calloc(1, sizeof *trial);
  trial->role = role;
  trial->choose = choose;
  trial->family = AF_INET;
  trial->client_handshake = plain_client;
  trial->results[0] = trial->results[1] = 1;
  return trial;
}

static void *client_side(void *argument) {
  trial_t *trial = argument;
  __atomic_store_n(&trial->results[0],
                   trial->client_handshake(trial->role == CLIENT ? trial->ours : trial->theirs),
                   __ATOMIC_SEQ_CST);
  return NULL;
}

static void *server_side(void *argument) {
  trial_t *trial = argument;
  int fd = accept(trial->listener, NULL, NULL);
  CHECK(fd >= 0);
  *(trial->role == CLIENT ? &trial->theirs : &trial->ours) = fd;
  if (trial->role == ACCEPTED && trial->choose) trial->choose(fd);
  __atomic_store_n(&trial->results[1], plain_server(fd), __ATOMIC_SEQ_CST);
  return NULL;
}

static struct sockaddr_storage bind_anywhere(int fd, int family) {
  struct sockaddr_storage address = loopback_of(family, 0);
  OK(bind(fd, (void *)&address, sizeof address));
  OK(getsockname(fd, (void *)&address, &(socklen_t){sizeof address}));
  return address;
}

void begin_trial(trial_t *trial) {
  int family = trial->family, client = socket(family, SOCK_DGRAM, IPPROTO_QUIC);
  bool is_client = trial->role == CLIENT;
  trial->listener = socket(family, SOCK_DGRAM, IPPROTO_QUIC);
  *(is_client ? &trial->ours : &trial->theirs) = client;
  if (trial->choose && trial->role != ACCEPTED) trial->choose(is_client ? client : trial->listener);
  if (trial->choose_theirs) trial->choose_theirs(is_client ? trial->listener : client);
  OK(setsockopt(trial->listener, SOL_QUIC, QUIC_SOCKOPT_ALPN, "test", 4));
  trial->server = bind_anywhere(trial->listener, family);
  OK(listen(trial->listener, 1));

  trial->relay = socket(family, SOCK_DGRAM, 0);
  int level = family == AF_INET ? IPPROTO_IP : IPPROTO_IPV6;
  OK(SET_INT(trial->relay, level, family == AF_INET ? IP_RECVTOS : IPV6_RECVTCLASS, 1));
  OK(SET_INT(trial->relay, level, family == AF_INET ? IP_RECVTTL : IPV6_RECVHOPLIMIT, 1));
  SET_INT(trial->relay, SOL_SOCKET, RECEIVE_MARK, 1);
  SET_INT(trial->relay, SOL_SOCKET, RECEIVE_PRIORITY, 1);
  struct sockaddr_storage middle = bind_anywhere(trial->relay, family);
  OK(connect(client, (void *)&middle, sizeof middle));
  OK(getsockname(client, (void *)&trial->client, &(socklen_t){sizeof middle}));
  quic_set_log_level(0);
  pthread_t thread;
  void *(*parts[])(void *) = {relay, server_side, client_side};
  for (int i = 0; i < 3; i++) OK(pthread_create(&thread, NULL, parts[i], trial));
}

void try_trial(trial_t *trial) {
  begin_trial(trial);
  for (int i = 0; i < 2; i++) AWAIT(__atomic_load_n(&trial->results[i], __ATOMIC_SEQ_CST) <= 0);
}

trial_t *run_trial(trial_t *trial) {
  try_trial(trial);
  OK(trial->results[0]);
  OK(trial->results[1]);
  return trial;
}

void exchange(trial_t *trial) { round_trip(&(pair_t){-1, trial->ours, trial->theirs}); }

void in_roles(role_t first, role_t last, const char *names, void (*show)(role_t role)) {
  static const char *const NAMES[ROLES] = {"client", "listener", "accepted"};
  pid_t children[ROLES];
  for (role_t role = first; role <= last; role++) {
    if ((children[role] = fork()) != 0) continue;
    alarm(PATIENCE_MS / 1000);
    show(role);
    printf("shows on %s: %s\n", NAMES[role], names);
    exit(0);
  }
  for (role_t role = first; role <= last; role++) reap(children[role]);
}
