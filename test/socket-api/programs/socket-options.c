// What the options of other levels do on the wire. It runs as root, in the network that calls.test.js
// describes.
#include <net/if.h>
#include <netinet/udp.h>
#include <sys/ioctl.h>
#include <time.h>

#include "wire.h"

static char block[65536];
static bool has_priorities;

static void mark(int fd) {
  bool v4 = get_int(fd, SOL_SOCKET, SO_DOMAIN) == AF_INET;
  OK(SET_INT(fd, v4 ? IPPROTO_IP : IPPROTO_IPV6, v4 ? IP_TOS : IPV6_TCLASS, 46 << 2));
  OK(SET_INT(fd, v4 ? IPPROTO_IP : IPPROTO_IPV6, v4 ? IP_TTL : IPV6_UNICAST_HOPS, 7));
  OK(SET_INT(fd, SOL_SOCKET, SO_MARK, 9));
  has_priorities = SET_INT(fd, SOL_SOCKET, SO_PRIORITY, 5) == 0;
  CHECK(has_priorities || errno == ENOPROTOOPT);
}

static void check_marks(const trial_t *trial, int first) {
  CHECK(trial->count > first);
  // A kernel before 5.19 does not show a receiver the mark.
  bool shows_marks = SET_INT(trial->relay, SOL_SOCKET, 75, 1) == 0;
  for (int i = first; i < trial->count; i++) {
    EQUAL(trial->sent[i].tos >> 2, 46);
    EQUAL(trial->sent[i].ttl, 7);
    if (shows_marks) EQUAL(trial->sent[i].mark, 9);
    if (has_priorities) EQUAL(trial->sent[i].priority, 5);
  }
}

static int move_to(int fd, struct sockaddr_storage address) {
  return setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_CONNECTION_MIGRATION, &address, sizeof address);
}

EFFECT(every_datagram_has_the_marks_before_and_after_a_migration,
       "IP_TOS IP_TTL IPV6_TCLASS IPV6_UNICAST_HOPS SO_MARK SO_PRIORITY") {
  for (int family = AF_INET; family <= AF_INET6; family += AF_INET6 - AF_INET) {
    trial_t *trial = new_trial(role, mark);
    trial->family = family;
    exchange(run_trial(trial));
    // The ClientHello is acknowledged before `accept` returns.
    int first = 0;
    while (role == ACCEPTED && trial->sent[first].ttl != 7 && trial->sent[first].version) first++;
    int port = free_port();
    SOON(move_to(trial->ours, loopback_of(family, port)));
    AWAIT(trial->sent[trial->count - 1].port == port);
    check_marks(trial, first);
    EQUAL(get_int(trial->ours, SOL_SOCKET, SO_MARK), 9);
  }
}

CASE(marks_of_an_accepted_socket_are_not_its_listeners) {
  trial_t *trial = run_trial(new_trial(ACCEPTED, mark));
  EQUAL(get_int(trial->listener, IPPROTO_IP, IP_TOS), 0);
  EQUAL(get_int(trial->listener, SOL_SOCKET, SO_MARK), 0);
}

EFFECT_IN(CLIENT, LISTENER, marks_can_change_on_an_open_connection, "") {
  trial_t *trial = run_trial(new_trial(role, NULL));
  mark(trial->ours);
  exchange(trial);
  int first = trial->count;
  exchange(trial);
  check_marks(trial, first);
}

static void by_loopback(int fd) { OK(setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, "lo", 3)); }

EFFECT(datagrams_leave_by_the_device, "SO_BINDTODEVICE SO_BINDTOIFINDEX") {
  trial_t *trial = run_trial(new_trial(role, by_loopback));
  exchange(trial);
  SOON(move_to(trial->ours, loopback_of(AF_INET, free_port())));
  char name[IFNAMSIZ] = "";
  OK(getsockopt(trial->ours, SOL_SOCKET, SO_BINDTODEVICE, name, &(socklen_t){sizeof name}));
  CHECK(strcmp(name, "lo") == 0);
  OK(SET_INT(trial->ours, SOL_SOCKET, SO_BINDTOIFINDEX, if_nametoindex("dead")));
  SEND(trial->ours, "lost", -1, NEW);
  EQUAL(ready(trial->theirs, POLLIN, 200), 0);
  by_loopback(trial->ours);
  EQUAL(ready(trial->theirs, POLLIN, PATIENCE_MS), POLLIN);
}

static int listen_by(const char *device, int port, const char *alpn) {
  int fd = new_socket();
  struct sockaddr_in address = loopback(port);
  OK(setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, device, strlen(device)));
  OK(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_ALPN, alpn, strlen(alpn)));
  OK(bind(fd, (struct sockaddr *)&address, sizeof address));
  return listen(fd, 1);
}

