// UNIX sockets and descriptor passing for the server's local side. No call here blocks.
#include <arpa/inet.h>
#include <fcntl.h>
#include <linux/sockios.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#include "../../../native-hook/control.h"
#include "../../../native-hook/system.h"
#include "../../../src/addon/addon.h"

static int32_t *ints_argument(call_t *call, int index, size_t least) {
  size_t count;
  int32_t *ints = array_argument(call, index, napi_int32_array, &count);
  require(call, count >= least, "the array is too short");
  return ints;
}

// A name that starts with a zero byte is abstract.
static socklen_t name_argument(call_t *call, int index, struct sockaddr_un *name) {
  bytes_t bytes = bytes_argument(call, index);
  *name = (struct sockaddr_un){.sun_family = AF_UNIX};
  if (!require(call, bytes.length > 0 && bytes.length < sizeof name->sun_path, "the name does not fit"))
    return 0;
  memcpy(name->sun_path, bytes.data, bytes.length);
  return offsetof(struct sockaddr_un, sun_path) + bytes.length;
}

static int open_stream(void) { return sys(socket, AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0); }

// (name) -> a listening socket that only our user can reach by its path.
EXPORT(localListen) {
  struct sockaddr_un name;
  socklen_t length = name_argument(call, 0, &name);
  if (!call->ok) return NULL;
  OWNED(fd, open_stream());
  if (fd < 0) return number_result(call, fd);
  fchmod(fd, 0600);
  return number_result(call, sys(bind, fd, &name, length) ?: sys(listen, fd, INT32_MAX) ?: disown(&fd));
}

// (name) -> 0 if something listens there.
EXPORT(localProbe) {
  struct sockaddr_un name;
  socklen_t length = name_argument(call, 0, &name);
  if (!call->ok) return NULL;
  OWNED(fd, open_stream());
  int result = fd < 0 ? fd : sys(connect, fd, &name, length);
  return number_result(call, result == -EAGAIN ? 0 : result);
}

// (listener, non-blocking)
EXPORT_QUICK(localAccept) {
  int fd = int_argument(call, 0), flags = int_argument(call, 1) ? SOCK_NONBLOCK : 0;
  return call->ok ? number_result(call, sys(accept4, fd, NULL, NULL, flags | SOCK_CLOEXEC)) : NULL;
}

// (fd, [pid, uid, gid])
EXPORT_QUICK(localCredentials) {
  int fd = int_argument(call, 0);
  int32_t *into = ints_argument(call, 1, 3);
  socklen_t length = sizeof(struct ucred);
  return call->ok ? number_result(call, sys(getsockopt, fd, SOL_SOCKET, SO_PEERCRED, into, &length)) : NULL;
}

// (type, [ends])
EXPORT(localSocketPair) {
  int type = int_argument(call, 0);
  int32_t *ends = ints_argument(call, 1, 2);
  return call->ok ? number_result(call, sys(socketpair, AF_UNIX, type | SOCK_CLOEXEC, 0, ends)) : NULL;
}

// (fd, bytes, [descriptors], how many)
EXPORT(localSend) {
  int fd = int_argument(call, 0), count = int_argument(call, 3);
  bytes_t bytes = bytes_argument(call, 1);
  require(call, count >= 0 && count <= CONTROL_MAX_FDS, "too many descriptors");
  int32_t *fds = ints_argument(call, 2, count);
  if (!call->ok) return NULL;
  struct iovec part = {bytes.data, bytes.length};
  return number_result(call, send_with_fds(fd, &part, 1, fds, count, MSG_DONTWAIT));
}

// Whoever lets go of a socket last waits out its SO_LINGER, and a caller can make that us: by passing the
// socket, also within another or in a message that we never read or have no room for. Only a signal ends that
// wait.
enum { LONGEST_LINGER_NS = 1000000 };
static int linger_timer = -1;

static void only_interrupt(int signal) { (void)signal; }

static void set_linger_timer(long interval) {
  struct itimerspec times = {{0, interval}, {0, interval}};
  if (linger_timer >= 0) sys(timer_settime, linger_timer, 0, &times, NULL);
}

// From now on, localReceive and localClose wait for no socket that lingers. Each then costs two more system
// calls.
EXPORT(localNeverLinger) {
  if (linger_timer >= 0) return number_result(call, 0);
  sigaction(SIGURG, &(struct sigaction){.sa_handler = only_interrupt, .sa_flags = SA_RESTART}, NULL);
  struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGURG};
  event.sigev_notify_thread_id = gettid();
  return number_result(call, sys(timer_create, CLOCK_MONOTONIC, &event, &linger_timer));
}

