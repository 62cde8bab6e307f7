// Swapping a socket must also swap its duplicates and renew its epoll registrations. /proc lists them all,
// but at a cost that grows with the number of descriptors. So we keep hints, which let the usual socket skip
// that search: one that this process made, never duplicated, and registered once at most. No result depends
// on a hint alone, since the kernel confirms each registration before it is renewed.
#include <fcntl.h>
#include <stdarg.h>
#include <unistd.h>

#include "../native-hook/system.h"
#include "front.h"

enum { HINTED_DESCRIPTORS = 1 << 17, MAX_USES = 64 };

typedef struct {
  bool simple;
  // The epoll descriptor, or -1.
  int epoll_fd;
  struct epoll_event event;
} hint_t;

static hint_t hints[HINTED_DESCRIPTORS];

static hint_t *simple_hint(int fd) {
  return fd >= 0 && fd < HINTED_DESCRIPTORS && hints[fd].simple ? &hints[fd] : NULL;
}

void note_new_socket(int fd) {
  if (fd >= 0 && fd < HINTED_DESCRIPTORS) hints[fd] = (hint_t){.simple = true, .epoll_fd = -1};
}

static int note_duplicate(int fd, int copy) {
  if (copy < 0) return copy;
  if (simple_hint(fd)) hints[fd].simple = false;
  if (simple_hint(copy)) hints[copy].simple = false;
  return copy;
}

WRAPPER int dup(int fd) { return note_duplicate(fd, REAL(dup)(fd)); }
WRAPPER int dup2(int fd, int copy) { return note_duplicate(fd, REAL(dup2)(fd, copy)); }
WRAPPER int dup3(int fd, int copy, int flags) { return note_duplicate(fd, REAL(dup3)(fd, copy, flags)); }

WRAPPER int fcntl(int fd, int command, ...) {
  va_list rest;
  va_start(rest, command);
  int result = REAL(fcntl)(fd, command, va_arg(rest, void *));
  va_end(rest);
  return command == F_DUPFD || command == F_DUPFD_CLOEXEC ? note_duplicate(fd, result) : result;
}

// On 64-bit systems the two are one function.
WRAPPER int fcntl64(int fd, int command, ...) __attribute__((alias("fcntl")));

WRAPPER int epoll_ctl(int epoll_fd, int operation, int fd, struct epoll_event *event) {
  int result = REAL(epoll_ctl)(epoll_fd, operation, fd, event);
  hint_t *hint = result == 0 ? simple_hint(fd) : NULL;
  if (!hint) return result;
  if (hint->epoll_fd >= 0 && hint->epoll_fd != epoll_fd) hint->simple = false;
  hint->epoll_fd = operation == EPOLL_CTL_DEL ? -1 : epoll_fd;
  if (operation != EPOLL_CTL_DEL) hint->event = *event;
  return result;
}

typedef struct {
  size_t count;
  hook_use_t uses[MAX_USES];
} uses_t;

static void collect(void *context, const hook_use_t *use) {
  uses_t *found = context;
  if (found->count < MAX_USES) found->uses[found->count++] = *use;
}

static void find_uses(int fd, uses_t *found) {
  const hint_t *hint = simple_hint(fd);
  if (!hint && hook_find_uses(0, fd, collect, found) == 0 && found->count > 0) return;
  collect(found,
          &(hook_use_t){.fd = fd, .close_on_exec = sys(fcntl, fd, F_GETFD) & FD_CLOEXEC, .epoll_fd = -1});
  if (hint && hint->epoll_fd >= 0)
    collect(found, &(hook_use_t){.fd = fd, .epoll_fd = hint->epoll_fd, .event = hint->event});
}

int replace_descriptor(hook_front_t *front, int fd, int replacement) {
  (void)front;
  uses_t found;
  found.count = 0;
  find_uses(fd, &found);
  hook_use_t *end = found.uses + found.count;
  // The old socket lives on in the server, so its registrations would too.
  for (hook_use_t *use = found.uses; use < end; use++)
    if (use->epoll_fd >= 0 && sys(epoll_ctl, use->epoll_fd, EPOLL_CTL_DEL, use->fd) < 0) use->fd = -1;
  int result = 0;
  for (hook_use_t *use = found.uses; use < end; use++) {
    if (use->epoll_fd >= 0 || use->fd == replacement) continue;
    int placed = sys(dup3, replacement, use->fd, use->close_on_exec ? O_CLOEXEC : 0);
    if (placed < 0 && use->fd == fd) result = placed;
  }
  for (hook_use_t *use = found.uses; use < end; use++)
    if (use->epoll_fd >= 0 && use->fd >= 0)
      sys(epoll_ctl, use->epoll_fd, EPOLL_CTL_ADD, use->fd, &use->event);
  return result;
}
