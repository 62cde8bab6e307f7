// The UDP sockets behind a socket of protocol 261, and the addresses that programs give for them.
#pragma once
#include "quic-call.h"

// The options of other levels that the program has set, as getsockopt gives them.
typedef struct {
  struct {
    int32_t level, name, value;
  } list[32];
  size_t count;
  // A server of the first release keeps no list.
  bool are_kept;
} udp_options_t;

int udp_socket(int family);
// The socket's own UDP socket. An accepted one has none, and gets a spare. `request` is that of a
// CALL_BORROW.
int udp_borrow(hook_front_t *front, int fd, quic_request_t request, udp_options_t *options);
// A new one with those options, but for the sizes of the buffers, which are the connection's.
int udp_socket_like(int family, const udp_options_t *options);
// The two ends that the kernel would give a socket with those options. The local port means nothing.
int udp_find_route(int family, const udp_options_t *options, const struct sockaddr *address, socklen_t length,
                   endpoint_t ends[2]);

// As in the kernel module, an IPv6 socket also takes IPv4 addresses as they are.
bool read_endpoint(endpoint_t *endpoint, int family, const struct sockaddr *address, socklen_t length);
static inline uint32_t form_of(const struct sockaddr *address) {
  return address->sa_family == AF_INET ? ADDRESS_PLAIN_IPV4 : 0;
}
// Gives a result as getsockname does.
int copy_out(const void *from, socklen_t size, void *into, socklen_t *length);
