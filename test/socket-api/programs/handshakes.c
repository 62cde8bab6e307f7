// quic_client_handshake and quic_server_handshake. The key files are in the current folder.
#include <sys/fsuid.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <syslog.h>

#include "support.h"

static char logged[4096];
static void keep_log(int level, const char *line) {
  if (level == LOG_ERR) strncat(logged, line, sizeof logged - strlen(logged) - 1);
}

static const char *key, *certificate, *psk, *hostname;
static int client(int fd) { return quic_client_handshake(fd, psk, hostname, "test"); }
static int server(int fd) { return quic_server_handshake(fd, key, certificate, "test"); }

static void succeeds(void) {
  pair_t pair = prepare();
  handshake_with(&pair, client, server);
  round_trip(&pair);
}

static void is_refused(void) {
  pair_t pair = prepare();
  int results[2];
  quic_set_log_func(keep_log);
  try_handshakes(&pair, client, server, results);
  EQUAL(results[0], -EACCES);
  EQUAL(results[1], -EACCES);
}

CASE(a_certificate_is_checked_against_the_ca_and_the_name) {
  key = "issued.key", certificate = "issued.crt", hostname = "server.test";
  succeeds();
  hostname = "other.test";
  is_refused();
}

CASE(an_unknown_certificate_is_refused_with_the_mend) {
  key = "stranger.key", certificate = "stranger.crt";
  is_refused();
  CHECK(strstr(logged, "quicify trust add "));
}

CASE(a_psk_authenticates_both_sides) {
  key = "server.psk", psk = "client.psk";
  succeeds();
  psk = "wrong.psk";
  is_refused();
}

CASE(no_certificate_stands_in_for_a_psk) {
  pair_t pair = prepare();
  int results[2];
  quic_set_log_level(0);
  psk = "client.psk";
  try_handshakes(&pair, client, plain_server, results);
  CHECK(results[0] < 0 && results[1] < 0);
  pair = prepare();
  key = "server.psk";
  try_handshakes(&pair, plain_client, server, results);
  CHECK(results[0] < 0 && results[1] < 0);
}

static int tries_bad_files_first(int fd) {
  CHECK(quic_set_log_func(keep_log) == NULL);
  EQUAL(quic_server_handshake(fd, "missing.key", "issued.crt", NULL), -ENOENT);
  CHECK(strstr(logged, "cannot read missing.key"));
  EQUAL(quic_server_handshake(fd, "stranger.key", "issued.crt", NULL), -EINVAL);
  CHECK(strstr(logged, "does not match"));
  EQUAL(quic_server_handshake(fd, "issued.key", NULL, NULL), -EINVAL);
  CHECK(strstr(logged, "line 1 of the PSK file"));
  EQUAL(quic_server_handshake(fd, "/dev/zero", NULL, NULL), -EFBIG);
  EQUAL(quic_set_log_level(LOG_CRIT), LOG_ERR);
  logged[0] = 0;
  EQUAL(plain_client(fd), -EINVAL);
  EQUAL(logged[0], 0);
  return plain_server(fd);
}

CASE(bad_files_are_named_and_lose_nothing) {
  pair_t pair = prepare();
  handshake_with(&pair, plain_client, tries_bad_files_first);
  round_trip(&pair);
  EQUAL(plain_client(pair.client), -EINVAL);
  EQUAL(plain_client(new_socket()), -ENOTCONN);
}

static int may_not_read_the_key(int fd) {
  int copy = memfd_create("key", 0);
  char path[64];
  snprintf(path, sizeof path, "/proc/self/fd/%d", copy);
  CHECK(sendfile(copy, open("issued.key", O_RDONLY), NULL, 4096) > 0);
  OK(fchmod(copy, 0));
  // Root's file rights go with its file system user, which is this thread's alone.
  int user = setfsuid(65534);
  quic_set_log_level(0);
  EQUAL(quic_server_handshake(fd, path, "issued.crt", NULL), -EACCES);
  setfsuid(user);
  OK(fchmod(copy, 0400));
  return quic_server_handshake(fd, path, "issued.crt", NULL);
}

