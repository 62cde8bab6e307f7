// Telling a socket of protocol 261 from other descriptors. Its abstract name says so, in any process.
#include <fcntl.h>
#include <string.h>
#include <sys/random.h>
#include <sys/un.h>
#include <time.h>

#include "../native-hook/lease.h"
#include "descriptors.h"
#include "front.h"
#include "quic-call.h"

#define PREFIX "\0quicify-261"
enum { INHERITED_LIMIT = 1024 };

typedef struct {
  sa_family_t domain;
  char prefix[sizeof PREFIX - 1];
  uint8_t family, type;
  uint8_t unique[16];
} name_t;

atomic_bool quic_in_use;

quic_kind_t quic_kind(int fd) {
  name_t name;
  socklen_t length = sizeof name;
  bool ours = sys(getsockname, fd, &name, &length) == 0 && length == sizeof name && name.domain == AF_UNIX &&
              memcmp(name.prefix, PREFIX, sizeof name.prefix) == 0;
  if (!ours) return (quic_kind_t){AF_UNSPEC, 0, 0};
  quic_kind_t kind = {name.family, name.type, 0};
  memcpy(&kind.key, name.unique, sizeof kind.key);
  return kind;
}

bool quic_check(int fd) {
  if (hint_is_not_quic(fd) || reserve == RESERVE_BLIND) return false;
  if (quic_kind(fd).family != AF_UNSPEC) return true;
  hint_not_quic(fd);
  return false;
}

bool quic_check_afresh(int fd) { return !hint_is_not_quic(fd) && quic_kind(fd).family != AF_UNSPEC; }

int quic_adopt(int fd, int family, int type, int flags) {
  OWNED(adopted, fd);
  if (fd < 0) return -EMFILE;
  name_t name = {.domain = AF_UNIX, .family = family, .type = type};
  memcpy(name.prefix, PREFIX, sizeof name.prefix);
  int result = sys(getrandom, name.unique, sizeof name.unique, GRND_INSECURE);
  if (result >= 0) result = sys(bind, fd, &name, sizeof name);
  if (result < 0) return result;
  // The smallest buffer, so that a little ballast from the server holds back POLLOUT.
  set_option(fd, SOL_SOCKET, SO_SNDBUF, 0);
  sys(fcntl, fd, F_SETFL, flags & SOCK_NONBLOCK ? O_NONBLOCK : 0);
  sys(fcntl, fd, F_SETFD, flags & SOCK_CLOEXEC ? FD_CLOEXEC : 0);
  quic_in_use = true;
  return disown(&adopted);
}

// No descriptor can be of this protocol until some program has asked the server for one.
static bool may_exist(void) {
  return !quic_in_use && reserve == RESERVE_NONE && hook_server_has_quic_sockets(preload_front()->config);
}

static void notice(void *context, int fd) {
  (void)context;
  if (quic_check(fd)) quic_in_use = true;
}

__attribute__((constructor(102))) static void notice_inherited(void) {
  if (may_exist()) each_descriptor(INHERITED_LIMIT, notice, NULL);
}

void quic_notice_received(struct msghdr *message) {
  for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
    if (item->cmsg_level != SOL_SOCKET || item->cmsg_type != SCM_RIGHTS) continue;
    for (size_t at = 0; CMSG_LEN(at + sizeof(int)) <= item->cmsg_len; at += sizeof(int)) {
      int fd;
      memcpy(&fd, CMSG_DATA(item) + at, sizeof fd);
      hint_new(fd, ORIGIN_UNKNOWN);
      if (may_exist()) notice(NULL, fd);
    }
  }
}
