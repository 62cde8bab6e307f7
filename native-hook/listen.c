// Binding and listening. A listener is a pair on which the server sends one descriptor for each connection.
// The server also gets the TCP socket, which keeps the port, and a UDP socket bound with the program's
// rights.
#include <fcntl.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>
#include <sys/un.h>

#include "socket.h"

enum { PORT_TRIES = 32, TURN_PAUSES = 20000 };
static const struct timespec TURN_PAUSE = {.tv_nsec = 200000};

// Other processes may still hold a TCP socket that one of them has made a listener. These switches, which
// mean nothing to TCP, tell them so, and what the socket was like before.
enum { MARK_CLAIMED = SO_NOFCS, MARK_REUSED_ADDRESS = SO_WIFI_STATUS, MARK_BLOCKED = SO_SELECT_ERR_QUEUE };

static bool has_mark(int tcp, int mark) { return get_option(tcp, SOL_SOCKET, mark) == 1; }

static void restrict_like(int fd, int family, bool v6_only, int device) {
  if (family == AF_INET6) set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, v6_only);
  if (device > 0) set_option(fd, SOL_SOCKET, SO_BINDTOIFINDEX, device);
}

// A UDP socket that takes what `tcp` would, bound to `endpoint`.
static int open_udp(int tcp, int family, const endpoint_t *endpoint) {
  OWNED(udp, sys(socket, family, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (udp < 0) return udp;
  // A port that we choose is free in both families, since a program may want the same one in each.
  restrict_like(udp, family, endpoint->port != 0 && get_option(tcp, IPPROTO_IPV6, IPV6_V6ONLY) == 1,
                get_option(tcp, SOL_SOCKET, SO_BINDTOIFINDEX));
  // The kernel has judged the address already, when the program bound it.
  if (endpoint->port != 0) set_option(udp, IPPROTO_IP, IP_FREEBIND, 1);
  return endpoint_bind(udp, family, endpoint) ?: disown(&udp);
}

// The program may publish its port before it listens, so the port must be free for UDP too.
static int bind_free_port(const hook_config_t *config, int fd, int family, const endpoint_t *wanted) {
  bool reuses_address = get_option(fd, SOL_SOCKET, SO_REUSEADDR) == 1;
  bool reuses_port = get_option(fd, SOL_SOCKET, SO_REUSEPORT) == 1;
  int result = -EADDRINUSE;
  for (int tries = 0; tries < PORT_TRIES && result == -EADDRINUSE; tries++) {
    OWNED(udp, open_udp(fd, family, wanted));
    endpoint_t chosen;
    if (udp < 0 || endpoint_bound(udp, &chosen) < 0 || !hook_selects(config, HOOK_LISTENING, &chosen)) break;
    // A port that we chose must not turn out to be shared.
    if (reuses_address) set_option(fd, SOL_SOCKET, SO_REUSEADDR, 0);
    if (reuses_port) set_option(fd, SOL_SOCKET, SO_REUSEPORT, 0);
    result = endpoint_bind(fd, family, &chosen);
    if (reuses_address) set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    if (reuses_port) set_option(fd, SOL_SOCKET, SO_REUSEPORT, 1);
  }
  return result == 0 ? 0 : HOOK_PASS;
}

int hook_bind(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length) {
  tag_t tag;
  socket_kind_t kind = socket_examine(front->config, fd, &tag);
  if (kind == SOCKET_BRIDGED) return -EINVAL;
  endpoint_t wanted;
  if (kind == SOCKET_OTHER || !endpoint_read(&wanted, tag.family, address, length)) return HOOK_PASS;
  if (wanted.port == 0) {
    if (get_option(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT) == 1) return HOOK_PASS;
    return bind_free_port(front->config, fd, tag.family, &wanted);
  }
  // A close frees its port at once in TCP, whereas the server may not have seen it yet.
  if (hook_selects(front->config, HOOK_LISTENING, &wanted))
    control_ask(front->config, REQUEST_RELEASE, (query_t){.value = wanted.port}, -1, NULL);
  return HOOK_PASS;
}

// Has the kernel judge the listen, and then leaves `tcp` holding the port as firmly as a listener does,
// while it refuses TCP clients.
static int claim_port(int tcp, const setup_t *setup) {
  bool is_servers = (setup->flags & SETUP_HTTP3) || setup->tunnel_port == setup->tag.local.port;
  int result = sys(listen, tcp, is_servers ? SOMAXCONN : setup->tag.backlog);
  if (result < 0 || is_servers || (setup->flags & SETUP_ALSO_TCP)) return result;
  sys(shutdown, tcp, SHUT_RD);
  set_option(tcp, SOL_SOCKET, SO_REUSEADDR, 0);
  // A port that the kernel chose was given back by the shutdown. Any other makes this fail, harmlessly.
  endpoint_bind(tcp, setup->tag.family, &setup->tag.local);
  return 0;
}

static int present(const hook_config_t *config, setup_t *setup, int server_end, int tcp, bool holds_port,
                   char *cause) {
  endpoint_t quic = setup->tag.local;
  quic.port = setup->quic_port;
  OWNED(udp, open_udp(tcp, setup->tag.family, &quic));
  // The server may be the one that has the port, for connections that outlived their listener.
  if (udp < 0 && udp != -EADDRINUSE) return udp;
  int result = holds_port ? claim_port(tcp, setup) : 0;
  if (result < 0) return result;
  OWNED(connection, control_send(config, setup->pid, REQUEST_LISTEN, &(struct iovec){setup, sizeof *setup}, 1,
                                 (int[]){server_end, tcp, udp}, udp < 0 ? 2 : 3));
  if (connection < 0) return connection;
  result = control_receive(connection, &(reply_t){.body = cause, .length = cause ? MAX_CAUSE : 0});
  if (result < 0 || !cause) return result;
  bool lacks_http3 = (setup->flags & SETUP_HTTP3) && !strstr(cause, "h3");
  if (!lacks_http3 && (!setup->tunnel_port || strstr(cause, "tunnel"))) return result;
  sprintf(cause, "the running server is too old for %s. Restart it.",
          lacks_http3 ? "--http3" : "--also-tunnel");
  return -EPROTONOSUPPORT;
}

int listener_restore(const hook_config_t *config, setup_t *setup, int server_end) {
  const tag_t *tag = &setup->tag;
  OWNED(tcp, socket_like(tag));
  if (tcp < 0) return tcp;
  restrict_like(tcp, tag->family, setup->flags & SETUP_V6_ONLY, setup->device);
  set_option(tcp, IPPROTO_IP, IP_FREEBIND, 1);
  set_option(tcp, SOL_SOCKET, SO_REUSEADDR, 1);
  // Workers that shared one listener each come back by themselves.
  set_option(tcp, SOL_SOCKET, SO_REUSEPORT, 1);
  int result = endpoint_bind(tcp, tag->family, &tag->local);
  // A process that shared the first TCP socket may hold the port still.
  bool is_held = result == -EADDRINUSE && (setup->flags & SETUP_RESTORED) && (setup->flags & SETUP_SHARED);
  return result == 0 || is_held ? present(config, setup, server_end, tcp, !is_held, NULL) : result;
}

// Makes a listener's pair, and completes `setup` for it. `fd` is the socket that it replaces.
static int open_listener(hook_front_t *front, int fd, setup_t *setup, int *pair, int *server_end) {
  const hook_config_t *config = front->config;
  tag_t *tag = &setup->tag;
  tag->role = ROLE_LISTENER;
  tag->bound_address = tag->bound_port = true;
  setup->pid = front->pid;
  setup->flags |= SETUP_FETCHES;
  setup->quic_port = hook_quic_port(config, tag->local.port);
  strcpy(setup->alpn, config->alpn);
  if (config->also_tcp) setup->flags |= SETUP_ALSO_TCP;
  if (config->also_tunnel) setup->tunnel_port = hook_tunnel_port(config, tag->local.port);
  if (hook_serves_http3(config, &tag->local)) setup->flags |= SETUP_HTTP3;
  if (options_abortive(fd)) setup->flags |= SETUP_ABORTIVE;
  int result = pair_open(pair, server_end);
  if (result < 0) return result;
  // A listener is never writable, and nor is a socket with a quarter of its smallest buffer unread.
  static const char BALLAST[2048];
  set_option(*pair, SOL_SOCKET, SO_SNDBUF, 0);
  sys(sendto, *pair, BALLAST, sizeof BALLAST, MSG_DONTWAIT | MSG_NOSIGNAL);
  return pair_set_tag(*pair, tag);
}

int listener_renew(hook_front_t *front, int fd, const tag_t *tag) {
  setup_t setup = {.tag = *tag};
  int v6_only = 0;
  if (tag->family == AF_INET6)
    hook_getsockopt(front, fd, IPPROTO_IPV6, IPV6_V6ONLY, &v6_only, &(socklen_t){4});
  if (v6_only) setup.flags |= SETUP_V6_ONLY;
  OWNED(pair, -1);
  OWNED(server_end, -1);
  int result = control_ask(front->config, REQUEST_RELEASE, (query_t){.value = tag->local.port}, -1, NULL);
  if (result == 0) result = open_listener(front, fd, &setup, &pair, &server_end);
  if (result == 0) result = listener_restore(front->config, &setup, server_end);
  if (result < 0) return result;
  options_pair_to_pair(fd, pair);
  return socket_swap(front, fd, pair);
}

// A listen takes several steps, so those on one port go one at a time. The turn is an abstract name, which
// ends with its holder. Anyone may take the name, hence the limit.
static int take_turn(uint16_t port) {
  OWNED(turn, sys(socket, AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (turn < 0) return turn;
  struct sockaddr_un name = {.sun_family = AF_UNIX};
  size_t length =
      offsetof(struct sockaddr_un, sun_path) + 1 + sprintf(name.sun_path + 1, "quicify-listen/%u", port);
  for (int pauses = 0; sys(bind, turn, &name, length) == -EADDRINUSE && pauses < TURN_PAUSES; pauses++)
    sys(nanosleep, &TURN_PAUSE);
  return disown(&turn);
}

// For a socket that was listening before the hook saw it, as one from systemd.
static int judge_inherited(hook_front_t *front, const tag_t *tag) {
  if (front->config->also_tcp || hook_takes_port(front->config, &tag->local)) return 0;
  bool strict = front->config->strict;
  const char *reason = strict ? "was given a TCP listener, which --strict keeps it from using."
                              : "was given a TCP listener, whose TCP clients stay plain TCP.";
  front->report(front, (escape_t){"inherited", NULL, reason, INHERITED_FIX});
  return strict ? -EACCES : 0;
}

static int listen_in_turn(hook_front_t *front, int fd, const tag_t *tag) {
  int state = socket_tcp_state(fd), result;
  bool claimed = has_mark(fd, MARK_CLAIMED);
  if (state == TCP_LISTEN && !claimed && (result = judge_inherited(front, tag)) < 0) return result;
  // An inherited listener is not ours to close to TCP clients.
  bool stays_open = state == TCP_LISTEN && !hook_takes_port(front->config, &tag->local);
  setup_t setup = {.tag = *tag, .flags = stays_open ? SETUP_ALSO_TCP : 0};
  if (claimed || !front->made_here(front, fd)) setup.flags |= SETUP_SHARED;
  if (get_option(fd, IPPROTO_IPV6, IPV6_V6ONLY) == 1) setup.flags |= SETUP_V6_ONLY;
  setup.device = get_option(fd, SOL_SOCKET, SO_BINDTOIFINDEX);
  OWNED(pair, -1);
  OWNED(server_end, -1);
  if ((result = open_listener(front, fd, &setup, &pair, &server_end)) < 0) return result;
  if (has_mark(fd, MARK_REUSED_ADDRESS)) set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
  options_tcp_to_pair(fd, pair);

  // The server makes a TCP socket that takes clients non-blocking, which must not carry over to the pair.
  int flags = sys(fcntl, fd, F_GETFL);
  if (state == TCP_LISTEN && has_mark(fd, MARK_BLOCKED)) flags &= ~O_NONBLOCK;
  set_option(fd, SOL_SOCKET, MARK_BLOCKED, !(flags & O_NONBLOCK));
  set_option(fd, SOL_SOCKET, MARK_REUSED_ADDRESS, get_option(fd, SOL_SOCKET, SO_REUSEADDR));
  set_option(fd, SOL_SOCKET, MARK_CLAIMED, 1);
  char cause[MAX_CAUSE + 1] = "";
  result = present(front->config, &setup, server_end, fd, true, cause);
  if (result == 0) result = socket_swap(front, fd, pair);
  if (result == 0) return sys(fcntl, pair, F_SETFL, flags);

  if (state != socket_tcp_state(fd)) sys(shutdown, fd, SHUT_RD);
  if (!claimed) {
    set_option(fd, SOL_SOCKET, MARK_CLAIMED, 0);
    set_option(fd, SOL_SOCKET, MARK_REUSED_ADDRESS, 0);
    options_pair_to_tcp(pair, fd);
  }
  socket_explain(front, "listen", result, cause);
  return result;
}

static int listen_candidate(hook_front_t *front, int fd, tag_t *tag, int backlog) {
  int state = socket_tcp_state(fd);
  if (state != TCP_CLOSE && state != TCP_LISTEN) return HOOK_PASS;
  // A socket that gave its port back still shows the number, so only a bind can tell whether it has one.
  endpoint_t any_port = tag->local;
  any_port.port = 0;
  if (!has_mark(fd, MARK_CLAIMED) &&
      (tag->local.port != 0 || bind_free_port(front->config, fd, tag->family, &any_port) != 0)) {
    set_option(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, 0);
    endpoint_bind(fd, tag->family, &any_port);
  }
  tag_t other;
  int result = endpoint_bound(fd, &tag->local);
  // Another thread may have made it a listener meanwhile.
  if (result < 0) return socket_is_bridged(fd, &other) ? 0 : result;
  if (!hook_selects(front->config, HOOK_LISTENING, &tag->local)) {
    if (hook_serves_http3(front->config, &tag->local))
      front->report(front, (escape_t){"left-out", NULL,
                                      "listens at an address that --only or --except leaves out, so --http3 "
                                      "does not apply and it stays plain TCP.",
                                      "Change those rules, or the address."});
    return HOOK_PASS;
  }
  if (tag->local.port == 0) return -EADDRINUSE;
  tag->backlog = backlog;
  OWNED(turn, take_turn(tag->local.port));
  return turn < 0 ? turn : socket_is_bridged(fd, &other) ? 0 : listen_in_turn(front, fd, tag);
}

int listener_join(hook_front_t *front, int fd, tag_t *tag) {
  if (!hook_selects(front->config, HOOK_LISTENING, &tag->local)) return HOOK_PASS;
  if (has_mark(fd, MARK_CLAIMED)) return listen_candidate(front, fd, tag, BACKLOG_AS_IT_IS);
  if (socket_tcp_state(fd) != TCP_LISTEN) return HOOK_PASS;
  if (front->config->also_tunnel || hook_serves_http3(front->config, &tag->local))
    return listen_candidate(front, fd, tag, BACKLOG_AS_IT_IS);
  return judge_inherited(front, tag) ?: HOOK_PASS;
}

int hook_listen(hook_front_t *front, int fd, int backlog) {
  tag_t tag;
  socket_kind_t kind = socket_examine(front->config, fd, &tag);
  if (kind == SOCKET_OTHER) return HOOK_PASS;
  if (kind == SOCKET_CANDIDATE) return listen_candidate(front, fd, &tag, backlog);
  if (tag.role != ROLE_LISTENER) return -EINVAL;
  if (pair_word(fd) & WORD_SHUT_READ)
    return socket_revert(front, fd, &tag) ?: hook_listen(front, fd, backlog);
  control_ask(front->config, REQUEST_BACKLOG, (query_t){.id = tag.id, .value = backlog}, -1, NULL);
  return 0;
}

int listener_stop(hook_front_t *front, int fd, const tag_t *tag) {
  uint64_t word = pair_word(fd);
  if (word & WORD_SHUT_READ) return -ENOTCONN;
  pair_set_word(fd, word | WORD_SHUT_READ);
  // Unlike a close, this ends the listener for every process.
  control_ask(front->config, REQUEST_SHUTDOWN, (query_t){.id = tag->id}, -1, NULL);
  sys(shutdown, fd, SHUT_RDWR);
  // Reading with no room for descriptors closes them, which resets the connections that were queued.
  char queued;
  while (sys(recvfrom, fd, &queued, 1, MSG_DONTWAIT) > 0) continue;
  return 0;
}
