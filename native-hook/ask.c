// Requests about one connection.
#include "socket.h"

// The server is gone, has forgotten the connection, or is of a release that does not know the request.
static bool is_moot(int result) { return result == -ENETDOWN || result == -ENOTCONN || result == -EPROTO; }

static int send_query(const hook_config_t *config, request_type_t type, query_t query) {
  return control_send(config, 0, type, &(struct iovec){&query, sizeof query}, 1, NULL, 0);
}

int socket_ask(hook_front_t *front, int fd, request_type_t type, query_t query, int spare, reply_t *reply) {
  (void)fd;
  return control_ask(front->config, type, query, spare, reply);
}

int socket_tell(hook_front_t *front, int fd, request_type_t type, query_t query) {
  int result = socket_ask(front, fd, type, query, -1, NULL);
  return is_moot(result) ? 0 : result;
}

int socket_mention(hook_front_t *front, request_type_t type, query_t query) {
  OWNED(connection, send_query(front->config, type, query));
  return connection >= 0 || is_moot(connection) ? 0 : connection;
}

void socket_await(hook_front_t *front, request_type_t type, query_t query, int seconds) {
  OWNED(connection, send_query(front->config, type, query));
  if (connection < 0) return;
  sys(setsockopt, connection, SOL_SOCKET, SO_RCVTIMEO, &((struct timeval){.tv_sec = seconds}),
      sizeof(struct timeval));
  front->wait(front, connection);
}
