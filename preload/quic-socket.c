// The set-up calls of protocol 261. The program makes and binds each UDP socket itself, so the kernel checks
// addresses and options with the program's rights, in its network namespace.
#include <fcntl.h>
#include <string.h>
#include <sys/time.h>

#include "../native-hook/system.h"
#include "quic-lane.h"
#include "quic-udp.h"

static int give_address(int fd, const endpoint_t *endpoint, const quic_answer_t *answer,
                        struct sockaddr *address, socklen_t *length) {
  bool plain = answer->flags & ADDRESS_PLAIN_IPV4 && ip_is_v4(&endpoint->ip);
  inet_address_t whole;
  return copy_out(&whole, endpoint_write(endpoint, plain ? AF_INET : quic_kind(fd).family, &whole), address,
                  length);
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

static int try_bind(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length) {
  udp_options_t options;
  OWNED(udp, udp_borrow(front, fd, (quic_request_t){.argument = CALL_BIND}, &options));
  if (udp < 0) return udp;
  endpoint_t local = {0};
  int family = quic_kind(fd).family;
  bool valid = read_endpoint(&local, family, address, length);
  int result = valid ? endpoint_bind(udp, family, &local) : sys(bind, udp, address, length);
  // The server may hold the port for another socket.
  bool taken = valid && result == -EADDRINUSE;
  if (result == 0) result = endpoint_bound(udp, &local);
  if (result < 0 && !taken) return result;
  struct iovec part = {&local, sizeof local};
  quic_call_t call = {
      .request = {CALL_BIND, taken, .stream_flags = form_of(address)}, .out = &part, .out_count = 1};
  return quic_call(front, fd, &call);
}

int quic_bind(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length) {
  int result = try_bind(front, fd, address, length);
  // The server may have let go of the port between our bind and our request to share it.
  return result == -EADDRINUSE ? try_bind(front, fd, address, length) : result;
}

int quic_connect(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length) {
  udp_options_t options;
  OWNED(udp, udp_borrow(front, fd, (quic_request_t){.argument = CALL_CONNECT}, &options));
  if (udp < 0) return udp;
  int family = quic_kind(fd).family;
  endpoint_t ends[2] = {0}, bound = {0};
  int result = udp_find_route(family, &options, address, length, ends);
  if (result == 0) result = endpoint_bound(udp, &bound);
  if (result == 0 && bound.port == 0) {
    // An IPv6 socket stays open to both families, since the server may prefer an address of the other.
    if (family == AF_INET) bound.ip = ends[0].ip;
    result = endpoint_bind(udp, family, &bound) ?: endpoint_bound(udp, &bound);
  }
  if (result < 0) return result;
  ends[0].port = bound.port;
  if (!ip_is_wildcard(&bound.ip)) ends[0] = bound;
  const char *name = front->config->server_name;
  struct iovec parts[] = {{ends, sizeof ends}, {(char *)name, strlen(name)}};
  quic_call_t call = {.request = {CALL_CONNECT, .stream_flags = form_of(address)},
                      .out = parts,
                      .out_count = LENGTH_OF(parts),
                      .passes = true,
                      .passed = udp};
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
  udp_options_t options;
  OWNED(udp, udp_borrow(front, fd, (quic_request_t){.argument = CALL_LISTEN}, &options));
  if (udp < 0) return udp;
  bool v6_only = get_option(udp, IPPROTO_IPV6, IPV6_V6ONLY) > 0;
  return quic_call(front, fd,
                   &(quic_call_t){.request = {CALL_LISTEN, backlog, v6_only}, .passes = true, .passed = udp});
}

static void inherit(int from, int to, int name) {
  struct timeval value = {0};
  socklen_t length = sizeof value;
  if (sys(getsockopt, from, SOL_SOCKET, name, &value, &length) == 0 && timerisset(&value))
    sys(setsockopt, to, SOL_SOCKET, name, &value, length);
}

int quic_accept(hook_front_t *front, int fd, struct sockaddr *address, socklen_t *length, int flags) {
  if (flags & ~(SOCK_NONBLOCK | SOCK_CLOEXEC)) return -EINVAL;
  if (address && !length) return -EFAULT;
  if (address && (int)*length < 0) return -EINVAL;
  endpoint_t peer;
  int brought;
  struct iovec part = {&peer, sizeof peer};
  quic_call_t call = {.request = {CALL_ACCEPT}, .in = &part, .in_count = 1, .brought = &brought};
  int result = quic_call_when_readable(front, fd, &call, true, NULL);
  if (result < 0) return result;
  quic_kind_t kind = quic_kind(fd);
  int accepted = quic_adopt(renumbered(brought), kind.family, kind.type, flags);
  if (accepted < 0) return accepted;
  static const int INHERITED[] = {SO_RCVTIMEO, SO_SNDTIMEO, SO_LINGER, SO_KEEPALIVE};
  for (size_t i = 0; i < LENGTH_OF(INHERITED); i++) inherit(fd, accepted, INHERITED[i]);
  if (address) give_address(fd, &peer, &call.answer, address, length);
  return accepted;
}

int quic_shutdown(hook_front_t *front, int fd, int how) {
  return quic_call(front, fd, &(quic_call_t){.request = {CALL_SHUTDOWN, how}});
}

int quic_before_close(hook_front_t *front, int fd) {
  lane_forget(fd);
  struct linger linger = {0};
  sys(getsockopt, fd, SOL_SOCKET, SO_LINGER, &linger, &(socklen_t){sizeof linger});
  if (!linger.l_onoff || linger.l_linger == 0) return -1;
  int waiting = quic_send_request(front, fd, &(quic_call_t){.request = {CALL_LINGER}});
  struct timeval limit = {.tv_sec = linger.l_linger < 0 ? 0 : linger.l_linger};
  if (waiting >= 0) sys(setsockopt, waiting, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
  return waiting;
}

void quic_after_close(hook_front_t *front, int waiting) {
  OWNED(connection, waiting);
  sys(shutdown, connection, SHUT_WR);
  front->wait(front, connection);
}

static int get_name(hook_front_t *front, int fd, bool peer, struct sockaddr *address, socklen_t *length) {
  endpoint_t endpoint;
  struct iovec part = {&endpoint, sizeof endpoint};
  quic_call_t call = {.request = {CALL_NAME, peer}, .in = &part, .in_count = 1};
  int result = quic_call(front, fd, &call);
  return result < 0 ? result : give_address(fd, &endpoint, &call.answer, address, length);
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