CASE(a_listener_on_one_device_joins_no_port_that_hears_on_others) {
  FAILS(listen_by("dead", local_port(listening("test")), "other"), EADDRINUSE);
  int port = free_port();
  OK(listen_by("lo", port, "first"));
  OK(listen_by("lo", port, "second"));
  FAILS(listen_by("dead", port, "third"), EADDRINUSE);
}

static struct sockaddr_storage address_of(const char *host, int port) {
  struct sockaddr_storage address = loopback_of(strchr(host, ':') ? AF_INET6 : AF_INET, port);
  size_t at = address.ss_family == AF_INET ? offsetof(struct sockaddr_in, sin_addr)
                                           : offsetof(struct sockaddr_in6, sin6_addr);
  EQUAL(inet_pton(address.ss_family, host, (char *)&address + at), 1);
  return address;
}

// Returns the errno of `call` on a new socket with that option.
static int outcome(int (*call)(int, const struct sockaddr *, socklen_t), const char *host, int level,
                   int name, int value) {
  struct sockaddr_storage address = address_of(host, 4000);
  int fd = socket(address.ss_family, SOCK_DGRAM, IPPROTO_QUIC);
  OK(SET_INT(fd, level, name, value));
  int error = call(fd, (void *)&address, sizeof address) ? errno : 0;
  OK(close(fd));
  return error;
}

static int connecting(int fd, const struct sockaddr *address, socklen_t length) {
  return connect(fd, address, length);
}
static int binding(int fd, const struct sockaddr *address, socklen_t length) {
  return bind(fd, address, length);
}

CASE(connect_routes_by_the_options) {
  static const struct {
    const char *host;
    int level, name, works, fails;
  } ROUTES[] = {{"10.1.0.1", SOL_SOCKET, SO_MARK, 5, 0},
                {"10.2.0.1", IPPROTO_IP, IP_TOS, 0x10, 0},
                {"10.3.0.1", SOL_SOCKET, SO_DONTROUTE, 0, 1}};
  for (int i = 0; i < 3; i++) {
    EQUAL(outcome(connecting, ROUTES[i].host, ROUTES[i].level, ROUTES[i].name, ROUTES[i].works), 0);
    EQUAL(outcome(connecting, ROUTES[i].host, ROUTES[i].level, ROUTES[i].name, ROUTES[i].fails), ENETUNREACH);
  }
  EQUAL(outcome(connecting, "10.4.0.1", SOL_SOCKET, SO_BINDTOIFINDEX, if_nametoindex("dead")), 0);
  EQUAL(outcome(connecting, "10.4.0.1", SOL_SOCKET, SO_BINDTOIFINDEX, 0), ENETUNREACH);
  SHOWS("SO_DONTROUTE");
}

CASE(bind_follows_the_options) {
  static const struct {
    const char *host;
    int level, name;
  } FOREIGN[] = {{"10.5.0.1", IPPROTO_IP, IP_FREEBIND},
                 {"10.5.0.2", IPPROTO_IP, IP_TRANSPARENT},
                 {"fd05::1", IPPROTO_IPV6, IPV6_FREEBIND},
                 {"fd05::2", IPPROTO_IPV6, IPV6_TRANSPARENT}};
  for (int i = 0; i < 4; i++) {
    EQUAL(outcome(binding, FOREIGN[i].host, FOREIGN[i].level, FOREIGN[i].name, 0), EADDRNOTAVAIL);
    EQUAL(outcome(binding, FOREIGN[i].host, FOREIGN[i].level, FOREIGN[i].name, 1), 0);
  }
  EQUAL(outcome(connecting, "::ffff:127.0.0.1", IPPROTO_IPV6, IPV6_V6ONLY, 0), 0);
  EQUAL(outcome(connecting, "::ffff:127.0.0.1", IPPROTO_IPV6, IPV6_V6ONLY, 1), ENETUNREACH);
  SHOWS("IP_FREEBIND IP_TRANSPARENT IPV6_FREEBIND IPV6_TRANSPARENT IPV6_V6ONLY");
}

CASE(an_option_that_could_do_nothing_is_refused) {
  pair_t pair = established();
  for (int i = 0, fds[] = {pair.listener, pair.client, pair.server}; i < 3; i++) {
    FAILS(SET_INT(fds[i], SOL_SOCKET, SO_RCVLOWAT, 10), ENOPROTOOPT);
    FAILS(SET_INT(fds[i], IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DONT), ENOPROTOOPT);
    FAILS(SET_INT(fds[i], SOL_UDP, UDP_CORK, 1), ENOPROTOOPT);
    FAILS(SET_INT(fds[i], IPPROTO_IP, IP_TTL, 256), EINVAL);
  }
  FAILS(SET_INT(pair.server, SOL_SOCKET, SO_DONTROUTE, 1), ENOPROTOOPT);
  round_trip(&pair);
}

