// The set-up calls and options of protocol 261. The program makes and binds each UDP socket itself, so the
// kernel checks addresses and options with the program's rights, in its network namespace.
#include <fcntl.h>
#include <string.h>
#include <sys/time.h>

#include "../native-hook/system.h"
#include "quic-call.h"

static int udp_socket(int family) { return sys(socket, family, SOCK_DGRAM | SOCK_CLOEXEC, IPPROTO_UDP); }

// An accepted socket shares its listener's UDP socket, which is not its to change: it gets a spare.
static int borrow(hook_front_t *front, int fd, call_type_t purpose) {
  int udp;
  int result = quic_call(front, fd, &(quic_call_t){.request = {CALL_BORROW, purpose}, .brought = &udp});
  if (result < 0) return result;
  return udp >= 0 ? udp : udp_socket(quic_kind(fd).family);
}

static int copy_out(const void *from, socklen_t size, void *into, socklen_t *length) {
  if (!length || (!into && *length > 0)) return -EFAULT;
  if ((int)*length < 0) return -EINVAL;
  if (*length > 0) memcpy(into, from, size < *length ? size : *length);
  *length = size;
  return 0;
}

static int give_address(int fd, const endpoint_t *endpoint, struct sockaddr *address, socklen_t *length) {
  inet_address_t whole;
  return copy_out(&whole, endpoint_write(endpoint, quic_kind(fd).family, &whole), address, length);
}

// A descriptor arrives while those of its request are still open. This gives it the lowest free number.
static int renumbered(int fd) {
  OWNED(high, fd);
  OWNED(low, fd < 0 ? -1 : sys(fcntl, fd, F_DUPFD_CLOEXEC, 0));
  return disown(low >= 0 && low < high ? &low : &high);
}

int quic_socket(hook_front_t *front, int domain, int type) {
  int kind = type & ~(SOCK_NONBLOCK | SOCK_CLOEXEC);
  if (kind != SOCK_STREAM && kind != SOCK_DGRAM) return -ESOCKTNOSUPPORT;
  int udp = udp_socket(domain);
  if (udp < 0) return udp;
  int fd;
  int result = quic_call(front, udp, &(quic_call_t){.request = {CALL_CREATE}, .brought = &fd});
  sys(close, udp);
  return result < 0 ? result : quic_adopt(renumbered(fd), domain, kind, type);
}

// As in the kernel module, an IPv6 socket also takes IPv4 addresses as they are.
static bool read_endpoint(endpoint_t *endpoint, int family, const struct sockaddr *address,
                          socklen_t length) {
  return endpoint_read(endpoint, family, address, length) ||
         endpoint_read(endpoint, AF_INET, address, length);
}

int quic_bind(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length) {
  OWNED(udp, borrow(front, fd, CALL_BIND));
  if (udp < 0) return udp;
  endpoint_t local = {0};
  int family = quic_kind(fd).family;
  bool valid = read_endpoint(&local, family, address, length);
  int result = valid ? endpoint_bind(udp, family, &local) : sys(bind, udp, address, length);
  // The server may hold the port for another ALPN.
  bool taken = valid && result == -EADDRINUSE;
  if (result == 0) result = endpoint_bound(udp, &local);
  if (result < 0 && !taken) return result;
  struct iovec part = {&local, sizeof local};
  return quic_call(front, fd, &(quic_call_t){.request = {CALL_BIND, taken}, .out = &part, .out_count = 1});
}

// The UDP socket stays unconnected, so that it hears a server that has moved. A spare finds the route.
static int find_route(int family, const struct sockaddr *address, socklen_t length, endpoint_t ends[2]) {
  OWNED(spare, udp_socket(family));
  int result = spare < 0 ? spare : sys(connect, spare, address, length);
  if (result < 0) return result;
  inet_address_t peer;
  socklen_t size = sizeof peer;
  if (sys(getpeername, spare, &peer, &size) < 0 || !endpoint_read(&ends[1], family, &peer.any, size)) {
    return -EINVAL;
  }
  return endpoint_bound(spare, &ends[0]);
}