// (fd, bytes, [how many, descriptors...])
EXPORT(localReceive) {
  int fd = int_argument(call, 0);
  bytes_t bytes = bytes_argument(call, 1);
  int32_t *fds = ints_argument(call, 2, 1 + CONTROL_MAX_FDS);
  if (!call->ok) return NULL;
  size_t count;
  set_linger_timer(LONGEST_LINGER_NS);
  long result =
      receive_with_fds(fd, bytes.data, bytes.length, fds + 1, &count, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  set_linger_timer(0);
  fds[0] = count;
  return number_result(call, result);
}

EXPORT_QUICK(localClose) {
  int fd = int_argument(call, 0);
  if (!call->ok) return NULL;
  set_linger_timer(LONGEST_LINGER_NS);
  long result = sys(close, fd);
  set_linger_timer(0);
  return number_result(call, result);
}

EXPORT_QUICK(localShutdown) {
  int fd = int_argument(call, 0), how = int_argument(call, 1);
  return call->ok ? number_result(call, sys(shutdown, fd, how)) : NULL;
}

// (fd, level, name, value)
EXPORT(localSetOption) {
  int fd = int_argument(call, 0), level = int_argument(call, 1), name = int_argument(call, 2);
  int value = int_argument(call, 3);
  return call->ok ? number_result(call, set_option(fd, level, name, value)) : NULL;
}

// (fd, level, name)
EXPORT_QUICK(localGetOption) {
  int fd = int_argument(call, 0), level = int_argument(call, 1), name = int_argument(call, 2);
  return call->ok ? number_result(call, get_option(fd, level, name)) : NULL;
}

// (fd) makes a close of the TCP socket reset its connection.
EXPORT(localResetOnClose) {
  int fd = int_argument(call, 0);
  struct linger now = {.l_onoff = 1};
  return call->ok ? number_result(call, sys(setsockopt, fd, SOL_SOCKET, SO_LINGER, &now, sizeof now)) : NULL;
}

EXPORT(localNeverBlock) {
  int fd = int_argument(call, 0);
  return call->ok ? number_result(call, sys(ioctl, fd, FIONBIO, &(int){1})) : NULL;
}

// (fd, outgoing) -> how much is queued in that direction.
EXPORT_QUICK(localQueued) {
  int fd = int_argument(call, 0), outgoing = int_argument(call, 1), count = 0;
  return call->ok ? number_result(call, sys(ioctl, fd, outgoing ? SIOCOUTQ : SIOCINQ, &count) ?: count)
                  : NULL;
}

// (fd) -> 1 if it has something to read or accept.
EXPORT_QUICK(localIsReadable) {
  struct pollfd probe = {.fd = int_argument(call, 0), .events = POLLIN};
  return call->ok ? number_result(call, poll(&probe, 1, 0) != 0) : NULL;
}

// (fd) -> 1 if it has hung up.
EXPORT_QUICK(localHungUp) {
  struct pollfd probe = {.fd = int_argument(call, 0)};
  return call->ok ? number_result(call, poll(&probe, 1, 0) > 0 && (probe.revents & POLLHUP)) : NULL;
}

// (fd) -> 1 if another open file has a lock on the same file.
EXPORT(localLockedByOthers) {
  int fd = int_argument(call, 0);
  if (!call->ok) return NULL;
  bool locked = flock(fd, LOCK_EX | LOCK_NB) < 0 && errno == EWOULDBLOCK;
  flock(fd, LOCK_UN);
  return number_result(call, locked);
}

static uint64_t network_of(int fd) {
  uint64_t cookie = 0;
  getsockopt(fd, SOL_SOCKET, SO_NETNS_COOKIE, &cookie, &(socklen_t){sizeof cookie});
  return cookie;
}

static uint64_t our_network(void) {
  static uint64_t cookie;
  if (cookie == 0) {
    OWNED(fd, open_stream());
    cookie = network_of(fd);
  }
  return cookie;
}

static void *record_argument(call_t *call, int index, size_t size) {
  bytes_t bytes = bytes_argument(call, index);
  require(call, bytes.length == size, "the record has the wrong size");
  return bytes.data;
}

// (fd, endpoint) -> the protocol of an IP socket, and where it is bound. -EXDEV if it
// belongs to another network namespace than ours.
EXPORT_QUICK(localExamine) {
  int fd = int_argument(call, 0);
  void *into = record_argument(call, 1, sizeof(endpoint_t));
  if (!call->ok) return NULL;
  endpoint_t bound;
  int result = endpoint_bound(fd, &bound);
  if (result < 0) return number_result(call, result);
  memcpy(into, &bound, sizeof bound);
  if (get_option(fd, SOL_SOCKET, SO_TYPE) == SOCK_RAW) return number_result(call, -EPROTOTYPE);
  return number_result(call,
                       network_of(fd) == our_network() ? get_option(fd, SOL_SOCKET, SO_PROTOCOL) : -EXDEV);
}

// (fd, family, endpoint) starts to connect a TCP socket.
EXPORT(localConnect) {
  int fd = int_argument(call, 0), family = int_argument(call, 1);
  void *from = record_argument(call, 2, sizeof(endpoint_t));
  if (!call->ok) return NULL;
  endpoint_t target;
  memcpy(&target, from, sizeof target);
  inet_address_t address;
  socklen_t length = endpoint_write(&target, family, &address);
  return number_result(call, sys(ioctl, fd, FIONBIO, &(int){1}) ?: sys(connect, fd, &address, length));
}

// (text, 16 bytes) -> 1 if the text is an IP address.
EXPORT(localParseIp) {
  char text[INET6_ADDRSTRLEN];
  string_argument(call, 0, text, sizeof text);
  ip_t *into = record_argument(call, 1, sizeof(ip_t));
  if (!call->ok) return NULL;
  struct in_addr v4;
  if (inet_pton(AF_INET, text, &v4) != 1) return number_result(call, inet_pton(AF_INET6, text, into) == 1);
  *into = ip_from_v4(&v4);
  return number_result(call, 1);
}
