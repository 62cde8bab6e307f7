// Requests about one connection. Its server is the usual one, or else one that is draining.
#include <poll.h>

#include "socket.h"

static bool is_elsewhere(int result) {
  return result == -ENETDOWN || result == -ENOTCONN || result == -EACCES;
}

// No server has the connection any more, or its server is of a release that does not know the request.
static bool is_moot(int result) { return is_elsewhere(result) || result == -EPROTO; }

static bool has_hung_up(int fd) {
  struct pollfd probe = {.fd = fd};
  sys(ppoll, &probe, 1, &(struct timespec){0});
  return probe.revents & POLLHUP;
}

int socket_ask(hook_front_t *front, int fd, request_type_t type, query_t query, int spare, reply_t *reply) {
  reply_t asked = reply ? *reply : (reply_t){0}, answer;
  int result = -ENETDOWN;
  for (int door = 0; door < CONTROL_DOORS && is_elsewhere(result); door++) {
    if (door == 1 && result == -ENOTCONN && has_hung_up(fd)) break;
    OWNED(connection, control_send_query(front->config, door, type, query, spare));
    answer = asked;
    result = connection < 0 ? connection : control_receive(connection, &answer);
  }
  if (reply) *reply = answer;
  return result;
}

int socket_tell(hook_front_t *front, int fd, request_type_t type, query_t query) {
  int result = socket_ask(front, fd, type, query, -1, NULL);
  return is_moot(result) ? 0 : result;
}

int socket_mention(hook_front_t *front, int fd, request_type_t type, query_t query) {
  OWNED(connection, control_send_query(front->config, 0, type, query, -1));
  if (connection >= 0) return 0;
  return is_elsewhere(connection) ? socket_tell(front, fd, type, query) : connection;
}

void socket_await(hook_front_t *front, request_type_t type, query_t query, int seconds) {
  // One scope around all the tries spares each the cost of opening its own.
  OWNED(nothing, -1);
  struct timeval limit = {.tv_sec = seconds};
  int result = -ENETDOWN;
  for (int door = 0; door < CONTROL_DOORS && is_elsewhere(result); door++) {
    OWNED(connection, control_send_query(front->config, door, type, query, -1));
    if ((result = connection) < 0) continue;
    sys(setsockopt, connection, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
    result = front->wait(front, connection) ?: control_receive(connection, &(reply_t){0});
  }
}
