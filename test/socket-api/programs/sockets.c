// The set-up calls, and descriptors that are copied, inherited or passed.
#include <sys/ioctl.h>

#include "support.h"

static int option(int fd, int level, int name) {
  int value = -1;
  OK(getsockopt(fd, level, name, &value, &(socklen_t){sizeof value}));
  return value;
}

CASE(structures_have_the_sizes_of_the_kernel_module) {
  EQUAL(sizeof(struct quic_stream_info), 16);
  EQUAL(sizeof(struct quic_errinfo), 16);
  EQUAL(sizeof(struct quic_event_option), 2);
  EQUAL(sizeof(struct quic_connection_id_info), 12);
  EQUAL(sizeof(struct quic_stream_update), 24);
  EQUAL(sizeof(struct quic_stream_max_data), 16);
  EQUAL(sizeof(struct quic_connection_close), 72);
  EQUAL(sizeof(struct quic_crypto_secret), 56);
  EQUAL(sizeof(struct quic_config), 28);
  EQUAL(sizeof(struct quic_transport_param), 56);
}

CASE(a_new_socket_says_what_it_is) {
  int lowest = dup(0);
  close(lowest);
  int fd = socket(AF_INET6, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, IPPROTO_QUIC);
  EQUAL(fd, lowest);
  EQUAL(option(fd, SOL_SOCKET, SO_DOMAIN), AF_INET6);
  EQUAL(option(fd, SOL_SOCKET, SO_TYPE), SOCK_STREAM);
  EQUAL(option(fd, SOL_SOCKET, SO_PROTOCOL), IPPROTO_QUIC);
  CHECK(fcntl(fd, F_GETFL) & O_NONBLOCK);
  EQUAL(fcntl(fd, F_GETFD), FD_CLOEXEC);
  fd = new_socket();
  EQUAL(option(fd, SOL_SOCKET, SO_TYPE), SOCK_DGRAM);
  EQUAL(fcntl(fd, F_GETFD), 0);
  OK(setsockopt(fd, IPPROTO_IP, IP_TTL, &(int){9}, sizeof(int)));
  EQUAL(option(fd, IPPROTO_IP, IP_TTL), 9);
  FAILS(socket(AF_INET, SOCK_SEQPACKET, IPPROTO_QUIC), ESOCKTNOSUPPORT);
}

CASE(calls_in_the_wrong_state_fail) {
  char byte;
  struct sockaddr_in address = loopback(0);
  struct sockaddr *any = (struct sockaddr *)&address;
  int fresh = new_socket();
  EQUAL(local_port(fresh), 0);
  FAILS(send(fresh, "x", 1, MSG_NOSIGNAL), EPIPE);
  FAILS(recv(fresh, &byte, 1, 0), ENOTCONN);
  FAILS(accept(fresh, NULL, NULL), EINVAL);
  FAILS(shutdown(fresh, SHUT_RDWR), ENOTCONN);
  FAILS(getpeername(fresh, any, &(socklen_t){sizeof address}), ENOTCONN);
  FAILS(bind(fresh, any, 3), EINVAL);
  pair_t pair = established();
  EQUAL(option(pair.listener, SOL_SOCKET, SO_ACCEPTCONN), 1);
  FAILS(bind(pair.listener, any, sizeof address), EINVAL);
  FAILS(connect(pair.listener, any, sizeof address), EINVAL);
  FAILS(recv(pair.listener, &byte, 1, 0), ENOTCONN);
  FAILS(send(pair.listener, "x", 1, MSG_NOSIGNAL), EPIPE);
  FAILS(connect(pair.client, any, sizeof address), EISCONN);
  FAILS(listen(pair.client, 1), EINVAL);
  FAILS(shutdown(pair.client, 3), EINVAL);
  OK(listen(pair.listener, 0));
  FAILS(accept(pair.listener, NULL, NULL), EINVAL);
  round_trip(&pair);
  SHOWS("SO_ACCEPTCONN");
}

CASE(connect_sends_nothing_and_both_ends_agree_on_addresses) {
  pair_t pair = {listening("test"), bound_to(0), -1};
  int port = local_port(pair.client);
  struct sockaddr_in address = loopback(local_port(pair.listener));
  OK(connect(pair.client, (struct sockaddr *)&address, sizeof address));
  EQUAL(ready(pair.listener, POLLIN, 100), 0);
  handshake(&pair);
  EQUAL(local_port(pair.client), port);
  EQUAL(peer_port(pair.server), port);
  EQUAL(peer_port(pair.client), local_port(pair.server));
}

