#include "swap.h"

#include <fcntl.h>
#include <linux/kcmp.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../system.h"
#include "filter.h"
#include "notes.h"

int swap_prepare(hook_front_t *front, int fd, int replacement) {
  struct call *call = (struct call *)front;
  call->irreversible = true;
  call->replacement_inode = socket_inode(replacement);
  if (call->outgoing < 0) {
    call->outgoing = sys(fcntl, fd, F_DUPFD_CLOEXEC, 0);
    if (call->outgoing < 0) return call->outgoing;
  } else if (socket_inode(call->outgoing) == call->replacement_inode) {
    // A blocking connect that failed puts back the socket that the program still has.
    sys(close, disown(&call->outgoing));
  }
  int result = sys(dup3, replacement, fd, O_CLOEXEC);
  return result < 0 ? result : 0;
}

struct uses {
  hook_use_t *list;
  size_t count;
  bool incomplete;
};

static void collect(void *context, const hook_use_t *use) {
  struct uses *uses = context;
  hook_use_t *longer = reallocarray(uses->list, uses->count + 1, sizeof *use);
  if (!longer) {
    uses->incomplete = true;
    return;
  }
  uses->list = longer;
  uses->list[uses->count++] = *use;
}

// Whether the first `slots` descriptors hold no other use of the socket. kcmp shows that in a fraction of the
// time that /proc takes. Any doubt, or a kernel without kcmp, gives false.
static bool is_alone_among(struct call *call, int outgoing, int slots, bool with_epoll) {
  int number = call->request.data.args[0];
  pid_t us = getpid(), them = call->request.pid;
  if (sys(kcmp, us, them, KCMP_FILE, outgoing, number) != 0) return false;
  for (int other = 0; other < slots; other++) {
    int order = other == number ? -EBADF : sys(kcmp, us, them, KCMP_FILE, outgoing, other);
    if (order == -EBADF) continue;
    if (order <= 0) return false;
    struct kcmp_epoll_slot slot = {.efd = other, .tfd = number};
    // EINVAL: that is no epoll descriptor. ENOENT: it has nothing under our number.
    order = with_epoll ? sys(kcmp, us, them, KCMP_EPOLL_TFD, outgoing, &slot) : -ENOENT;
    if (order != -EINVAL && order != -ENOENT && order != -EBADF) return false;
  }
  return true;
}

// Nearly every socket that connects has one descriptor, and one registration at most. A small table is looked
// through whole, since the preload hook's own calls are not noted.
static bool collect_without_search(struct call *call, int outgoing, struct uses *uses) {
  int number = call->request.data.args[0];
  hook_use_t registration;
  noted_t noted = notes_take(socket_inode(outgoing), &registration);
  long slots = call_proc_number(call, "status", "\nFDSize:", 10);
  bool small = slots <= 2 * LOW_DESCRIPTORS;
  bool is_first_connect =
      call->request.data.nr == SYS_connect && get_option(outgoing, SOL_SOCKET, SO_DOMAIN) != AF_UNIX;
  if (slots < 0 || (!small && (noted == NOTED_TOO_MUCH || !is_first_connect))) return false;
  if (!is_alone_among(call, outgoing, small ? slots : LOW_DESCRIPTORS, small || number < LOW_DESCRIPTORS))
    return false;
  char file[32];
  snprintf(file, sizeof file, "fdinfo/%d", number);
  long flags = call_proc_number(call, file, "flags:", 8);
  if (flags < 0) return false;
  collect(uses, &(hook_use_t){.fd = number, .close_on_exec = flags & O_CLOEXEC, .epoll_fd = -1});
  if (!small && noted == NOTED_REGISTRATION) collect(uses, &registration);
  return true;
}

struct move {
  const hook_use_t *use;
  int epoll, outgoing, incoming;
};

static int move_in_own_table(void *argument) {
  const struct move *move = argument;
  int number = move->use->fd;
  int fds[] = {move->epoll, move->outgoing, move->incoming};
  for (size_t i = 0; i < LENGTH_OF(fds); i++) {
    if (fds[i] == number) fds[i] = sys(dup, number);
  }
  sys(dup3, fds[1], number, 0);
  if (sys(epoll_ctl, fds[0], EPOLL_CTL_DEL, number, NULL) < 0) return 0;
  sys(dup3, fds[2], number, 0);
  sys(epoll_ctl, fds[0], EPOLL_CTL_ADD, number, &move->use->event);
  return 0;
}

// epoll knows a registration by its file and its number, and the program will use its own number to change
// it. That number may be busy here, so the work is done by a clone with a copy of our descriptor table.
static int move_registration(struct call *call, const hook_use_t *use, int outgoing) {
  OWNED(epoll, call_get_fd(call, use->epoll_fd));
  if (epoll < 0) return epoll == -EBADF ? 0 : epoll;
  struct move move = {use, epoll, outgoing, call->fd};
  _Alignas(16) char stack[8192];
  pid_t helper = clone(move_in_own_table, stack + sizeof stack, CLONE_VM | CLONE_VFORK, &move);
  if (helper < 0) return -errno;
  waitpid(helper, NULL, __WCLONE);
  return 0;
}

int swap_commit(struct call *call) {
  if (call->outgoing < 0) return 0;
  OWNED(outgoing, disown(&call->outgoing));
  struct uses uses = {0};
  int result = collect_without_search(call, outgoing, &uses)
                   ? 0
                   : hook_find_uses(call->request.pid, outgoing, collect, &uses);
  // A kernel socket that comes back takes over these uses.
  if (uses.count > 1 && get_option(call->fd, SOL_SOCKET, SO_DOMAIN) != AF_UNIX)
    notes_give_up(socket_inode(call->fd));
  if (uses.incomplete) result = -ENOMEM;
  // Descriptors go first: a thread that epoll wakes must find the new socket.
  for (hook_use_t *use = uses.list; result == 0 && use < uses.list + uses.count; use++) {
    if (use->epoll_fd < 0) result = call_put_fd(call, call->fd, use->fd, use->close_on_exec);
  }
  for (hook_use_t *use = uses.list; result == 0 && use < uses.list + uses.count; use++) {
    if (use->epoll_fd >= 0) result = move_registration(call, use, outgoing);
  }
  free(uses.list);
  return result;
}