CASE(a_mark_takes_the_programs_own_privilege) {
  pair_t pair = established();
  OK(seteuid(65534));
  FAILS(SET_INT(pair.server, SOL_SOCKET, SO_MARK, 9), EPERM);
  EQUAL(get_int(pair.server, SOL_SOCKET, SO_MARK), 0);
}

static void small_buffer(int fd) { OK(SET_INT(fd, SOL_SOCKET, SO_SNDBUF, 3000)); }

EFFECT(no_more_than_the_send_buffer_is_unacknowledged, "SO_SNDBUF") {
  trial_t *trial = run_trial(new_trial(role, small_buffer));
  EQUAL(get_int(trial->ours, SOL_SOCKET, SO_SNDBUF), 6000);
  trial->largest = 1;
  int total = send(trial->ours, block, 100, NEW);
  for (int sent; (sent = send(trial->ours, block, 100, MSG_DONTWAIT)) > 0;) total += sent;
  EQUAL(errno, EAGAIN);
  EQUAL(total, 6000);
  EQUAL(ready(trial->ours, POLLOUT, 0), 0);
  trial->largest = 0;
  EQUAL(send(trial->ours, block, sizeof block, 0), sizeof block);
}

static void linger_for(int fd, int seconds) {
  OK(setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, seconds}, sizeof(struct linger)));
}
static void aborting(int fd) { linger_for(fd, 0); }
static void patient(int fd) { linger_for(fd, 1000); }
static void impatient(int fd) { linger_for(fd, 1); }
static void narrow(int fd) { OK(SET(fd, TRANSPORT_PARAM, quic_transport_param, .max_data = 1000)); }

// The peer has room for only a part of what was written.
static trial_t *stalled(role_t role, void (*choose)(int)) {
  trial_t *trial = new_trial(role, choose);
  trial->choose_theirs = narrow;
  EQUAL(send(run_trial(trial)->ours, block, 5000, NEW | FIN), 5000);
  return trial;
}

static void *close_ours(void *trial) { return (void *)(intptr_t)close(((trial_t *)trial)->ours); }

EFFECT(linger_makes_a_close_abort_or_wait, "SO_LINGER") {
  trial_t *trial = stalled(role, aborting);
  OK(SET(trial->ours, CONNECTION_CLOSE, quic_connection_close, .errcode = 9));
  OK(close(trial->ours));
  CHECK(ready(trial->theirs, POLLRDHUP, PATIENCE_MS / 5));
  struct quic_connection_close told;
  OK(GET(trial->theirs, CONNECTION_CLOSE, &told));
  EQUAL(told.errcode, 9);

  trial = stalled(role, patient);
  // Only the last close waits.
  OK(close(dup(trial->ours)));
  pthread_t thread;
  OK(pthread_create(&thread, NULL, close_ours, trial));
  OK(close(stalled(role, impatient)->ours));
  EQUAL(pthread_tryjoin_np(thread, NULL), EBUSY);
  for (int total = 0, length; total < 5000; total += length)
    CHECK((length = recv(trial->theirs, block, 5000, 0)) > 0);
  OK(pthread_join(thread, NULL));
}

static void with_datagrams(int fd) {
  OK(SET(fd, TRANSPORT_PARAM, quic_transport_param, .max_datagram_frame_size = 1000));
}

EFFECT_IN(CLIENT, LISTENER, msg_more_holds_bytes_until_a_send_without_it, "MSG_MORE") {
  trial_t *trial = new_trial(role, NULL);
  trial->choose_theirs = with_datagrams;
  int64_t id = role != CLIENT;
  SEND(run_trial(trial)->ours, "a", id, NEW | MSG_MORE);
  for (int i = 0; i < 5; i++) SEND(trial->ours, "b", id, MSG_MORE);
  EQUAL(ready(trial->theirs, POLLIN, 150), 0);
  SEND(trial->ours, "c", id, 0);
  EQUAL(recv(trial->theirs, block, sizeof block, 0), 7);

  SEND(trial->ours, "d", -1, MSG_QUIC_DATAGRAM | MSG_MORE);
  EQUAL(ready(trial->theirs, POLLIN, 150), 0);
  SEND(trial->ours, "e", -1, MSG_QUIC_DATAGRAM);
  for (int i = 0; i < 2; i++) EQUAL(recv(trial->theirs, block, sizeof block, 0), 1);

  // A packet's worth is not held, and a close lets go of the rest.
  EQUAL(send(trial->ours, block, 1200, MSG_MORE), 1200);
  for (int total = 0; total < 1200;) total += recv(trial->theirs, block, sizeof block, 0);
  SEND(trial->ours, "last", id, FIN | MSG_MORE);
  close(trial->ours);
  EXPECT(trial->theirs, "last", id, FIN);
}
