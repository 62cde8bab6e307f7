#include "hints.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <unistd.h>

#include "real.h"

enum { HINTED_DESCRIPTORS = 1 << 17, MAX_TWINS = 256 };

typedef struct {
  uint8_t origin, generation;
  bool not_quic : 1, registered : 1, registered_twice : 1;
  int epoll_fd;
  struct epoll_event event;
} hint_t;

static hint_t hints[HINTED_DESCRIPTORS];
// One more than the descriptor, so that zero is free.
static atomic_int twins[MAX_TWINS];
// Counts forks.
static uint8_t generation;

static hint_t *hint_of(int fd) { return fd >= 0 && fd < HINTED_DESCRIPTORS ? &hints[fd] : NULL; }

int hint_new(int fd, origin_t origin) {
  if (hint_of(fd)) hints[fd] = (hint_t){.origin = origin, .generation = generation};
  return fd;
}

origin_t hint_origin(int fd) { return hint_of(fd) ? hints[fd].origin : ORIGIN_UNKNOWN; }

bool hint_made_here(int fd) { return hint_origin(fd) >= ORIGIN_FRESH && hints[fd].generation == generation; }

bool hint_is_not_quic(int fd) {
  return hint_of(fd) && (hints[fd].not_quic || hints[fd].origin != ORIGIN_UNKNOWN);
}

void hint_not_quic(int fd) {
  if (hint_of(fd)) hints[fd].not_quic = true;
}

static void forget_twin(size_t slot) {
  int fd = atomic_exchange(&twins[slot], 0) - 1;
  if (hint_origin(fd) == ORIGIN_TWIN) hints[fd].origin = ORIGIN_UNKNOWN;
}

void hint_used(int fd) {
  if (hint_origin(fd) == ORIGIN_FRESH) hints[fd].origin = ORIGIN_SOLE;
  if (hint_origin(fd) != ORIGIN_TWIN) return;
  uint64_t inode = socket_inode(fd);
  for (size_t slot = 0; slot < MAX_TWINS; slot++) {
    uint64_t other = twins[slot] ? socket_inode(twins[slot] - 1) : 0;
    if (twins[slot] && (other == inode || other == 0)) forget_twin(slot);
  }
}

static bool list_twin(int fd) {
  if (!hint_of(fd)) return false;
  hints[fd].origin = ORIGIN_TWIN;
  for (size_t slot = 0; slot < MAX_TWINS; slot++)
    if (twins[slot] == fd + 1) return true;
  for (size_t slot = 0; slot < MAX_TWINS; slot++)
    if (atomic_compare_exchange_strong(&twins[slot], &(int){0}, fd + 1)) return true;
  hints[fd].origin = ORIGIN_UNKNOWN;
  return false;
}

// A child of vfork shares these hints and not the descriptors, so a number that the caller chooses never
// takes on ORIGIN_FOREIGN: in the parent it may be a bridged socket.
static int note_duplicate(int fd, int copy) {
  if (copy < 0 || copy == fd) return copy;
  origin_t origin = hint_origin(fd);
  hint_new(copy, ORIGIN_UNKNOWN);
  if (origin == ORIGIN_SOLE) hints[fd].origin = ORIGIN_UNKNOWN;
  if (origin != ORIGIN_FRESH && origin != ORIGIN_TWIN) return copy;
  if (list_twin(fd) && list_twin(copy))
    hints[copy].generation = hints[fd].generation;
  else
    for (size_t slot = 0; slot < MAX_TWINS; slot++) forget_twin(slot);
  return copy;
}

static int note_lowest_duplicate(int fd, int copy) {
  return hint_origin(fd) == ORIGIN_FOREIGN ? hint_new(copy, ORIGIN_FOREIGN) : note_duplicate(fd, copy);
}

void hint_own_uses(int fd, hook_visit_t *visit, void *context) {
  visit(context,
        &(hook_use_t){.fd = fd, .close_on_exec = sys(fcntl, fd, F_GETFD) & FD_CLOEXEC, .epoll_fd = -1});
  if (hint_of(fd) && hints[fd].registered)
    visit(context, &(hook_use_t){.fd = fd, .epoll_fd = hints[fd].epoll_fd, .event = hints[fd].event});
}

bool hint_all_uses(int fd, hook_visit_t *visit, void *context) {
  origin_t origin = hint_origin(fd);
  if (origin < ORIGIN_FRESH || hints[fd].registered_twice) return false;
  int same[MAX_TWINS + 1] = {fd};
  size_t count = 1;
  uint64_t inode = origin == ORIGIN_TWIN ? socket_inode(fd) : 0;
  for (size_t slot = 0; inode && slot < MAX_TWINS; slot++) {
    int other = twins[slot] - 1;
    if (other < 0 || other == fd || socket_inode(other) != inode) continue;
    if (hints[other].registered_twice) return false;
    same[count++] = other;
  }
  for (size_t i = 0; i < count; i++) hint_own_uses(same[i], visit, context);
  return true;
}

static void count_fork(void) { generation++; }

__attribute__((constructor(101))) static void watch_forks(void) { pthread_atfork(NULL, NULL, count_fork); }

WRAPPER int dup(int fd) { return note_lowest_duplicate(fd, PASSED(dup, fd)); }
WRAPPER int dup3(int fd, int copy, int flags) { return note_duplicate(fd, PASSED(dup3, fd, copy, flags)); }

WRAPPER int dup2(int fd, int copy) {
#ifdef SYS_dup2
  return note_duplicate(fd, PASSED(dup2, fd, copy));
#else
  return fd == copy ? REAL(dup2)(fd, copy) : dup3(fd, copy, 0);
#endif
}

WRAPPER int fcntl(int fd, int command, ...) {
  va_list rest;
  va_start(rest, command);
  void *argument = va_arg(rest, void *);
  va_end(rest);
  if (command != F_DUPFD && command != F_DUPFD_CLOEXEC) return REAL(fcntl)(fd, command, argument);
  return note_lowest_duplicate(fd, PASSED(fcntl, fd, command, argument));
}

// On 64-bit systems the two are one function.
WRAPPER int fcntl64(int fd, int command, ...) __attribute__((alias("fcntl")));

WRAPPER int epoll_ctl(int epoll_fd, int operation, int fd, struct epoll_event *event) {
  int result = PASSED(epoll_ctl, epoll_fd, operation, fd, event);
  hint_t *hint = result == 0 ? hint_of(fd) : NULL;
  if (!hint) return result;
  if (hint->registered && hint->epoll_fd != epoll_fd) hint->registered_twice = true;
  hint->registered = operation != EPOLL_CTL_DEL;
  hint->epoll_fd = epoll_fd;
  if (hint->registered) hint->event = *event;
  return result;
}

// What is known of a socket that may be bridged stays, since the caller may be a child of vfork.
void hint_closing(int fd) {
  if (hint_origin(fd) == ORIGIN_FOREIGN) hint_new(fd, ORIGIN_UNKNOWN);
}

static int note_foreign_pair(int result, const int *ends) {
  for (int i = 0; i < 2 && result == 0; i++) hint_new(ends[i], ORIGIN_FOREIGN);
  return result;
}

WRAPPER int pipe(int ends[2]) { return note_foreign_pair(REAL(pipe)(ends), ends); }
WRAPPER int pipe2(int ends[2], int flags) { return note_foreign_pair(REAL(pipe2)(ends, flags), ends); }

WRAPPER int socketpair(int domain, int type, int protocol, int ends[2]) {
  return note_foreign_pair(REAL(socketpair)(domain, type, protocol, ends), ends);
}
