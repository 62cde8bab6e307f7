// getsockopt and setsockopt for protocol 261. server/socket-api/socket-options.ts says which options of other
// levels there are.
#include "../native-hook/system.h"
#include "quic-udp.h"

typedef enum { IN_SERVER, IN_DESCRIPTOR, IN_BOTH, IN_UDP_SOCKET } place_t;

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
      return IN_DESCRIPTOR;
    case SO_KEEPALIVE:
    case SO_LINGER:
      return IN_BOTH;
    default:
      return IN_UDP_SOCKET;
  }
}

static int get_udp_option(hook_front_t *front, int fd, int level, int name, void *value, socklen_t *length) {
  udp_options_t options;
  OWNED(udp, udp_borrow(front, fd, (quic_request_t){.argument = CALL_GET}, &options));
  if (udp < 0) return udp;
  for (size_t i = 0; i < options.count; i++) {
    int chosen = options.list[i].value;
    if (options.list[i].level != level) continue;
    if (options.list[i].name == name)
      return copy_out(&chosen, *length < sizeof chosen ? *length : sizeof chosen, value, length);
    // A spare knows the device by its name only once it has the number.
    if (options.list[i].name == SO_BINDTOIFINDEX && name == SO_BINDTODEVICE &&
        get_option(udp, level, SO_BINDTOIFINDEX) == 0)
      set_option(udp, level, SO_BINDTOIFINDEX, chosen);
  }
  return sys(getsockopt, udp, level, name, value, length);
}

int quic_getsockopt(hook_front_t *front, int fd, int level, int name, void *value, socklen_t *length) {
  if (!length || (!value && *length > 0)) return -EFAULT;
  if ((int)*length < 0) return -EINVAL;
  if (level == SOL_SOCKET && (name == SO_TYPE || name == SO_PROTOCOL)) {
    int found = name == SO_TYPE ? quic_kind(fd).type : QUIC_PROTOCOL;
    return copy_out(&found, *length < sizeof found ? *length : sizeof found, value, length);
  }
  place_t place = place_of(level, name);
  if (place == IN_DESCRIPTOR || place == IN_BOTH) return HOOK_PASS;
  if (place == IN_UDP_SOCKET) return get_udp_option(front, fd, level, name, value, length);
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

// Which of the addresses that a wildcard stands for leads to the peer. Nothing changes if none does.
static void find_source(hook_front_t *front, int fd, const udp_options_t *options, endpoint_t *source) {
  inet_address_t peer;
  socklen_t size = sizeof peer;
  endpoint_t ends[2] = {0};
  if (quic_getpeername(front, fd, &peer.any, &size) == 0 &&
      udp_find_route(quic_kind(fd).family, options, &peer.any, size, ends) == 0)
    *source = ends[0];
}

static int migrate(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length) {
  int family = quic_kind(fd).family;
  endpoint_t local[2] = {0};
  if (!read_endpoint(local, family, address, length) || local->port == 0) return -EINVAL;
  udp_options_t options;
  OWNED(present, udp_borrow(front, fd, (quic_request_t){.argument = CALL_GET}, &options));
  if (present < 0) return present;
  local[1] = local[0];
  if (ip_is_wildcard(&local->ip)) find_source(front, fd, &options, &local[1]);
  struct iovec part = {local, sizeof local};
  quic_call_t call = {.request = {CALL_SET, QUIC_SOCKOPT_CONNECTION_MIGRATION, SOL_QUIC,
                                  .stream_flags = form_of(address) | ADDRESS_MAY_REUSE},
                      .out = &part,
                      .out_count = 1};
  // Without a socket, the server says whether the connection could move.
  int result = quic_call(front, fd, &call);
  if (result != 0) return result < 0 ? result : 0;
  OWNED(udp, udp_socket_like(family, &options));
  result = udp < 0 ? udp : endpoint_bind(udp, family, local);
  if (result < 0) return result;
  call.passes = true;
  call.passed = udp;
  return quic_call(front, fd, &call);
}

static int set_udp_option(hook_front_t *front, int fd, int level, int name, const void *value,
                          socklen_t length) {
  udp_options_t options;
  OWNED(udp,
        udp_borrow(front, fd, (quic_request_t){.argument = CALL_SET, .flags = level, .subject = name ?: -1},
                   &options));
  int result = udp < 0 ? udp : sys(setsockopt, udp, level, name, value, length);
  if (result < 0 || !options.are_kept) return result;
  return quic_call(front, fd,
                   &(quic_call_t){.request = {CALL_SET, name, level}, .passes = true, .passed = udp});
}

int quic_setsockopt(hook_front_t *front, int fd, int level, int name, const void *value, socklen_t length) {
  place_t place = place_of(level, name);
  if (place == IN_DESCRIPTOR) return HOOK_PASS;
  if (place == IN_UDP_SOCKET) return set_udp_option(front, fd, level, name, value, length);
  if (place == IN_BOTH) {
    int result = sys(setsockopt, fd, level, name, value, length);
    if (result < 0) return result;
    length = name == SO_LINGER ? sizeof(struct linger) : sizeof(int);
  }
  if (length > QUIC_MAX_PAYLOAD) return -EINVAL;
  if (!value && length > 0) return -EFAULT;
  if (level == SOL_QUIC && name == QUIC_SOCKOPT_CONNECTION_MIGRATION)
    return migrate(front, fd, value, length);
  struct iovec part = {(void *)value, length};
  int result =
      quic_call(front, fd, &(quic_call_t){.request = {CALL_SET, name, level}, .out = &part, .out_count = 1});
  // A server of the first release leaves these to the descriptor.
  return place == IN_BOTH && result == -ENOPROTOOPT ? 0 : result;
}