CASE(an_ipv6_wildcard_serves_both_families) {
  pair_t pair = {socket(AF_INET6, SOCK_STREAM, IPPROTO_QUIC), socket(AF_INET6, SOCK_STREAM, IPPROTO_QUIC),
                 -1};
  OK(setsockopt(pair.listener, SOL_QUIC, QUIC_SOCKOPT_ALPN, "test", 4));
  OK(setsockopt(pair.listener, IPPROTO_IPV6, IPV6_V6ONLY, &(int){0}, sizeof(int)));
  OK(listen(pair.listener, 1));
  struct sockaddr_in6 address = {.sin6_family = AF_INET6,
                                 .sin6_port = htons(local_port(pair.listener)),
                                 .sin6_addr = IN6ADDR_LOOPBACK_INIT};
  OK(connect(pair.client, (struct sockaddr *)&address, sizeof address));
  handshake(&pair);
  round_trip(&pair);
  pair.client = connected_to(pair.listener);
  handshake(&pair);
  round_trip(&pair);
  OK(getpeername(pair.server, (struct sockaddr *)&address, &(socklen_t){sizeof address}));
  CHECK(IN6_IS_ADDR_V4MAPPED(&address.sin6_addr));
}

CASE(an_ipv6_socket_takes_ipv4_addresses) {
  pair_t pair = {socket(AF_INET6, SOCK_DGRAM, IPPROTO_QUIC), socket(AF_INET6, SOCK_DGRAM, IPPROTO_QUIC), -1};
  struct sockaddr_in address = loopback(0);
  OK(bind(pair.listener, (struct sockaddr *)&address, sizeof address));
  OK(setsockopt(pair.listener, SOL_QUIC, QUIC_SOCKOPT_ALPN, "test", 4));
  OK(listen(pair.listener, 1));
  address = loopback(local_port(pair.listener));
  OK(connect(pair.client, (struct sockaddr *)&address, sizeof address));
  handshake(&pair);
  round_trip(&pair);
}

CASE(a_port_of_another_protocol_is_taken) {
  int udp = socket(AF_INET, SOCK_DGRAM, 0);
  struct sockaddr_in address = loopback(0);
  OK(bind(udp, (struct sockaddr *)&address, sizeof address));
  address = loopback(local_port(udp));
  FAILS(bind(new_socket(), (struct sockaddr *)&address, sizeof address), EADDRINUSE);
}

static int other_client(int fd) { return quic_client_handshake(fd, NULL, NULL, "unknown, other"); }

CASE(alpn_routes_among_processes_on_one_port) {
  // The first socket is only bound while the second begins to listen.
  int first = bound_to(0), port = local_port(first), channel[2];
  OK(pipe(channel));
  pid_t child = fork();
  if (child == 0) {
    int second = bound_to(port);
    OK(setsockopt(second, SOL_QUIC, QUIC_SOCKOPT_ALPN, "more,other", 10));
    OK(listen(second, 1));
    EQUAL(write(channel[1], "!", 1), 1);
    int fd = accept(second, NULL, NULL);
    OK(plain_server(fd));
    SEND(fd, "from the child", -1, NEW | FIN);
    exit(0);
  }
  char name[16] = "";
  EQUAL(read(channel[0], name, 1), 1);
  OK(setsockopt(first, SOL_QUIC, QUIC_SOCKOPT_ALPN, "test", 4));
  OK(listen(first, 1));
  pair_t pair = {first, connected_to(first), -1};
  handshake(&pair);

  int rival = bound_to(port);
  OK(setsockopt(rival, SOL_QUIC, QUIC_SOCKOPT_ALPN, "x,test", 6));
  FAILS(listen(rival, 1), EADDRINUSE);
  FAILS(setsockopt(rival, SOL_QUIC, QUIC_SOCKOPT_ALPN, "quicify/1", 9), EPERM);
  quic_set_log_level(0);
  EQUAL(quic_client_handshake(connected_to(first), NULL, NULL, "unknown"), -ECONNREFUSED);

  int client = connected_to(first);
  OK(other_client(client));
  OK(GET(client, ALPN, &name));
  CHECK(strcmp(name, "other") == 0);
  EXPECT(client, "from the child", 1, FIN);
  reap(child);
  SHOWS("QUIC_SOCKOPT_ALPN");
}

CASE(listeners_with_reuseport_take_turns) {
  int listeners[2];
  for (int i = 0; i < 2; i++) {
    listeners[i] = bound_to(i == 0 ? 0 : local_port(listeners[0]));
    OK(setsockopt(listeners[i], SOL_SOCKET, SO_REUSEPORT, &(int){1}, sizeof(int)));
    OK(setsockopt(listeners[i], SOL_QUIC, QUIC_SOCKOPT_ALPN, "test", 4));
    OK(listen(listeners[i], 1));
  }
  for (int i = 0; i < 4; i++) handshake(&(pair_t){listeners[i % 2], connected_to(listeners[0]), -1});
  SHOWS("SO_REUSEPORT");
}

static pair_t dial_from(int port, int listener) {
  pair_t pair = {listener, bound_to(port), -1};
  struct sockaddr_in address = loopback(local_port(listener));
  OK(connect(pair.client, (struct sockaddr *)&address, sizeof address));
  handshake(&pair);
  EQUAL(peer_port(pair.server), local_port(pair.client));
  return pair;
}

