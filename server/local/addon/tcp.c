// The TCP sockets of `forward`, and of a fallback. No call here blocks.
#include <linux/sockios.h>
#include <string.h>

#include "../../../native-hook/address.h"
#include "../../../native-hook/system.h"
#include "../../../src/addon/addon.h"

// (family) -> a socket with a keep-alive timer, which the connections of a listener inherit.
EXPORT(tcpOpen) {
  int family = int_argument(call, 0);
  if (!call->ok) return NULL;
  int fd = sys(socket, family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, IPPROTO_TCP);
  if (fd >= 0) set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
  return number_result(call, fd);
}

// (fd, family, endpoint)
EXPORT(tcpListen) {
  int fd = int_argument(call, 0), family = int_argument(call, 1);
  bytes_t bytes = bytes_argument(call, 2);
  if (!require(call, bytes.length == sizeof(endpoint_t), "the record has the wrong size")) return NULL;
  endpoint_t endpoint;
  memcpy(&endpoint, bytes.data, sizeof endpoint);
  set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
  return number_result(call, endpoint_bind(fd, family, &endpoint) ?: sys(listen, fd, INT32_MAX));
}

EXPORT(tcpPeerPort) {
  int fd = int_argument(call, 0);
  if (!call->ok) return NULL;
  inet_address_t address = {0};
  socklen_t length = sizeof address;
  // Both families keep the port in the same place.
  return number_result(call, sys(getpeername, fd, &address, &length) ?: ntohs(address.v4.sin_port));
}

// (fd) -> 1 if the next byte is urgent.
EXPORT(tcpAtMark) {
  int fd = int_argument(call, 0), at_mark = 0;
  return call->ok ? number_result(call, sys(ioctl, fd, SIOCATMARK, &at_mark) ?: at_mark) : NULL;
}

// (fd) undoes localResetOnClose.
EXPORT(tcpCloseCleanly) {
  int fd = int_argument(call, 0);
  struct linger off = {0};
  return call->ok ? number_result(call, sys(setsockopt, fd, SOL_SOCKET, SO_LINGER, &off, sizeof off)) : NULL;
}
