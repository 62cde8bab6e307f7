// What each socket call means under quicify. A front catches the call, and brings its descriptor and
// arguments here as descriptors and memory of its own process.
//
// Every function is thread-safe, allocates nothing, leaves `errno` alone and keeps no state of a socket in
// the process. It returns the call's result, -errno, or HOOK_PASS.
#pragma once
#include <stdbool.h>
#include <stdint.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/types.h>

#include "config.h"
#include "escape.h"

// The call is not ours: let the kernel run it as it was made.
enum { HOOK_PASS = -4096 };

// One call in progress. A front embeds this in a structure of its own.
typedef struct hook_front hook_front_t;
struct hook_front {
  const hook_config_t *config;
  // The program, for `quicify status`. Zero names the calling process.
  pid_t pid;

  // Makes the call's descriptor, and its duplicates in the program, refer to `replacement`. Each keeps its
  // close-on-exec flag and epoll registrations. Afterwards `fd` must refer to `replacement` too, which stays
  // the caller's to close. Returns 0 or -errno.
  int (*replace)(hook_front_t *front, int fd, int replacement);
  // Waits until `fd` is readable or hung up, for as long as its SO_RCVTIMEO allows. Returns 0, -EAGAIN at the
  // timeout, or -EINTR. These are the only waits that can last: a call that is interrupted here may be made
  // again, and then carries on where it was.
  int (*wait)(hook_front_t *front, int fd);
  // Whether the program could open one more descriptor.
  bool (*has_room)(hook_front_t *front);
  // Whether the program made the socket itself, as far as the front knows, rather than inherit it.
  bool (*made_here)(hook_front_t *front, int fd);
  // Whether the caller is the program's only thread. If this is NULL, the hook waits only through `wait`.
  bool (*is_alone)(hook_front_t *front);
  // Whether a signal has come since the call began that would have ended a wait with EINTR. A wait that is
  // `timed` is never restarted. Needed only with `is_alone`.
  bool (*is_interrupted)(hook_front_t *front, bool timed);
  // Writes a line to the program's standard error, if that is a terminal.
  void (*warn)(hook_front_t *front, const char *line);
  // As `warn`, but only if the program then fails: see advice.h. NULL says that it has got further.
  void (*advise)(hook_front_t *front, const char *line);
  // Puts an escape on record, under the program's name.
  void (*report)(hook_front_t *front, escape_t escape);
};

// These two return a new descriptor. SOCK_CLOEXEC applies to it; a front that hands it on must do likewise.
int hook_socket(hook_front_t *front, int domain, int type, int protocol);
int hook_accept(hook_front_t *front, int fd, struct sockaddr *address, socklen_t *length, int flags);

int hook_bind(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length);
int hook_connect(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length);
int hook_listen(hook_front_t *front, int fd, int backlog);
int hook_shutdown(hook_front_t *front, int fd, int how);
int hook_getsockname(hook_front_t *front, int fd, struct sockaddr *address, socklen_t *length);
int hook_getpeername(hook_front_t *front, int fd, struct sockaddr *address, socklen_t *length);
int hook_getsockopt(hook_front_t *front, int fd, int level, int name, void *value, socklen_t *length);
int hook_setsockopt(hook_front_t *front, int fd, int level, int name, const void *value, socklen_t length);

// For the ioctl requests SIOCOUTQ and SIOCOUTQNSD. `count` has room for an int, and need not be aligned.
int hook_unsent(hook_front_t *front, int fd, unsigned long request, void *count);

// For a send that names an address or has MSG_FASTOPEN, which connects first. On 0 the front makes the same
// send with no address and without that flag.
int hook_prepare_send(hook_front_t *front, int fd, const struct sockaddr *address, socklen_t length,
                      int flags);

// For a read that failed with ECONNRESET or a write that failed with EPIPE: the -errno that TCP would give.
int hook_transfer_error(int fd, int error);

// Where a process uses a socket. `visit` is called for each descriptor, with `epoll_fd` -1, and for each
// epoll registration, with the descriptor under which it was made. All numbers are that process's.
typedef struct {
  int fd;
  bool close_on_exec;
  int epoll_fd;
  struct epoll_event event;
} hook_use_t;
typedef void hook_visit_t(void *context, const hook_use_t *use);

// `fd` is our own descriptor of the socket, and `pid` is zero for this process. Registrations and
// descriptors come in no particular order. Returns 0, or -errno if /proc cannot be read.
int hook_find_uses(pid_t pid, int fd, hook_visit_t *visit, void *context);
