#include "control.h"

#include <poll.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/un.h>

#include "system.h"

_Static_assert(sizeof(request_header_t) == 48 && sizeof(reply_header_t) == 12 && sizeof(setup_t) == 608 &&
                   sizeof(query_t) == 16 && sizeof(path_info_t) == 72,
               "server/local/protocol.ts has these layouts");

// A server that is silent for this long counts as gone.
enum { PATIENCE_SECONDS = 20 };

// The server also listens on an abstract name made from the start of the pass. That one stays within reach
// after a chroot, or a change to a user who cannot enter the socket's folder.
static const char ABSTRACT_PREFIX[] = "\0quicify1/";
// One that drains leaves both to its successor, and takes this with the first free letter.
static const char DRAINING_PREFIX[] = "\0quicify1-draining/";
enum { MAX_PARTS = 16, RESTART_PAUSES = 200 };
static const struct timespec RESTART_PAUSE = {.tv_nsec = 25000000};

typedef union {
  struct cmsghdr header;
  char room[CMSG_SPACE(CONTROL_MAX_FDS * sizeof(int))];
} rights_t;

long send_with_fds(int fd, const struct iovec *parts, size_t part_count, const int *fds, size_t fd_count,
                   int flags) {
  if (fd_count > CONTROL_MAX_FDS) return -EINVAL;
  rights_t rights = {.room = {0}};
  struct msghdr message = {.msg_iov = (struct iovec *)parts, .msg_iovlen = part_count};
  if (fd_count > 0) {
    rights.header.cmsg_len = CMSG_LEN(fd_count * sizeof(int));
    rights.header.cmsg_level = SOL_SOCKET;
    rights.header.cmsg_type = SCM_RIGHTS;
    memcpy(rights.room + CMSG_LEN(0), fds, fd_count * sizeof(int));
    message.msg_control = &rights;
    message.msg_controllen = CMSG_SPACE(fd_count * sizeof(int));
  }
  return sys(sendmsg, fd, &message, flags | MSG_NOSIGNAL);
}

static void close_all(const int *fds, size_t *count) {
  while (*count > 0) sys(close, fds[--*count]);
}

long receive_with_fds(int fd, void *into, size_t size, int *fds, size_t *fd_count, int flags) {
  rights_t rights = {.room = {0}};
  struct msghdr message = {.msg_iov = &(struct iovec){into, size},
                           .msg_iovlen = 1,
                           .msg_control = &rights,
                           .msg_controllen = CMSG_LEN(CONTROL_MAX_FDS * sizeof(int))};
  *fd_count = 0;
  long received = sys(recvmsg, fd, &message, flags);
  if (received < 0) return received;
  if (message.msg_controllen > 0 && rights.header.cmsg_type == SCM_RIGHTS) {
    *fd_count = (rights.header.cmsg_len - CMSG_LEN(0)) / sizeof(int);
    memcpy(fds, rights.room + CMSG_LEN(0), *fd_count * sizeof(int));
  }
  if (!(message.msg_flags & MSG_CTRUNC)) return received;
  close_all(fds, fd_count);
  return -EMFILE;
}

static int connect_to(int fd, const struct sockaddr_un *name, size_t length) {
  int result;
  do result = sys(connect, fd, name, offsetof(struct sockaddr_un, sun_path) + length);
  while (result == -EINTR);
  return result;
}

