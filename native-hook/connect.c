// Connecting. The pair takes the socket's place at once, held unwritable by ballast. The server drains the
// ballast when the peer accepts, or else names its end with the error and closes it.
#include <fcntl.h>
#include <netinet/tcp.h>
#include <string.h>

#include "socket.h"

// Asks the kernel which source it would use, and whether there is a route. Connecting UDP sends nothing.
static int find_route(const hook_config_t *config, int fd, tag_t *tag) {
  if (tag->family == AF_INET6 && ip_is_v4(&tag->remote.ip) && get_option(fd, IPPROTO_IPV6, IPV6_V6ONLY) == 1)
    return -ENETUNREACH;
  const uint8_t *ip = tag->remote.ip.bytes;
  if (ip_is_v4(&tag->remote.ip) ? ip[12] >> 4 == 0xe : ip[0] == 0xff) return -ENETUNREACH;

  OWNED(probe, sys(socket, tag->family, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (probe < 0) return probe;
  if (tag->family == AF_INET6) set_option(probe, IPPROTO_IPV6, IPV6_V6ONLY, 0);
  int device = get_option(fd, SOL_SOCKET, SO_BINDTOIFINDEX);
  if (device > 0) set_option(probe, SOL_SOCKET, SO_BINDTOIFINDEX, device);
  endpoint_t source = tag->local, target = tag->remote;
  source.port = 0;
  // A UDP socket with no peer port does not count as connected.
  target.port = 9;
  int result = tag->bound_address ? endpoint_bind(probe, tag->family, &source) : 0;
  inet_address_t address;
  socklen_t length = endpoint_write(&target, tag->family, &address);
  if (result == 0) result = sys(connect, probe, &address, length);
  // A proxy may have the route that this host lacks.
  if (config->proxy[0] && (result == -ENETUNREACH || result == -EHOSTUNREACH)) return 0;
  // UDP gives EACCES for a broadcast address.
  if (result < 0) return result == -EACCES ? -ENETUNREACH : result;

  // The wildcard address stands for this host.
  sys(getpeername, probe, &address, &length);
  endpoint_read(&target, tag->family, &address.any, length);
  tag->remote.ip = target.ip;
  result = endpoint_bound(probe, &source);
  source.port = tag->local.port;
  tag->local = source;
  return result;
}

static int take_port(int fd, tag_t *tag) {
  endpoint_t bound = tag->bound_address ? tag->local : (endpoint_t){0};
  if (tag->bound_address) set_option(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, 0);
  bound.port = 0;
  int result = endpoint_bind(fd, tag->family, &bound);
  if (result == 0) result = endpoint_bound(fd, &bound);
  tag->local.port = bound.port;
  return result == -EADDRINUSE ? -EADDRNOTAVAIL : result;
}

// Leaves a kernel socket as a failed connect would: unconnected, and without the port that it was lent. The
// kernel takes such a port back only from a socket that has been in use, if just as a listener.
static void return_port(int fd, const tag_t *tag) {
  sys(connect, fd, &((struct sockaddr){.sa_family = AF_UNSPEC}), sizeof(struct sockaddr));
  if (!tag->bound_port && sys(listen, fd, 0) == 0) sys(shutdown, fd, SHUT_RD);
}

// Returns the outcome that the server sends on `connection`, or `timed_out` or -EINTR if there is none yet.
// A failure brings the program's TCP socket back in `original`.
static int await_outcome(hook_front_t *front, int fd, int connection, int timed_out, int *original) {
  struct timeval limit = {0};
  socklen_t length = sizeof limit;
  sys(getsockopt, fd, SOL_SOCKET, SO_SNDTIMEO, &limit, &length);
  if (limit.tv_sec || limit.tv_usec) sys(setsockopt, connection, SOL_SOCKET, SO_RCVTIMEO, &limit, length);
  int result = front->wait(front, connection);
  if (result < 0) return result == -EAGAIN ? timed_out : result;

  char cause[MAX_CAUSE + 1] = "";
  reply_t reply = {.body = cause, .length = MAX_CAUSE};
  result = control_receive(connection, &reply);
  if (reply.fd_count > 0) *original = reply.fds[0];
  if (result == 0)
    pair_set_word(fd, pair_word(fd) | WORD_CONNECT_REPORTED);
  else
    socket_explain(front, "connect", result, cause);
  return result;
}

// Returns the control connection, and the program's end of the new pair in `pair`.
static int request_connection(hook_front_t *front, int fd, setup_t *setup, int *pair) {
  const hook_config_t *config = front->config;
  OWNED(server_end, -1);
  int result = pair_open(pair, &server_end);
  if (result == 0) result = pair_load_ballast(*pair, &setup->tag);
  if (result < 0) return result;
  setup->ballast_bytes = result;
  if ((result = pair_set_tag(*pair, &setup->tag)) < 0) return result;
  options_tcp_to_pair(fd, *pair);

  if (options_abortive(fd)) setup->flags |= SETUP_ABORTIVE;
  if (config->fallback) setup->flags |= SETUP_FALLBACK;
  if (config->fast_open) setup->flags |= SETUP_FAST_OPEN;
  setup->quic_port = hook_quic_port(config, setup->tag.remote.port);
  strcpy(setup->alpn, config->alpn);
  strcpy(setup->server_name, config->server_name);
  if (config->fallback_tunnel) setup->tunnel_port = hook_tunnel_port(config, setup->tag.remote.port);
  struct iovec body[] = {{setup, sizeof *setup}, {(char *)config->proxy, strlen(config->proxy) + 1}};
  return control_send(config, front->pid, REQUEST_CONNECT, body, setup->tunnel_port ? 2 : 1,
                      (int[]){server_end, fd}, 2);
}

static int connect_candidate(hook_front_t *front, int fd, const tag_t *candidate) {
  int status_flags = sys(fcntl, fd, F_GETFL);
  bool blocking = !(status_flags & O_NONBLOCK);
  setup_t setup = {.tag = *candidate, .flags = blocking ? SETUP_AWAIT : 0};
  tag_t *tag = &setup.tag;
  tag->role = ROLE_CLIENT;
  tag->bound_address = !ip_is_wildcard(&tag->local.ip);
  // A socket that gave its port back still shows the number, but can be bound again.
  bool had_port = tag->local.port != 0;
  int result = find_route(front->config, fd, tag);
  if (result < 0) return result;
  uint16_t shown_port = tag->local.port;
  result = take_port(fd, tag);
  if (result == -EINVAL && had_port) {
    tag->bound_port = true;
    tag->local.port = shown_port;
  } else if (result < 0) {
    return result;
  }

  OWNED(pair, -1);
  OWNED(connection, request_connection(front, fd, &setup, &pair));
  if (connection < 0) {
    socket_explain(front, "connect", connection, NULL);
    return_port(fd, tag);
    return connection;
  }
  if ((result = socket_swap(front, fd, pair)) < 0) return result;
  if (!blocking) return -EINPROGRESS;
  // A server that falls back makes the TCP socket non-blocking, and may have done so before the swap.
  if (front->config->fallback) sys(fcntl, pair, F_SETFL, status_flags);

  // Another thread may close the program's descriptor meanwhile, so this looks at our own.
  OWNED(original, -1);
  result = await_outcome(front, pair, connection, -EINPROGRESS, &original);
  tag_t current;
  bool failed = result < 0 && result != -EINPROGRESS && result != -EINTR;
  if (failed && socket_is_bridged(fd, &current) && current.id == tag->id) {
    if (original < 0) {
      socket_revert(front, fd, tag);
    } else {
      return_port(original, tag);
      socket_swap(front, fd, original);
    }
  }
  return result;
}

static int report_failure(hook_front_t *front, int fd, const tag_t *tag) {
  int error = pair_take_error(fd, MET_BY_ASKING);
  socket_revert(front, fd, tag);
  return error ? -error : -ECONNABORTED;
}

static int connect_again(hook_front_t *front, int fd, const tag_t *tag) {
  uint64_t word = pair_word(fd);
  if (tag->role != ROLE_CLIENT || (word & WORD_CONNECT_REPORTED)) return -EISCONN;
  pair_state_t state = pair_state(fd, tag);
  if (state == PAIR_CONNECTING) {
    if (!socket_blocks(fd)) return -EALREADY;
    query_t query = {.id = tag->id};
    OWNED(connection, control_send(front->config, front->pid, REQUEST_AWAIT,
                                   &(struct iovec){&query, sizeof query}, 1, NULL, 0));
    OWNED(original, -1);
    int result = connection < 0 ? connection : await_outcome(front, fd, connection, -EALREADY, &original);
    if (result == 0 || result == -EALREADY || result == -EINTR) return result;
    state = pair_state(fd, tag);
    if (state == PAIR_CONNECTING) return result;
  }
  if (state == PAIR_NEVER_CONNECTED) return report_failure(front, fd, tag);
  pair_set_word(fd, word | WORD_CONNECT_REPORTED);
  return 0;
}

static int disconnect(hook_front_t *front, int fd, const tag_t *tag) {
  query_t abortive = {.id = tag->id, .value = true};
  int result = tag->role == ROLE_LISTENER ? 0 : socket_tell(front, fd, REQUEST_ABORTIVE, abortive);
  return result ?: socket_revert(front, fd, tag);
}

int hook_connect(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length) {
  tag_t tag;
  switch (socket_examine(front->config, fd, &tag)) {
    case SOCKET_BRIDGED:
      if (!address && length > 0) return -EFAULT;
      if (length < sizeof(sa_family_t) || length > sizeof(struct sockaddr_storage)) return -EINVAL;
      if (address->sa_family == AF_UNSPEC) return disconnect(front, fd, &tag);
      if (tag.role != ROLE_LISTENER || !(pair_word(fd) & WORD_SHUT_READ))
        return connect_again(front, fd, &tag);
      return socket_revert(front, fd, &tag) ?: hook_connect(front, fd, address, length);
    case SOCKET_CANDIDATE:
      if (!endpoint_read(&tag.remote, tag.family, address, length)) return HOOK_PASS;
      if (!hook_selects(front->config, HOOK_CONNECTING, &tag.remote)) return HOOK_PASS;
      return socket_tcp_state(fd) == TCP_CLOSE ? connect_candidate(front, fd, &tag) : HOOK_PASS;
    default:
      return HOOK_PASS;
  }
}

int hook_prepare_send(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length,
                      int flags) {
  tag_t tag;
  if (!(flags & MSG_FASTOPEN)) return socket_is_bridged(fd, &tag) ? 0 : HOOK_PASS;
  // As TCP does without a cookie, a socket that may not block only starts to connect, and takes no data.
  return hook_connect(front, fd, address, length);
}