int quic_connect(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length) {
  OWNED(udp, borrow(front, fd, CALL_CONNECT));
  if (udp < 0) return udp;
  int family = quic_kind(fd).family;
  endpoint_t ends[2] = {0}, bound = {0};
  int result = find_route(family, address, length, ends);
  if (result == 0) result = endpoint_bound(udp, &bound);
  if (result == 0 && bound.port == 0) {
    ends[0].port = 0;
    result = endpoint_bind(udp, family, &ends[0]) ?: endpoint_bound(udp, &bound);
  }
  if (result < 0) return result;
  ends[0].port = bound.port;
  if (!ip_is_wildcard(&bound.ip)) ends[0] = bound;
  struct iovec part = {ends, sizeof ends};
  quic_call_t call = {.request = {CALL_CONNECT}, .out = &part, .out_count = 1, .passes = true, .passed = udp};
  return quic_call(front, fd, &call);
}

int quic_listen(hook_front_t *front, int fd, int backlog) {
  inet_address_t name = {0};
  endpoint_t local = {0};
  socklen_t size = sizeof name;
  int result = quic_getsockname(front, fd, &name.any, &size);
  if (result < 0) return result;
  endpoint_read(&local, name.any.sa_family, &name.any, size);
  if (local.port == 0 && (result = quic_bind(front, fd, &name.any, size)) < 0) return result;
  OWNED(udp, borrow(front, fd, CALL_LISTEN));
  if (udp < 0) return udp;
  bool v6_only = get_option(udp, IPPROTO_IPV6, IPV6_V6ONLY) > 0;
  return quic_call(front, fd,
                   &(quic_call_t){.request = {CALL_LISTEN, backlog, v6_only}, .passes = true, .passed = udp});
}

static void inherit_timeout(int from, int to, int name) {
  struct timeval limit;
  if (sys(getsockopt, from, SOL_SOCKET, name, &limit, &(socklen_t){sizeof limit}) == 0 &&
      timerisset(&limit)) {
    sys(setsockopt, to, SOL_SOCKET, name, &limit, sizeof limit);
  }
}

int quic_accept(hook_front_t *front, int fd, struct sockaddr *address, socklen_t *length, int flags) {
  if (flags & ~(SOCK_NONBLOCK | SOCK_CLOEXEC)) return -EINVAL;
  if (address && !length) return -EFAULT;
  if (address && (int)*length < 0) return -EINVAL;
  endpoint_t peer;
  int brought;
  struct iovec part = {&peer, sizeof peer};
  quic_call_t call = {.request = {CALL_ACCEPT}, .in = &part, .in_count = 1, .brought = &brought};
  int result = quic_call_when_readable(front, fd, &call);
  if (result < 0) return result;
  quic_kind_t kind = quic_kind(fd);
  int accepted = quic_adopt(renumbered(brought), kind.family, kind.type, flags);
  if (accepted < 0) return accepted;
  inherit_timeout(fd, accepted, SO_RCVTIMEO);
  inherit_timeout(fd, accepted, SO_SNDTIMEO);
  if (address) give_address(fd, &peer, address, length);
  return accepted;
}

int quic_shutdown(hook_front_t *front, int fd, int how) {
  return quic_call(front, fd, &(quic_call_t){.request = {CALL_SHUTDOWN, how}});
}

static int get_name(hook_front_t *front, int fd, bool peer, struct sockaddr *address, socklen_t *length) {
  endpoint_t endpoint;
  struct iovec part = {&endpoint, sizeof endpoint};
  int result = quic_call(front, fd, &(quic_call_t){.request = {CALL_NAME, peer}, .in = &part, .in_count = 1});
  return result < 0 ? result : give_address(fd, &endpoint, address, length);
}

int quic_getsockname(hook_front_t *front, int fd, struct sockaddr *address, socklen_t *length) {
  return get_name(front, fd, false, address, length);
}

int quic_getpeername(hook_front_t *front, int fd, struct sockaddr *address, socklen_t *length) {
  return get_name(front, fd, true, address, length);
}

int quic_queued(hook_front_t *front, int fd, bool incoming, int *count) {
  if (!count) return -EFAULT;
  int result = quic_call(front, fd, &(quic_call_t){.request = {CALL_QUEUED, incoming}});
  if (result < 0) return result;
  *count = result;
  return 0;
}

