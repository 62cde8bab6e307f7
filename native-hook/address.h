// IP addresses in one form for both families.
#pragma once
#include <netinet/in.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/socket.h>

// An IPv4 address is held as an IPv6-mapped one.
typedef struct {
  uint8_t bytes[16];
} ip_t;

typedef struct {
  ip_t ip;
  uint32_t scope;
  uint16_t port;
  uint16_t unused;
} endpoint_t;

typedef union {
  struct sockaddr any;
  struct sockaddr_in v4;
  struct sockaddr_in6 v6;
} inet_address_t;

ip_t ip_from_v4(const void *four_bytes);
bool ip_is_v4(const ip_t *ip);
bool ip_is_wildcard(const ip_t *ip);
bool ip_in_network(const ip_t *ip, const ip_t *network, unsigned bits);

// False unless `address` is a whole address of `family`.
bool endpoint_read(endpoint_t *endpoint, int family, const struct sockaddr *address, socklen_t length);
socklen_t endpoint_write(const endpoint_t *endpoint, int family, inet_address_t *address);

// These return 0 or -errno.
int endpoint_bound(int fd, endpoint_t *endpoint);
int endpoint_bind(int fd, int family, const endpoint_t *endpoint);
