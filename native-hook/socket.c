// Telling sockets apart, making and swapping them, and the calls that only look at a socket's state.
#include "socket.h"

#include <fcntl.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>
#include <sys/un.h>

typedef union {
  struct sockaddr any;
  struct sockaddr_un local;
  inet_address_t inet;
} name_t;

// A socket that -q selected is a TCP socket with its protocol in SO_INCOMING_CPU, as a number that is no
// CPU's.
enum { FIRST_MARK = -2 };

int socket_mark(int fd) {
  int value = 0;
  socklen_t length = sizeof value;
  sys(getsockopt, fd, SOL_SOCKET, SO_INCOMING_CPU, &value, &length);
  return value <= FIRST_MARK ? FIRST_MARK - value : -1;
}

static int open_marked(int domain, int type, int protocol) {
  int fd = sys(socket, domain, type, IPPROTO_TCP);
  if (fd >= 0) set_option(fd, SOL_SOCKET, SO_INCOMING_CPU, FIRST_MARK - (protocol ? protocol : IPPROTO_TCP));
  return fd;
}

int hook_socket(hook_front_t *front, int domain, int type, int protocol) {
  const hook_config_t *config = front->config;
  if ((type & ~(SOCK_NONBLOCK | SOCK_CLOEXEC)) != SOCK_STREAM) return HOOK_PASS;
  for (size_t i = 0; i < config->kind_count; i++) {
    if (config->kinds[i].domain == domain && config->kinds[i].protocol == protocol)
      return open_marked(domain, type, protocol);
  }
  return HOOK_PASS;
}

int socket_like(const tag_t *tag) {
  int type = SOCK_STREAM | SOCK_CLOEXEC;
  return tag->marked ? open_marked(tag->family, type, tag->protocol)
                     : sys(socket, tag->family, type, tag->protocol);
}

static socklen_t read_name(int fd, name_t *name) {
  socklen_t length = sizeof *name;
  memset(name, 0, sizeof *name);
  return sys(getsockname, fd, name, &length) < 0 ? 0 : length;
}

bool socket_is_bridged(int fd, tag_t *tag) {
  name_t name;
  return pair_read_tag(&name, read_name(fd, &name), tag);
}

socket_kind_t socket_examine(const hook_config_t *config, int fd, tag_t *tag) {
  name_t name;
  socklen_t length = read_name(fd, &name);
  if (pair_read_tag(&name, length, tag)) return SOCKET_BRIDGED;
  int family = name.any.sa_family;
  if (!config->socket[0] || (family != AF_INET && family != AF_INET6)) return SOCKET_OTHER;
  if (get_option(fd, SOL_SOCKET, SO_TYPE) != SOCK_STREAM) return SOCKET_OTHER;

  *tag = (tag_t){.family = family, .marked = config->kind_count > 0};
  tag->protocol = tag->marked ? socket_mark(fd) : get_option(fd, SOL_SOCKET, SO_PROTOCOL);
  bool selected =
      tag->marked ? tag->protocol >= 0 : tag->protocol == IPPROTO_TCP || tag->protocol == IPPROTO_MPTCP;
  return selected && endpoint_read(&tag->local, family, &name.any, length) ? SOCKET_CANDIDATE : SOCKET_OTHER;
}

int socket_tcp_state(int fd) {
  uint8_t state = TCP_CLOSE;
  socklen_t length = sizeof state;
  sys(getsockopt, fd, IPPROTO_TCP, TCP_INFO, &state, &length);
  return state;
}

bool socket_blocks(int fd) { return !(sys(fcntl, fd, F_GETFL) & O_NONBLOCK); }

int socket_swap(hook_front_t *front, int fd, int replacement) {
  struct f_owner_ex owner = {0};
  if (sys(fcntl, fd, F_GETOWN_EX, &owner) == 0 && owner.pid != 0) {
    sys(fcntl, replacement, F_SETOWN_EX, &owner);
    int signal = sys(fcntl, fd, F_GETSIG);
    sys(fcntl, replacement, F_SETSIG, signal);
  }
  int flags = sys(fcntl, fd, F_GETFL);
  sys(fcntl, replacement, F_SETFL, flags);
  return front->replace(front, fd, replacement);
}

int socket_give_address(const endpoint_t *endpoint, int family, struct sockaddr *address, socklen_t *length) {
  if (!length) return -EFAULT;
  if ((int)*length < 0) return -EINVAL;
  if (!address && *length > 0) return -EFAULT;
  inet_address_t whole;
  socklen_t size = endpoint_write(endpoint, family, &whole);
  if (address) memcpy(address, &whole, size < *length ? size : *length);
  *length = size;
  return 0;
}

void socket_explain(hook_front_t *front, const char *call, int error, const char *cause) {
  char line[MAX_CAUSE + 2 * HOOK_MAX_PATH + 200];
  const char *path = front->config->socket;
  if (cause && cause[0]) {
    snprintf(line, sizeof line, "quicify: %s: %s", call, cause);
  } else if (error == -ENETDOWN) {
    snprintf(line, sizeof line, "quicify: %s: no server answers at %s. Start one: quicify server -u %s", call,
             path, path);
  } else if (error == -EACCES) {
    snprintf(line, sizeof line,
             "quicify: %s: the server at %s is another user's. It must be started with --allow-user, and be "
             "root's or have its socket in a folder of its own user's.",
             call, path);
  } else {
    return;
  }
  (cause && cause[0] && !strcmp(call, "connect") ? front->advise : front->warn)(front, line);
}

int hook_getsockname(hook_front_t *front, int fd, struct sockaddr *address, socklen_t *length) {
  (void)front;
  tag_t tag;
  return socket_is_bridged(fd, &tag) ? socket_give_address(&tag.local, tag.family, address, length)
                                     : HOOK_PASS;
}

int hook_getpeername(hook_front_t *front, int fd, struct sockaddr *address, socklen_t *length) {
  (void)front;
  tag_t tag;
  if (!socket_is_bridged(fd, &tag)) return HOOK_PASS;
  if (tag.role == ROLE_LISTENER || pair_state(fd, &tag) != PAIR_OPEN) return -ENOTCONN;
  return socket_give_address(&tag.remote, tag.family, address, length);
}