typedef enum { IN_SERVER, IN_DESCRIPTOR, IN_UDP_SOCKET } place_t;

static place_t place_of(int level, int name) {
  if (level == SOL_QUIC) return IN_SERVER;
  if (level != SOL_SOCKET) return IN_UDP_SOCKET;
  switch (name) {
    case SO_ERROR:
    case SO_ACCEPTCONN:
    case SO_REUSEPORT:
      return IN_SERVER;
    case SO_RCVTIMEO:
    case SO_SNDTIMEO:
    // On a UDP socket this would let anyone bind the port a second time.
    case SO_REUSEADDR:
    case SO_KEEPALIVE:
    case SO_LINGER:
      return IN_DESCRIPTOR;
    default:
      return IN_UDP_SOCKET;
  }
}

int quic_getsockopt(hook_front_t *front, int fd, int level, int name, void *value, socklen_t *length) {
  if (!length || (!value && *length > 0)) return -EFAULT;
  if ((int)*length < 0) return -EINVAL;
  if (level == SOL_SOCKET && (name == SO_TYPE || name == SO_PROTOCOL)) {
    int found = name == SO_TYPE ? quic_kind(fd).type : QUIC_PROTOCOL;
    return copy_out(&found, *length < sizeof found ? *length : sizeof found, value, length);
  }
  place_t place = place_of(level, name);
  if (place == IN_DESCRIPTOR) return HOOK_PASS;
  if (place == IN_UDP_SOCKET) {
    OWNED(udp, borrow(front, fd, CALL_GET));
    return udp < 0 ? udp : sys(getsockopt, udp, level, name, value, length);
  }
  // Some options say in their first bytes what is being asked.
  struct iovec in = {value, *length < QUIC_MAX_PAYLOAD ? *length : QUIC_MAX_PAYLOAD};
  struct iovec out = {value,
                      *length < sizeof(struct quic_stream_info) ? *length : sizeof(struct quic_stream_info)};
  quic_call_t call = {
      .request = {CALL_GET, name, level, in.iov_len}, .out = &out, .out_count = 1, .in = &in, .in_count = 1};
  int result = quic_call_until_done(front, fd, &call, name == QUIC_SOCKOPT_STREAM_OPEN);
  if (result < 0) return result;
  *length = result;
  return 0;
}

static int migrate(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length) {
  int family = quic_kind(fd).family;
  endpoint_t local = {0};
  if (!read_endpoint(&local, family, address, length) || local.port == 0) return -EINVAL;
  OWNED(udp, udp_socket(family));
  if (udp < 0) return udp;
  struct iovec part = {&local, sizeof local};
  quic_call_t call = {
      .request = {CALL_SET, QUIC_SOCKOPT_CONNECTION_MIGRATION, SOL_QUIC}, .out = &part, .out_count = 1};
  // Without a socket, the server only says whether the connection could move.
  int result = quic_call(front, fd, &call);
  if (result == 0) result = endpoint_bind(udp, family, &local);
  if (result < 0) return result;
  call.passes = true;
  call.passed = udp;
  return quic_call(front, fd, &call);
}

int quic_setsockopt(hook_front_t *front, int fd, int level, int name, const void *value, socklen_t length) {
  place_t place = place_of(level, name);
  if (place == IN_DESCRIPTOR) return HOOK_PASS;
  if (place == IN_UDP_SOCKET) {
    OWNED(udp, borrow(front, fd, CALL_SET));
    return udp < 0 ? udp : sys(setsockopt, udp, level, name, value, length);
  }
  if (length > QUIC_MAX_PAYLOAD) return -EINVAL;
  if (!value && length > 0) return -EFAULT;
  if (level == SOL_QUIC && name == QUIC_SOCKOPT_CONNECTION_MIGRATION)
    return migrate(front, fd, value, length);
  struct iovec part = {(void *)value, length};
  return quic_call(front, fd,
                   &(quic_call_t){.request = {CALL_SET, name, level}, .out = &part, .out_count = 1});
}
