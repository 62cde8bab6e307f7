// Connecting. The pair takes the socket's place at once, held unwritable by ballast. The server drains the
// ballast when the peer accepts, or else names its end with the error and closes it.
//
// Ballast is a sixth of a connection's cost on a short path. So where the last blocking connect had a prompt
// answer, the next first waits for a moment without it, while the program still has its TCP socket.
// That socket looks unconnected, so this is only for a program with no other thread to look at it.
#include <fcntl.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <string.h>

#include "socket.h"

enum { PROMPT_NANOSECONDS = 2000000 };
static bool answers_are_prompt;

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

static struct timeval send_limit(int fd) {
  struct timeval limit = {0};
  sys(getsockopt, fd, SOL_SOCKET, SO_SNDTIMEO, &limit, &(socklen_t){sizeof limit});
  return limit;
}

static bool has_limit(struct timeval limit) { return limit.tv_sec || limit.tv_usec; }

// Returns the outcome that the server sends on `connection`, or `timed_out` or -EINTR if there is none yet.
// A failure brings the program's TCP socket back in `original`.
static int await_outcome(hook_front_t *front, int fd, int connection, int timed_out, int *original) {
  int64_t start = nanoseconds();
  answers_are_prompt = false;
  struct timeval limit = send_limit(fd);
  if (has_limit(limit)) sys(setsockopt, connection, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
  int result = front->wait(front, connection);
  if (result < 0) return result == -EAGAIN ? timed_out : result;

  char cause[MAX_CAUSE + 1] = "";
  reply_t reply = {.body = cause, .length = MAX_CAUSE};
  result = control_receive(connection, &reply);
  if (reply.fd_count > 0) *original = reply.fds[0];
  answers_are_prompt =
      result == 0 && cause[0] == KNOWS_PROMPT && nanoseconds() - start < PROMPT_NANOSECONDS / 2;
  if (result == 0)
    pair_set_word(fd, pair_word(fd) | WORD_CONNECT_REPORTED);
  else
    socket_explain(front, "connect", result, cause);
  return result;
}

// Returns the control connection, and the program's end of the new pair in `pair`.
static int request_connection(hook_front_t *front, int fd, request_type_t type, setup_t *setup, int *pair) {
  const hook_config_t *config = front->config;
  OWNED(server_end, -1);
  int result = pair_open(pair, &server_end);
  if (result < 0) return result;
  // The server needs one byte to hold.
  result = type == REQUEST_CONNECT ? pair_load_ballast(*pair, &setup->tag)
                                   : sys(sendto, *pair, "", 1, MSG_NOSIGNAL);
  if (result < 0) return result;
  setup->ballast_bytes = result;
  if ((result = pair_finish_tag(&setup->tag)) < 0) return result;
  if (type == REQUEST_CONNECT && (result = pair_name(*pair, &setup->tag)) < 0) return result;

  // A server that falls back may change the TCP socket's options.
  if (type == REQUEST_CONNECT) options_tcp_to_pair(fd, *pair);
  if (options_abortive(fd)) setup->flags |= SETUP_ABORTIVE;
  if (config->fallback) setup->flags |= SETUP_FALLBACK;
  if (config->fast_open) setup->flags |= SETUP_FAST_OPEN;
  setup->quic_port = hook_quic_port(config, setup->tag.remote.port);
  strcpy(setup->alpn, config->alpn);
  strcpy(setup->server_name, config->server_name);
  if (config->fallback_tunnel) setup->tunnel_port = hook_tunnel_port(config, setup->tag.remote.port);
  struct iovec body[] = {{setup, sizeof *setup}, {(char *)config->proxy, strlen(config->proxy) + 1}};
  return control_send(config, front->pid, type, body, setup->tunnel_port ? 2 : 1, (int[]){server_end, fd}, 2);
}

static bool is_readable(int fd, long nanoseconds) {
  struct pollfd probe = {.fd = fd, .events = POLLIN};
  return sys(ppoll, &probe, 1, &(struct timespec){.tv_nsec = nanoseconds}) > 0;
}

// Returns the outcome, or -EINPROGRESS if the server has none yet, and will now keep it for a REQUEST_AWAIT.
static int take_prompt_outcome(hook_front_t *front, int connection) {
  if (!is_readable(connection, PROMPT_NANOSECONDS)) {
    // Either the reply is there by now, or the server will fail to send it.
    sys(shutdown, connection, SHUT_RD);
    if (sys(recvfrom, connection, &(char){0}, 1, MSG_PEEK | MSG_DONTWAIT) != 1) return -EINPROGRESS;
  }
  char cause[MAX_CAUSE + 1] = "";
  reply_t reply = {.body = cause, .length = MAX_CAUSE};
  int result = control_receive(connection, &reply);

  if (result < 0 && result != -EPROTO) socket_explain(front, "connect", result, cause);
  return result;
}

// Turns a prompt connect into a usual one. Returns the control connection on which its outcome will come.
static int await_with_ballast(hook_front_t *front, tag_t *tag, int pair) {
  int bytes = pair_load_ballast(pair, tag);
  if (bytes < 0) return bytes == -EPIPE || bytes == -ECONNRESET ? -ENETDOWN : bytes;
  // Loading has resized the buffer.
  uint64_t word = pair_word(pair);
  if (word & WORD_SMALL_SEND) pair_fit_buffer(pair, word);
  query_t query = {.id = tag->id, .value = bytes};
  return pair_name(pair, tag) ?: control_send_query(front->config, 0, REQUEST_AWAIT, query, -1);
}

// Returns the outcome, or -EINPROGRESS with what `request_connection` gives, or -EPROTO if the server cannot
// do this.
static int connect_promptly(hook_front_t *front, int fd, setup_t *setup, int *pair, int *connection) {
  if ((*connection = request_connection(front, fd, REQUEST_CONNECT_PROMPTLY, setup, pair)) < 0) {
    socket_explain(front, "connect", *connection, NULL);
    return *connection;
  }
  options_tcp_to_pair(fd, *pair);
  int result = take_prompt_outcome(front, *connection);
  if (result == 0) {
    pair_set_word(*pair, pair_word(*pair) | WORD_CONNECT_REPORTED);
    result = pair_name(*pair, &setup->tag);
  } else if (result == -EINPROGRESS) {
    close_owned(&(int){disown(connection)});
    if ((*connection = await_with_ballast(front, &setup->tag, *pair)) < 0) result = *connection;
  }
  return result;
}

static int connect_candidate(hook_front_t *front, int fd, const tag_t *candidate) {
  OWNED(pair, -1);
  int status_flags = sys(fcntl, fd, F_GETFL);
  bool blocking = !(status_flags & O_NONBLOCK);
  setup_t setup = {.tag = *candidate, .flags = blocking ? SETUP_AWAIT : 0};
  tag_t *tag = &setup.tag;
  tag->role = ROLE_CLIENT;
  tag->bound_address = !ip_is_wildcard(&tag->local.ip);
  // A socket that gave its port back still shows the number, but can be bound again.
  bool had_port = tag->local.port != 0;
  int result = route_find(front->config, fd, tag);
  if (result < 0) return result;
  uint16_t shown_port = tag->local.port;
  result = take_port(fd, tag);
  if (result == -EINVAL && had_port) {
    tag->bound_port = true;
    tag->local.port = shown_port;
  } else if (result < 0) {
    return result;
  }

  OWNED(connection, -1);
  bool prompt =
      blocking && answers_are_prompt && !front->config->fallback && front->is_alone && front->is_alone(front);
  if (prompt) {
    result = connect_promptly(front, fd, &setup, &pair, &connection);
    if (result == 0) return socket_swap(front, fd, pair);
    answers_are_prompt = result != -EINPROGRESS && result != -EPROTO;
    prompt = result != -EPROTO;
    if (!prompt) close_owned(&(int){disown(&pair)}), close_owned(&(int){disown(&connection)});
  }
  if (!prompt) {
    connection = request_connection(front, fd, REQUEST_CONNECT, &setup, &pair);
    result = connection < 0 ? connection : -EINPROGRESS;
    socket_explain(front, "connect", result, NULL);
  }
  if (result != -EINPROGRESS) {
    return_port(fd, tag);
    return result;
  }
  if ((result = socket_swap(front, fd, pair)) < 0) return result;
  if (prompt && front->is_interrupted(front, has_limit(send_limit(pair)))) return -EINTR;
  if (!blocking) return -EINPROGRESS;
  // A server that falls back makes the TCP socket non-blocking, and may have done so before the swap.
  if (front->config->fallback) sys(fcntl, pair, F_SETFL, status_flags);

  // Another thread may close the program's descriptor meanwhile, so this looks at our own.
  OWNED(original, -1);
  result = await_outcome(front, pair, connection, -EINPROGRESS, &original);
  // The server had turned the prompt request down, or has gone since.
  if (result == -ENOTCONN) result = pair_outcome(pair, &(outcome_t){0}) ? -pair_reset_error(pair) : -ENETDOWN;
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
      if (socket_tcp_state(fd) != TCP_CLOSE) return HOOK_PASS;
      int result = connect_candidate(front, fd, &tag);
      if (result == 0 || result == -EINPROGRESS) front->advise(front, NULL);
      return result;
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
