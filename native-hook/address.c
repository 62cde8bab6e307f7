#include "address.h"

#include <stddef.h>
#include <string.h>

#include "system.h"

static const ip_t V4_WILDCARD = {{[10] = 0xff, [11] = 0xff}};
enum { V4_OFFSET = 12 };

ip_t ip_from_v4(const void *four_bytes) {
  ip_t ip = V4_WILDCARD;
  memcpy(ip.bytes + V4_OFFSET, four_bytes, 4);
  return ip;
}

bool ip_is_v4(const ip_t *ip) { return memcmp(ip, &V4_WILDCARD, V4_OFFSET) == 0; }

bool ip_is_wildcard(const ip_t *ip) {
  return memcmp(ip, &V4_WILDCARD, sizeof *ip) == 0 || memcmp(ip, &(ip_t){0}, sizeof *ip) == 0;
}

bool ip_in_network(const ip_t *ip, const ip_t *network, unsigned bits) {
  unsigned whole = bits / 8, rest = bits % 8;
  if (memcmp(ip, network, whole) != 0) return false;
  return rest == 0 || (ip->bytes[whole] ^ network->bytes[whole]) >> (8 - rest) == 0;
}

bool endpoint_read(endpoint_t *endpoint, int family, const struct sockaddr *address, socklen_t length) {
  // The kernel still takes the IPv6 address of RFC 2133, which has no scope.
  size_t least =
      family == AF_INET ? sizeof(struct sockaddr_in) : offsetof(struct sockaddr_in6, sin6_scope_id);
  if (!address || length < least || length > sizeof(struct sockaddr_storage)) return false;
  inet_address_t copy = {.v6 = {0}};
  memcpy(&copy, address, length < sizeof copy ? least : sizeof copy);
  if (copy.any.sa_family != family) return false;

  *endpoint = (endpoint_t){.port = ntohs(copy.v4.sin_port)};
  if (family == AF_INET) {
    endpoint->ip = ip_from_v4(&copy.v4.sin_addr);
  } else {
    memcpy(&endpoint->ip, &copy.v6.sin6_addr, sizeof endpoint->ip);
    if (IN6_IS_ADDR_LINKLOCAL(&copy.v6.sin6_addr)) endpoint->scope = copy.v6.sin6_scope_id;
  }
  return true;
}

socklen_t endpoint_write(const endpoint_t *endpoint, int family, inet_address_t *address) {
  memset(address, 0, sizeof *address);
  address->any.sa_family = family;
  address->v4.sin_port = htons(endpoint->port);
  if (family == AF_INET) {
    memcpy(&address->v4.sin_addr, endpoint->ip.bytes + V4_OFFSET, 4);
    return sizeof address->v4;
  }
  memcpy(&address->v6.sin6_addr, &endpoint->ip, sizeof endpoint->ip);
  address->v6.sin6_scope_id = endpoint->scope;
  return sizeof address->v6;
}

int endpoint_bound(int fd, endpoint_t *endpoint) {
  inet_address_t address = {.v6 = {0}};
  socklen_t length = sizeof address;
  int result = sys(getsockname, fd, &address, &length);
  if (result < 0) return result;
  int family = address.any.sa_family == AF_INET ? AF_INET : AF_INET6;
  return endpoint_read(endpoint, family, &address.any, length) ? 0 : -EAFNOSUPPORT;
}

int endpoint_bind(int fd, int family, const endpoint_t *endpoint) {
  inet_address_t address;
  socklen_t length = endpoint_write(endpoint, family, &address);
  return sys(bind, fd, &address, length);
}
