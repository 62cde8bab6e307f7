// The TCP sockets that carry tunnels. No call here blocks.
#include <fcntl.h>
#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include "addon.h"

// An address as src/net/route-words.ts lays it out.
typedef struct {
  struct in6_addr host;
  int32_t port, zone;
} address_t;

static int set(int fd, int level, int name, int value) {
  return setsockopt(fd, level, name, &value, sizeof value);
}

// (fd) -> another descriptor of the socket.
EXPORT(tunnelCopy) {
  int fd = int_argument(call, 0);
  return call->ok ? system_result(call, fcntl(fd, F_DUPFD_CLOEXEC, 0)) : NULL;
}

// (fd, peer, words) gives the socket's own address, or its peer's.
EXPORT(tunnelAddress) {
  int fd = int_argument(call, 0), peer = int_argument(call, 1);
  size_t count;
  address_t *address = array_argument(call, 2, napi_int32_array, &count);
  if (!require(call, 4 * count >= sizeof *address, "there is no room for an address")) return NULL;
  union {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
  } name;
  socklen_t length = sizeof name;
  if ((peer ? getpeername(fd, &name.any, &length) : getsockname(fd, &name.any, &length)) < 0)
    return system_result(call, -1);
  *address = name.any.sa_family == AF_INET
                 ? (address_t){{.s6_addr32 = {0, 0, htonl(0xffff), name.v4.sin_addr.s_addr}},
                               ntohs(name.v4.sin_port),
                               0}
                 : (address_t){name.v6.sin6_addr, ntohs(name.v6.sin6_port), (int32_t)name.v6.sin6_scope_id};
  return number_result(call, 0);
}

// (fd) also undoes what an accepted socket has inherited from a program's listener.
EXPORT(tunnelPrepare) {
  int fd = int_argument(call, 0);
  if (!call->ok) return NULL;
  set(fd, IPPROTO_TCP, TCP_CORK, 0);
  set(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, 0);
  set(fd, SOL_SOCKET, SO_KEEPALIVE, 0);
  set(fd, SOL_SOCKET, SO_RCVLOWAT, 1);
  // The port's next listener must not find us in its way.
  set(fd, SOL_SOCKET, SO_REUSEADDR, 1);
  setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){0}, sizeof(struct linger));
  return system_result(call, set(fd, IPPROTO_TCP, TCP_NODELAY, 1));
}

// (fd) makes the close a reset, which drops what is queued and leaves no TIME_WAIT.
EXPORT(tunnelResetOnClose) {
  int fd = int_argument(call, 0);
  struct linger none = {.l_onoff = 1};
  return call->ok ? system_result(call, setsockopt(fd, SOL_SOCKET, SO_LINGER, &none, sizeof none)) : NULL;
}

// (fd, bytes) limits what may wait unsent. The socket counts as writable below half of that.
EXPORT(tunnelLimitQueue) {
  int fd = int_argument(call, 0), bytes = int_argument(call, 1);
  return call->ok ? system_result(call, set(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, bytes)) : NULL;
}

// (fd) -> how many bytes wait unsent.
EXPORT(tunnelQueued) {
  int fd = int_argument(call, 0), bytes = 0;
  return call->ok ? system_result(call, ioctl(fd, SIOCOUTQNSD, &bytes) < 0 ? -1 : bytes) : NULL;
}

// (fd) -> TCP's round trip, in microseconds.
EXPORT(tunnelRtt) {
  int fd = int_argument(call, 0);
  struct tcp_info info = {0};
  if (call->ok) getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info});
  return call->ok ? number_result(call, info.tcpi_rtt) : NULL;
}

static bytes_t span_arguments(call_t *call) {
  bytes_t bytes = bytes_argument(call, 1);
  int start = int_argument(call, 2), end = int_argument(call, 3);
  if (!require(call, 0 <= start && start <= end && (size_t)end <= bytes.length, "the span is out of range"))
    return (bytes_t){0};
  return (bytes_t){bytes.data + start, end - start};
}

// (fd, buffer, start, end, peek)
EXPORT(tunnelRead) {
  int fd = int_argument(call, 0), flags = int_argument(call, 4) ? MSG_PEEK : 0;
  bytes_t span = span_arguments(call);
  return call->ok ? system_result(call, recv(fd, span.data, span.length, flags | MSG_DONTWAIT)) : NULL;
}

// (fd, buffer, start, end)
EXPORT(tunnelWrite) {
  int fd = int_argument(call, 0);
  bytes_t span = span_arguments(call);
  return call->ok ? system_result(call, send(fd, span.data, span.length, MSG_DONTWAIT | MSG_NOSIGNAL)) : NULL;
}
