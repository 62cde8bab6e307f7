// The addresses that a connect will have, by the kernel's routes.
#include <time.h>

#include "socket.h"

int64_t nanoseconds(void) {
  struct timespec time = {0};
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000000000ll + time.tv_nsec;
}

// Asks the kernel which source it would use, and whether there is a route. Connecting UDP sends nothing.
static int ask_kernel(const hook_config_t *config, int device, tag_t *tag) {
  OWNED(probe, sys(socket, tag->family, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  if (probe < 0) return probe;
  if (tag->family == AF_INET6) set_option(probe, IPPROTO_IPV6, IPV6_V6ONLY, 0);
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
  // UDP gives EACCES for a broadcast address, as well as for a route that prohibits.
  if (result == -EACCES && set_option(probe, SOL_SOCKET, SO_BROADCAST, 1) == 0)
    return sys(connect, probe, &address, length) == 0 ? -ENETUNREACH : -EACCES;
  if (result < 0) return result;

  // The wildcard address stands for this host.
  sys(getpeername, probe, &address, &length);
  endpoint_read(&target, tag->family, &address.any, length);
  tag->remote.ip = target.ip;
  result = endpoint_bound(probe, &source);
  source.port = tag->local.port;
  tag->local = source;
  return result;
}

int route_find(const hook_config_t *config, int fd, tag_t *tag) {
  if (tag->family == AF_INET6 && ip_is_v4(&tag->remote.ip) && get_option(fd, IPPROTO_IPV6, IPV6_V6ONLY) == 1)
    return -ENETUNREACH;
  const uint8_t *ip = tag->remote.ip.bytes;
  if (ip_is_v4(&tag->remote.ip) ? ip[12] >> 4 == 0xe : ip[0] == 0xff) return -ENETUNREACH;
  // No answer is kept, since a program can change a route in less time than one connect takes.
  return ask_kernel(config, get_option(fd, SOL_SOCKET, SO_BINDTOIFINDEX), tag);
}
