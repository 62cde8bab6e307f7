// Sockets of protocol 261, the Linux QUIC socket API.
//
// The program's descriptor is one end of a socket pair that carries only readiness. The server holds all the
// state, and a call is one request to it, unless quic-lane.h serves it. As in hook.h, a function returns the
// call's result, -errno, or HOOK_PASS.
#pragma once
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/socket.h>
#include <sys/types.h>

#include "../native-hook/hook.h"

enum { QUIC_PROTOCOL = 261 };

// With -q, only what it lists is selected, and as TCP.
static inline bool quic_selects(const hook_config_t *config, int domain, int protocol) {
  bool ip = domain == AF_INET || domain == AF_INET6;
  return protocol == QUIC_PROTOCOL && ip && config->socket[0] && config->kind_count == 0;
}

// Until a process may hold such a socket, its other descriptors cost only the test of this flag.
extern atomic_bool quic_in_use;
bool quic_check(int fd);
// The same for a call that a child of vfork makes, whose descriptors are not those of the hints that it
// shares.
bool quic_check_afresh(int fd);
static inline bool quic_owns(int fd) {
  return __builtin_expect(atomic_load_explicit(&quic_in_use, memory_order_relaxed), 0) && quic_check(fd);
}
// Besides making or inheriting one, a process can be sent one.
void quic_notice_received(struct msghdr *message);

int quic_socket(hook_front_t *front, int domain, int type);
int quic_accept(hook_front_t *front, int fd, struct sockaddr *address, socklen_t *length, int flags);
int quic_bind(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length);
int quic_connect(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length);
int quic_listen(hook_front_t *front, int fd, int backlog);
int quic_shutdown(hook_front_t *front, int fd, int how);
int quic_getsockname(hook_front_t *front, int fd, struct sockaddr *address, socklen_t *length);
int quic_getpeername(hook_front_t *front, int fd, struct sockaddr *address, socklen_t *length);
int quic_getsockopt(hook_front_t *front, int fd, int level, int name, void *value, socklen_t *length);
int quic_setsockopt(hook_front_t *front, int fd, int level, int name, const void *value, socklen_t length);
// For the ioctl requests SIOCINQ and SIOCOUTQ.
int quic_queued(hook_front_t *front, int fd, bool incoming, int *count);

// Around a close. The first returns what the second waits on under SO_LINGER, or -1.
int quic_before_close(hook_front_t *front, int fd);
void quic_after_close(hook_front_t *front, int waiting);

ssize_t quic_send(hook_front_t *front, int fd, const struct msghdr *message, int flags);
ssize_t quic_receive(hook_front_t *front, int fd, struct msghdr *message, int flags);