CASE(key_files_are_read_with_the_programs_rights) {
  pair_t pair = prepare();
  handshake_with(&pair, plain_client, may_not_read_the_key);
}

CASE(nothing_on_the_port_is_a_refusal) {
  int fd = new_socket();
  struct sockaddr_in address = loopback(free_port());
  OK(connect(fd, (struct sockaddr *)&address, sizeof address));
  quic_set_log_level(0);
  EQUAL(plain_client(fd), -ECONNREFUSED);
}

CASE(a_client_that_has_gone_does_not_hold_a_server_until_the_timeout) {
  int listener = listening("test"), middle = socket(AF_INET, SOCK_DGRAM, 0);
  struct sockaddr_in address = loopback(0);
  OK(bind(middle, (struct sockaddr *)&address, sizeof address));
  int client = connected_to(middle);
  quic_set_log_level(0);
  pid_t child = fork();
  if (child == 0) {
    close(middle);
    exit(plain_client(client) == 0);
  }
  // Its ClientHello arrives late, as when the listener has just started again.
  address = loopback(local_port(listener));
  for (char packet[2048]; !ready(listener, POLLIN, 0);) {
    ssize_t size = ready(middle, POLLIN, 5) ? recv(middle, packet, sizeof packet, 0) : 0;
    if (size > 0) EQUAL(sendto(middle, packet, size, 0, (struct sockaddr *)&address, sizeof address), size);
  }
  close(middle);
  OK(shutdown(client, SHUT_RDWR));
  reap(child);
  EQUAL(plain_server(accept(listener, NULL, NULL)), -ECONNRESET);
}

static int nameless_client(int fd) { return quic_client_handshake(fd, NULL, NULL, NULL); }

CASE(both_sides_may_do_without_alpn) {
  int listener = listening(NULL);
  pair_t pair = {listener, connected_to(listener), -1};
  handshake_with(&pair, nameless_client, plain_server);
  round_trip(&pair);
}

CASE(a_ticket_brings_0rtt_if_the_server_asks) {
  pair_t pair = prepare();
  OK(setsockopt(pair.listener, SOL_QUIC, QUIC_SOCKOPT_EARLY_DATA, &(int){1}, sizeof(int)));
  OK(SET(pair.client, CONFIG, quic_config, .receive_session_ticket = 40));
  ENABLE(pair.client, NEW_SESSION_TICKET);
  handshake(&pair);
  static char ticket[32768];
  socklen_t length = sizeof ticket;
  OK(getsockopt(pair.client, SOL_QUIC, QUIC_SOCKOPT_SESSION_TICKET, ticket, &length));
  CHECK(length > 0);
  next_event(pair.client, QUIC_EVENT_NEW_SESSION_TICKET);

  for (int wanted = 1; wanted >= 0; wanted--) {
    OK(setsockopt(pair.listener, SOL_QUIC, QUIC_SOCKOPT_EARLY_DATA, &wanted, sizeof wanted));
    pair.client = connected_to(pair.listener);
    OK(setsockopt(pair.client, SOL_QUIC, QUIC_SOCKOPT_SESSION_TICKET, ticket, length));
    SEND(pair.client, "early", -1, NEW | FIN);
    handshake(&pair);
    EXPECT(pair.server, "early", 0, FIN);
    int accepted;
    OK(GET(pair.client, EARLY_DATA, &accepted));
    EQUAL(accepted, wanted);
  }
  SHOWS("QUIC_SOCKOPT_SESSION_TICKET QUIC_SOCKOPT_EARLY_DATA QUIC_EVENT_NEW_SESSION_TICKET");
  SHOWS_ON("client", "receive_session_ticket");
}
