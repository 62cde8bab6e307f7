// Accepting takes the next descriptor off the listener's pair.
#include <fcntl.h>

#include "socket.h"

static const struct timeval RENEWAL_PAUSE = {.tv_usec = 100000};

// The keeper normally holds a listener open while the server is away. This is for when it was killed too: the
// pair then reads as ready for ever, so we slow the program's loop until there is a server again.
static int await_server(hook_front_t *front, int fd, const tag_t *tag) {
  if (listener_renew(front, fd, tag) == 0) return 0;
  OWNED(silent, sys(socket, AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (silent < 0) return silent;
  sys(setsockopt, silent, SOL_SOCKET, SO_RCVTIMEO, &RENEWAL_PAUSE, sizeof RENEWAL_PAUSE);
  int result = front->wait(front, silent);
  if (socket_blocks(fd)) return result == -EAGAIN ? 0 : result;
  // Renewing its epoll registrations brings an edge-triggered program back to try again.
  OWNED(same, sys(fcntl, fd, F_DUPFD_CLOEXEC, 0));
  if (same >= 0) front->replace(front, fd, same);
  return -EAGAIN;
}

static int next_connection(hook_front_t *front, int fd, tag_t *tag, int flags, char *kind) {
  for (;;) {
    // The kernel would drop a descriptor that it cannot install, and the connection with it.
    if (!front->has_room(front)) return -EMFILE;
    int fds[CONTROL_MAX_FDS];
    size_t count;
    int how = MSG_DONTWAIT | (flags & SOCK_CLOEXEC ? MSG_CMSG_CLOEXEC : 0);
    int result = receive_with_fds(fd, kind, 1, fds, &count, how);
    if (result > 0 && *kind != QUEUED_BELL) return count == 1 ? fds[0] : -ECONNABORTED;
    if (result > 0) {
      result = control_ask(front->config, REQUEST_FETCH, (query_t){.id = tag->id}, -1, NULL);
      // A server that has gone since took its connections with it.
      if (result == -ENETDOWN || result == -ENOTCONN) result = 0;
    } else if (result == -EAGAIN) {
      if (socket_blocks(fd)) result = front->wait(front, fd);
    } else if (result == 0 || result == -ECONNRESET) {
      // An outcome says that another process has shut the listener down.
      if (!socket_is_bridged(fd, tag) || (pair_word(fd) & WORD_SHUT_READ) ||
          pair_outcome(fd, &(outcome_t){0}))
        return -EINVAL;
      result = await_server(front, fd, tag);
    }
    if (result < 0) return result;
  }
}

// Unlike getpeername, this also works once the connection has been reset.
static int give_tcp_peer(int fd, int family, struct sockaddr *address, socklen_t *length) {
  inet_address_t name;
  socklen_t size = family == AF_INET ? sizeof name.v4 : sizeof name.v6;
  endpoint_t peer;
  if (sys(getsockopt, fd, SOL_SOCKET, SO_PEERNAME, &name, &size) < 0 ||
      !endpoint_read(&peer, family, &name.any, size))
    return -ECONNABORTED;
  return socket_give_address(&peer, family, address, length);
}

int hook_accept(hook_front_t *front, int fd, struct sockaddr *address, socklen_t *length, int flags) {
  tag_t tag;
  socket_kind_t found = socket_examine(front->config, fd, &tag);
  if (found == SOCKET_OTHER) return HOOK_PASS;
  if (found == SOCKET_CANDIDATE)
    return listener_join(front, fd, &tag) ?: hook_accept(front, fd, address, length, flags);
  if (tag.role != ROLE_LISTENER || (flags & ~(SOCK_NONBLOCK | SOCK_CLOEXEC))) return -EINVAL;
  char kind = 0;
  OWNED(connection, next_connection(front, fd, &tag, flags, &kind));
  if (connection < 0) return connection;

  int result = 0;
  if (kind == QUEUED_TCP) {
    options_pair_to_tcp(fd, connection);
    if (address) result = give_tcp_peer(connection, tag.family, address, length);
  } else {
    // The server put a byte here, so that a connection that is closed unaccepted counts as reset.
    sys(recvfrom, connection, &kind, 1, MSG_DONTWAIT);
    options_pair_to_pair(fd, connection);
    if (!socket_is_bridged(connection, &tag)) return -ECONNABORTED;
    if (address) result = socket_give_address(&tag.remote, tag.family, address, length);
  }
  if (flags & SOCK_NONBLOCK) sys(fcntl, connection, F_SETFL, O_NONBLOCK);
  return result < 0 ? result : disown(&connection);
}
