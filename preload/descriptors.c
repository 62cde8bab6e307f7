// Swapping a socket must also swap its duplicates and renew its epoll registrations. /proc lists them all,
// but at a cost that grows with the number of descriptors, so the hints come first. No result depends on a
// hint alone, since the kernel confirms each registration before it is renewed.
#include "descriptors.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/param.h>
#include <sys/resource.h>

#include "../native-hook/system.h"
#include "hints.h"

enum { MAX_USES = 256, MAX_SEARCHED = 1 << 17 };

typedef struct {
  int fd;
  uint64_t inode;
  size_t count;
  hook_use_t uses[MAX_USES];
} uses_t;

static void collect(void *context, const hook_use_t *use) {
  uses_t *found = context;
  if (found->count < MAX_USES) found->uses[found->count++] = *use;
}

void each_descriptor(int limit, void (*visit)(void *context, int fd), void *context) {
  struct rlimit files = {.rlim_cur = 1024};
  sys(prlimit64, 0, RLIMIT_NOFILE, NULL, &files);
  // One poll tells which numbers are open. It takes no more entries than that limit.
  struct pollfd batch[256];
  int size = MIN(LENGTH_OF(batch), files.rlim_cur);
  for (int first = 0; size > 0 && first < limit && (rlim_t)first < MAX(files.rlim_cur, 1024); first += size) {
    for (int i = 0; i < size; i++) batch[i] = (struct pollfd){.fd = first + i};
    sys(ppoll, batch, size, &(struct timespec){0});
    for (int i = 0; i < size; i++)
      if (!(batch[i].revents & POLLNVAL)) visit(context, batch[i].fd);
  }
}

static void collect_if_same(void *context, int fd) {
  uses_t *found = context;
  if (fd != found->fd && socket_inode(fd) == found->inode) hint_own_uses(fd, collect, found);
}

static void find_uses(int fd, uses_t *found) {
  if (hint_all_uses(fd, collect, found)) return;
  if (hook_find_uses(0, fd, collect, found) == 0 && found->count > 0) return;
  // There is no /proc, or no descriptor to read it with.
  found->fd = fd;
  found->inode = socket_inode(fd);
  hint_own_uses(fd, collect, found);
  each_descriptor(MAX_SEARCHED, collect_if_same, found);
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
