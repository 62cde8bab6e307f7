// The calls that set a socket up, or ask about it.
#include <linux/sockios.h>
#include <stdarg.h>
#include <sys/ioctl.h>

#include "front.h"

WRAPPER int socket(int domain, int type, int protocol) {
  int fd = HOOKED(hook_socket(preload_front(), domain, type, protocol), REAL(socket)(domain, type, protocol));
  note_new_socket(fd);
  return fd;
}

WRAPPER int bind(int fd, const_address_t address, socklen_t length) {
  return HOOKED(hook_bind(preload_front(), fd, PLAIN(address), length), REAL(bind)(fd, address, length));
}

WRAPPER int connect(int fd, const_address_t address, socklen_t length) {
  return HOOKED(hook_connect(preload_front(), fd, PLAIN(address), length),
                REAL(connect)(fd, address, length));
}

WRAPPER int listen(int fd, int backlog) {
  return HOOKED(hook_listen(preload_front(), fd, backlog), REAL(listen)(fd, backlog));
}

WRAPPER int accept(int fd, address_t address, socklen_t *length) {
  return HOOKED(hook_accept(preload_front(), fd, PLAIN(address), length, 0),
                REAL(accept)(fd, address, length));
}

WRAPPER int accept4(int fd, address_t address, socklen_t *length, int flags) {
  return HOOKED(hook_accept(preload_front(), fd, PLAIN(address), length, flags),
                REAL(accept4)(fd, address, length, flags));
}

WRAPPER int shutdown(int fd, int how) {
  return HOOKED(hook_shutdown(preload_front(), fd, how), REAL(shutdown)(fd, how));
}

WRAPPER int getsockname(int fd, address_t address, socklen_t *length) {
  return HOOKED(hook_getsockname(preload_front(), fd, PLAIN(address), length),
                REAL(getsockname)(fd, address, length));
}

WRAPPER int getpeername(int fd, address_t address, socklen_t *length) {
  return HOOKED(hook_getpeername(preload_front(), fd, PLAIN(address), length),
                REAL(getpeername)(fd, address, length));
}

WRAPPER int getsockopt(int fd, int level, int name, void *value, socklen_t *length) {
  return HOOKED(hook_getsockopt(preload_front(), fd, level, name, value, length),
                REAL(getsockopt)(fd, level, name, value, length));
}

WRAPPER int setsockopt(int fd, int level, int name, const void *value, socklen_t length) {
  return HOOKED(hook_setsockopt(preload_front(), fd, level, name, value, length),
                REAL(setsockopt)(fd, level, name, value, length));
}

WRAPPER int ioctl(int fd, unsigned long request, ...) {
  va_list rest;
  va_start(rest, request);
  void *argument = va_arg(rest, void *);
  va_end(rest);
  bool ours = request == SIOCOUTQ || request == SIOCOUTQNSD;
  return HOOKED(ours ? hook_unsent(preload_front(), fd, request, argument) : HOOK_PASS,
                REAL(ioctl)(fd, request, argument));
}
