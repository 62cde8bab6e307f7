// The calls that set a socket up, or ask about it.
#include <linux/sockios.h>
#include <stdarg.h>
#include <sys/ioctl.h>

#include "endings.h"
#include "front.h"
#include "quic.h"

// The hook's function of that name for the descriptor's kind of socket, unless it is not `wanted`.
#define OURS_IF(wanted, name, fd, ...)                           \
  (quic_owns(fd) ? quic_##name(preload_front(), fd, __VA_ARGS__) \
   : (wanted)    ? hook_##name(preload_front(), fd, __VA_ARGS__) \
                 : HOOK_PASS)
#define OURS(name, fd, ...) OURS_IF(may_be_ours(fd), name, fd, __VA_ARGS__)

static bool is_ip(int family) { return family == AF_INET || family == AF_INET6; }

// Here a stale hint would let a connection out as plain TCP, so it counts only where asking is forbidden.
static bool may_need_bridge(int fd) {
  return reserve < RESERVE_BLIND || (reserve == RESERVE_BLIND && hint_origin(fd) != ORIGIN_FOREIGN);
}

static bool is_for_hook(int fd, const struct sockaddr *address, socklen_t length) {
  if (address && length >= sizeof address->sa_family && is_ip(address->sa_family)) return may_need_bridge(fd);
  return may_be_ours(fd);
}

WRAPPER int socket(int domain, int type, int protocol) {
  hook_front_t *front = preload_front();
  if (quic_selects(front->config, domain, protocol))
    return hint_new(libc_result(quic_socket(front, domain, type)), ORIGIN_UNKNOWN);
  bool stream = is_ip(domain) && (type & ~(SOCK_NONBLOCK | SOCK_CLOEXEC)) == SOCK_STREAM;
  int fd = HOOKED(reserve < RESERVE_PASSIVE ? hook_socket(front, domain, type, protocol) : HOOK_PASS,
                  PASSED(socket, domain, type, protocol));
  return hint_new(fd, stream ? ORIGIN_FRESH : ORIGIN_FOREIGN);
}

WRAPPER int bind(int fd, const_address_t address, socklen_t length) {
  return HOOKED(OURS_IF(is_for_hook(fd, PLAIN(address), length), bind, fd, PLAIN(address), length),
                PASSED(bind, fd, PLAIN(address), length));
}

// Passes on the result of a hook's function that may have made a bridged socket.
static int noted(int result) {
  if (result != HOOK_PASS) watch_broken_pipes();
  return result;
}

WRAPPER int connect(int fd, const_address_t address, socklen_t length) {
  int result =
      HOOKED(noted(OURS_IF(is_for_hook(fd, PLAIN(address), length), connect, fd, PLAIN(address), length)),
             PASSED_WAITING(connect, fd, PLAIN(address), length));
  hint_used(fd);
  return result;
}

WRAPPER int listen(int fd, int backlog) {
  int result = HOOKED(OURS_IF(may_need_bridge(fd), listen, fd, backlog), PASSED(listen, fd, backlog));
  hint_used(fd);
  return result;
}

static int note_accepted(int listener, int fd) {
  return hint_new(fd, hint_origin(listener) == ORIGIN_FOREIGN ? ORIGIN_FOREIGN : ORIGIN_UNKNOWN);
}

WRAPPER int accept(int fd, address_t address, socklen_t *length) {
  return note_accepted(fd, HOOKED(noted(OURS(accept, fd, PLAIN(address), length, 0)),
                                  PASSED_WAITING(accept, fd, PLAIN(address), length)));
}

WRAPPER int accept4(int fd, address_t address, socklen_t *length, int flags) {
  return note_accepted(fd, HOOKED(noted(OURS(accept, fd, PLAIN(address), length, flags)),
                                  PASSED_WAITING(accept4, fd, PLAIN(address), length, flags)));
}

// A call that may have to ask the server, and can be made again if there was no descriptor for that.
typedef struct {
  int fd, level, name;
  void *value;
  socklen_t *length;
} asking_t;

static int try_shutdown(void *argument) {
  asking_t *call = argument;
  return OURS(shutdown, call->fd, call->name);
}

static int try_getsockopt(void *argument) {
  asking_t *call = argument;
  return OURS(getsockopt, call->fd, call->level, call->name, call->value, call->length);
}

static int try_setsockopt(void *argument) {
  asking_t *call = argument;
  return OURS(setsockopt, call->fd, call->level, call->name, call->value, *call->length);
}

static int try_unsent(void *argument) {
  asking_t *call = argument;
  return may_be_ours(call->fd) ? hook_unsent(preload_front(), call->fd, call->name, call->value) : HOOK_PASS;
}

static int insist(int (*attempt)(void *), asking_t call) {
  int result = attempt(&call);
  return result == -EMFILE ? with_elbow_room(call.fd, attempt, &call) : result;
}

WRAPPER int shutdown(int fd, int how) {
  int result = insist(try_shutdown, (asking_t){.fd = fd, .name = how});
  return HOOKED(result == -EMFILE ? HOOK_PASS : result, PASSED(shutdown, fd, how));
}

WRAPPER int getsockname(int fd, address_t address, socklen_t *length) {
  return HOOKED(OURS(getsockname, fd, PLAIN(address), length),
                PASSED(getsockname, fd, PLAIN(address), length));
}

WRAPPER int getpeername(int fd, address_t address, socklen_t *length) {
  return HOOKED(OURS(getpeername, fd, PLAIN(address), length),
                PASSED(getpeername, fd, PLAIN(address), length));
}

WRAPPER int getsockopt(int fd, int level, int name, void *value, socklen_t *length) {
  return HOOKED(insist(try_getsockopt, (asking_t){fd, level, name, value, length}),
                PASSED(getsockopt, fd, level, name, value, length));
}

WRAPPER int setsockopt(int fd, int level, int name, const void *value, socklen_t length) {
  int result = HOOKED(insist(try_setsockopt, (asking_t){fd, level, name, (void *)value, &length}),
                      PASSED(setsockopt, fd, level, name, value, length));
  if (result == 0) note_option(level, name, value, length);
  return result;
}

WRAPPER int ioctl(int fd, unsigned long request, ...) {
  va_list rest;
  va_start(rest, request);
  void *argument = va_arg(rest, void *);
  va_end(rest);
  if ((request == SIOCINQ || request == SIOCOUTQ) && quic_owns(fd)) {
    return libc_result(quic_queued(preload_front(), fd, request == SIOCINQ, argument));
  }
  if (request != SIOCOUTQ && request != SIOCOUTQNSD) return REAL(ioctl)(fd, request, argument);
  return HOOKED(insist(try_unsent, (asking_t){.fd = fd, .name = request, .value = argument}),
                PASSED(ioctl, fd, request, argument));
}