CASE(sockets_dial_from_a_port_that_others_use) {
  // Two peers that each listen and dial on one port.
  int first = listening("test"), second = listening("test");
  pair_t there = dial_from(local_port(first), second), back = dial_from(local_port(second), first);
  EQUAL(peer_port(there.server), local_port(first));
  close(first);
  round_trip(&there);
  round_trip(&back);

  // A client has the port first, and a second client and a listener join it.
  pair_t early = dial_from(0, second), late = dial_from(local_port(early.client), second);
  int listener = bound_to(local_port(early.client));
  OK(setsockopt(listener, SOL_QUIC, QUIC_SOCKOPT_ALPN, "test", 4));
  OK(listen(listener, 1));
  close(early.client);
  pair_t incoming = dial_from(0, listener);
  round_trip(&incoming);
  round_trip(&late);
}

CASE(a_listener_can_come_back_at_any_moment_after_its_close) {
  int port = free_port();
  for (int round = 0; round < 20; round++) {
    pair_t pair = {bound_to(port), -1, -1};
    usleep(round % 4 * 3000);
    OK(setsockopt(pair.listener, SOL_QUIC, QUIC_SOCKOPT_ALPN, "test", 4));
    OK(listen(pair.listener, 1));
    pair.client = connected_to(pair.listener);
    handshake(&pair);
    round_trip(&pair);
    close(round % 2 ? pair.listener : pair.server);
    close(round % 2 ? pair.server : pair.listener);
    FAILS(recv(pair.client, &(char){0}, 1, 0), ENOTCONN);
    close(pair.client);
  }
}

CASE(a_connection_lasts_until_its_last_descriptor_closes) {
  pair_t pair = established();
  close(pair.listener);
  int copy = dup(pair.client);
  close(pair.client);
  pair.client = copy;
  round_trip(&pair);
  close(copy);
  char byte;
  FAILS(recv(pair.server, &byte, 1, 0), ENOTCONN);
  CHECK(ready(pair.server, POLLIN | POLLRDHUP, 0) & POLLRDHUP);
}

CASE(a_socket_works_after_exec) {
  pair_t pair = established();
  SEND(pair.client, "through cat", -1, NEW | FIN);
  pid_t child = fork();
  if (child == 0) {
    dup2(pair.server, 0);
    dup2(pair.server, 1);
    execlp("dd", "dd", "count=1", "status=none", NULL);
  }
  EXPECT(pair.client, "through cat", 0, 0);
  reap(child);
}

CASE(a_socket_works_in_a_process_that_was_sent_it) {
  int channel[2];
  OK(socketpair(AF_UNIX, SOCK_STREAM, 0, channel));
  union {
    struct cmsghdr header;
    char room[CMSG_SPACE(sizeof(int))];
  } control = {.header = {CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS}};
  char byte = 0;
  struct msghdr message = {.msg_iov = &(struct iovec){&byte, 1},
                           .msg_iovlen = 1,
                           .msg_control = &control,
                           .msg_controllen = sizeof control};
  pid_t child = fork();
  if (child == 0) {
    int fd;
    EQUAL(recvmsg(channel[1], &message, 0), 1);
    memcpy(&fd, control.room + CMSG_LEN(0), sizeof fd);
    SEND(fd, "passed", -1, NEW | FIN);
    exit(0);
  }
  pair_t pair = established();
  memcpy(control.room + CMSG_LEN(0), &pair.client, sizeof(int));
  EQUAL(sendmsg(channel[0], &message, 0), 1);
  EXPECT(pair.server, "passed", 0, FIN);
  reap(child);
}

static volatile sig_atomic_t pipes;
static void count_pipe(int signal) { pipes += signal == SIGPIPE; }

CASE(shutdown_closes_the_connection) {
  char byte;
  pair_t pair = established();
  SEND(pair.client, "last words", -1, NEW);
  OK(shutdown(pair.client, SHUT_WR));
  signal(SIGPIPE, count_pipe);
  FAILS(send(pair.client, "x", 1, MSG_NOSIGNAL), EPIPE);
  EQUAL(pipes, 0);
  FAILS(write(pair.client, "x", 1), EPIPE);
  EQUAL(pipes, 1);
  CHECK(ready(pair.server, POLLRDHUP, PATIENCE_MS));
  int queued;
  OK(ioctl(pair.server, FIONREAD, &queued));
  EQUAL(queued, 10);
  EXPECT(pair.server, "last words", 0, 0);
  // The stream was cut, and that is no end of file.
  FAILS(read(pair.server, &byte, 1), ENOTCONN);
  SHOWS("MSG_NOSIGNAL");
}

CASE(shutdown_for_reading_still_sends) {
  char byte;
  pair_t pair = established();
  OK(shutdown(pair.client, SHUT_RD));
  FAILS(recv(pair.client, &byte, 1, 0), ENOTCONN);
  SEND(pair.client, "still here", -1, NEW | FIN);
  EXPECT(pair.server, "still here", 0, FIN);
}

CASE(bytes_that_bypass_the_hook_end_the_connection) {
  char byte;
  pair_t pair = established();
  EQUAL(dprintf(pair.client, "stdio"), 5);
  FAILS(recv(pair.client, &byte, 1, 0), ECONNRESET);
  FAILS(recv(pair.server, &byte, 1, 0), ENOTCONN);
}