static int connect_trusted(const hook_config_t *config, const struct sockaddr_un *name, size_t length) {
  OWNED(fd, sys(socket, AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (fd < 0) return fd;
  int result = connect_to(fd, name, length);
  if (result < 0) return result == -EACCES ? -EACCES : -ENETDOWN;

  struct ucred server = {.uid = -1};
  sys(getsockopt, fd, SOL_SOCKET, SO_PEERCRED, &server, &(socklen_t){sizeof server});
  bool trusted = server.uid == 0 || server.uid == config->first_user || server.uid == config->folder_owner ||
                 server.uid == (uid_t)sys(geteuid);
  return trusted ? disown(&fd) : -EACCES;
}

// The abstract name comes first, since after a logout the path may be a later server's.
static int reach(const hook_config_t *config) {
  struct sockaddr_un name = {.sun_family = AF_UNIX};
  if (config->pass[0]) {
    size_t prefix = sizeof ABSTRACT_PREFIX - 1;
    memcpy(name.sun_path, ABSTRACT_PREFIX, prefix);
    memcpy(name.sun_path + prefix, config->pass, HOOK_PUBLIC_PASS_LENGTH);
    int fd = connect_trusted(config, &name, prefix + HOOK_PUBLIC_PASS_LENGTH);
    if (fd != -ENETDOWN && fd != -EACCES) return fd;
  }
  strcpy(name.sun_path, config->socket);
  int fd = connect_trusted(config, &name, strlen(config->socket) + 1);
  return fd == -EACCES && config->on_demand ? -ENETDOWN : fd;
}

// An on-demand server that has ended is started again, so a new socket waits for it: but only once in a row.
static int reach_patiently(const hook_config_t *config) {
  static bool waited_in_vain;
  int fd = reach(config);
  for (int pauses = 0; fd == -ENETDOWN && !waited_in_vain && pauses < RESTART_PAUSES; pauses++) {
    if (pauses == 0) owned_stalled();
    sys(nanosleep, &RESTART_PAUSE);
    fd = reach(config);
  }
  waited_in_vain = fd == -ENETDOWN;
  return fd;
}

// The kernel counts all of a user's descriptors that are in transit, queued connections included, against the
// sender's own limit on open files. A burst of connects can pass a low limit, which we then lift for an
// instant.
static long send_despite_limit(int fd, const struct iovec *parts, size_t part_count, const int *fds,
                               size_t fd_count) {
  long sent = send_with_fds(fd, parts, part_count, fds, fd_count, 0);
  for (int waited = 0; sent == -ETOOMANYREFS && waited < PATIENCE_SECONDS * 1000; waited++) {
    struct rlimit limit = {0};
    sys(prlimit64, 0, RLIMIT_NOFILE, NULL, &limit);
    bool lifted = limit.rlim_cur < limit.rlim_max;
    if (lifted) sys(prlimit64, 0, RLIMIT_NOFILE, &((struct rlimit){limit.rlim_max, limit.rlim_max}));
    sent = send_with_fds(fd, parts, part_count, fds, fd_count, 0);
    if (lifted) sys(prlimit64, 0, RLIMIT_NOFILE, &limit);
    if (sent == -ETOOMANYREFS) sys(nanosleep, &((struct timespec){.tv_nsec = 1000000}));
  }
  return sent == -ETOOMANYREFS ? -ENOBUFS : sent;
}

static int send_request(int fd, const hook_config_t *config, pid_t pid, request_type_t type,
                        const struct iovec *body, size_t parts, const int *fds, size_t fd_count) {
  request_header_t header = {.magic = CONTROL_MAGIC, .version = CONTROL_VERSION, .type = type, .pid = pid};
  memcpy(header.pass, config->pass, sizeof header.pass);
  struct iovec all[MAX_PARTS] = {{&header, sizeof header}};
  for (size_t i = 0; i < parts; i++) {
    all[i + 1] = body[i];
    header.length += body[i].iov_len;
  }
  for (struct iovec *next = all, *end = all + parts + 1; next < end;) {
    long sent = send_despite_limit(fd, next, end - next, fds, fd_count);
    if (sent == -EINTR) continue;
    if (sent < 0) return sent == -EPIPE || sent == -ECONNRESET ? -ENETDOWN : sent;
    fd_count = 0;
    for (; next < end && (size_t)sent >= next->iov_len; next++) sent -= next->iov_len;
    if (next < end) *next = (struct iovec){(char *)next->iov_base + sent, next->iov_len - sent};
  }
  return 0;
}

int control_send(const hook_config_t *config, pid_t pid, request_type_t type, const struct iovec *body,
                 size_t parts, const int *fds, size_t fd_count) {
  if (parts >= MAX_PARTS) return -EINVAL;
  bool patient = config->on_demand &&
                 (type == REQUEST_CONNECT || type == REQUEST_CONNECT_PROMPTLY || type == REQUEST_LISTEN);
  OWNED(fd, patient ? reach_patiently(config) : reach(config));
  return fd < 0 ? fd : send_request(fd, config, pid, type, body, parts, fds, fd_count) ?: disown(&fd);
}

int control_send_query(const hook_config_t *config, int door, request_type_t type, query_t query, int fd) {
  struct sockaddr_un name = {.sun_family = AF_UNIX};
  size_t prefix = sizeof DRAINING_PREFIX - 1;
  memcpy(name.sun_path, DRAINING_PREFIX, prefix);
  name.sun_path[prefix] = 'a' + door - 1;
  OWNED(connection, door == 0 ? reach(config) : connect_trusted(config, &name, prefix + 1));
  if (connection < 0) return connection;
  return send_request(connection, config, 0, type, &(struct iovec){&query, sizeof query}, 1, &fd, fd >= 0)
             ?: disown(&connection);
}

static int receive_exactly(int connection, void *into, size_t size, reply_t *reply) {
  // The kernel counts these down, so signals do not prolong the wait.
  struct timespec usual = {.tv_nsec = 200000000}, patience = {.tv_sec = PATIENCE_SECONDS};
  for (size_t have = 0; have < size;) {
    int fds[CONTROL_MAX_FDS];
    size_t count;
    long received = receive_with_fds(connection, (char *)into + have, size - have, fds, &count,
                                     MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
    if (received == -EAGAIN) {
      struct pollfd readable = {.fd = connection, .events = POLLIN};
      long ready = sys(ppoll, &readable, 1, &usual);
      if (ready == 0) {
        owned_stalled();
        ready = sys(ppoll, &readable, 1, &patience);
      }
      if (ready <= 0 && ready != -EINTR) return -ENETDOWN;
      continue;
    }
    if (received <= 0) return received == -EMFILE ? received : -ENETDOWN;
    have += received;
    if (reply->fd_count > 0) close_all(fds, &count);
    for (size_t i = 0; i < count; i++) reply->fds[reply->fd_count++] = fds[i];
  }
  return 0;
}

int control_receive(int connection, reply_t *reply) {
  reply_header_t header = {0};
  reply->fd_count = 0;
  int result = receive_exactly(connection, &header, sizeof header, reply);
  if (result == 0 && header.magic != CONTROL_MAGIC) result = -ENETDOWN;
  if (result == 0) {
    if (header.length < reply->length) reply->length = header.length;
    result = receive_exactly(connection, reply->body, reply->length, reply);
  }
  if (result == 0) return -header.error;
  reply->length = 0;
  close_all(reply->fds, &reply->fd_count);
  return result;
}

int control_ask(const hook_config_t *config, request_type_t type, query_t query, int fd, reply_t *reply) {
  OWNED(connection, control_send_query(config, 0, type, query, fd));
  return connection < 0 ? connection : control_receive(connection, reply ? reply : &(reply_t){0});
}
