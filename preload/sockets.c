// The calls that set a socket up, or ask about it.
#include <linux/sockios.h>
#include <stdarg.h>
#include <sys/ioctl.h>

#include "front.h"
#include "quic.h"

// The function of that name for the descriptor's kind of socket.
#define OURS(name, fd, ...) (quic_owns(fd) ? quic_##name : hook_##name)(preload_front(), fd, __VA_ARGS__)

WRAPPER int socket(int domain, int type, int protocol) {
  if (quic_selects(preload_front()->config, domain, protocol)) {
    return libc_result(quic_socket(preload_front(), domain, type));
  }
  int fd = HOOKED(hook_socket(preload_front(), domain, type, protocol), REAL(socket)(domain, type, protocol));
  note_new_socket(fd);
  return fd;
}

WRAPPER int bind(int fd, const_address_t address, socklen_t length) {
  return HOOKED(OURS(bind, fd, PLAIN(address), length), REAL(bind)(fd, address, length));
}

WRAPPER int connect(int fd, const_address_t address, socklen_t length) {
  return HOOKED(OURS(connect, fd, PLAIN(address), length), REAL(connect)(fd, address, length));
}

WRAPPER int listen(int fd, int backlog) {
  return HOOKED(OURS(listen, fd, backlog), REAL(listen)(fd, backlog));
}

WRAPPER int accept(int fd, address_t address, socklen_t *length) {
  return HOOKED(OURS(accept, fd, PLAIN(address), length, 0), REAL(accept)(fd, address, length));
}

WRAPPER int accept4(int fd, address_t address, socklen_t *length, int flags) {
  return HOOKED(OURS(accept, fd, PLAIN(address), length, flags), REAL(accept4)(fd, address, length, flags));
}

WRAPPER int shutdown(int fd, int how) { return HOOKED(OURS(shutdown, fd, how), REAL(shutdown)(fd, how)); }

WRAPPER int getsockname(int fd, address_t address, socklen_t *length) {
  return HOOKED(OURS(getsockname, fd, PLAIN(address), length), REAL(getsockname)(fd, address, length));
}

WRAPPER int getpeername(int fd, address_t address, socklen_t *length) {
  return HOOKED(OURS(getpeername, fd, PLAIN(address), length), REAL(getpeername)(fd, address, length));
}

WRAPPER int getsockopt(int fd, int level, int name, void *value, socklen_t *length) {
  return HOOKED(OURS(getsockopt, fd, level, name, value, length),
                REAL(getsockopt)(fd, level, name, value, length));
}

WRAPPER int setsockopt(int fd, int level, int name, const void *value, socklen_t length) {
  return HOOKED(OURS(setsockopt, fd, level, name, value, length),
                REAL(setsockopt)(fd, level, name, value, length));
}

WRAPPER int ioctl(int fd, unsigned long request, ...) {
  va_list rest;
  va_start(rest, request);
  void *argument = va_arg(rest, void *);
  va_end(rest);
  if ((request == SIOCINQ || request == SIOCOUTQ) && quic_owns(fd)) {
    return libc_result(quic_queued(preload_front(), fd, request == SIOCINQ, argument));
  }
  bool ours = request == SIOCOUTQ || request == SIOCOUTQNSD;
  return HOOKED(ours ? hook_unsent(preload_front(), fd, request, argument) : HOOK_PASS,
                REAL(ioctl)(fd, request, argument));
}
