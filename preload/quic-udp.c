#include "quic-udp.h"

#include <string.h>

#include "../native-hook/system.h"

int udp_socket(int family) { return sys(socket, family, SOCK_DGRAM | SOCK_CLOEXEC, IPPROTO_UDP); }

int udp_borrow(hook_front_t *front, int fd, quic_request_t request, udp_options_t *options) {
  int udp;
  struct iovec part = {options->list, sizeof options->list};
  request.type = CALL_BORROW;
  quic_call_t call = {.request = request, .in = &part, .in_count = 1, .brought = &udp};
  int result = quic_call(front, fd, &call);
  options->are_kept = call.answer.flags;
  if (result < 0) return result;
  options->count = ((size_t)result < part.iov_len ? (size_t)result : part.iov_len) / sizeof *options->list;
  return udp >= 0 ? udp : udp_socket(quic_kind(fd).family);
}

int udp_socket_like(int family, const udp_options_t *options) {
  OWNED(udp, udp_socket(family));
  for (size_t i = 0; udp >= 0 && i < options->count; i++) {
    int level = options->list[i].level, name = options->list[i].name, value = options->list[i].value;
    if (level == SOL_SOCKET && (name == SO_SNDBUF || name == SO_RCVBUF || value == 0)) continue;
    int result = set_option(udp, level, name, value);
    if (result < 0) return result;
  }
  return disown(&udp);
}

// The UDP socket stays unconnected, so that it hears a server that has moved. A spare finds the route.
int udp_find_route(int family, const udp_options_t *options, const struct sockaddr *address, socklen_t length,
                   endpoint_t ends[2]) {
  OWNED(spare, udp_socket_like(family, options));
  // The program has given up the right to its mark, which its own socket still has.
  if (spare == -EPERM) spare = udp_socket(family);
  int result = spare < 0 ? spare : sys(connect, spare, address, length);
  if (result < 0) return result;
  inet_address_t peer;
  socklen_t size = sizeof peer;
  if (sys(getpeername, spare, &peer, &size) < 0 || !endpoint_read(&ends[1], family, &peer.any, size)) {
    return -EINVAL;
  }
  return endpoint_bound(spare, &ends[0]);
}

bool read_endpoint(endpoint_t *endpoint, int family, const struct sockaddr *address, socklen_t length) {
  return endpoint_read(endpoint, family, address, length) ||
         endpoint_read(endpoint, AF_INET, address, length);
}

int copy_out(const void *from, socklen_t size, void *into, socklen_t *length) {
  if (!length || (!into && *length > 0)) return -EFAULT;
  if ((int)*length < 0) return -EINVAL;
  if (*length > 0) memcpy(into, from, size < *length ? size : *length);
  *length = size;
  return 0;
}
