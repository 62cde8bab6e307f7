#include "restart.h"

#include <pthread.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>

#include "../system.h"

// A program that gets EINTR instead of a restart may never call again.
enum { RESTART_LIMIT_SECONDS = 1 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t restarted = PTHREAD_COND_INITIALIZER;
static struct call *in_progress;

static bool is_restart_of(const struct call *later, const struct call *earlier) {
  // Registers beyond a call's own arguments hold anything, but a restart leaves them as they were.
  return later->request.pid == earlier->request.pid &&
         !memcmp(&later->request.data, &earlier->request.data, sizeof later->request.data) &&
         (later->socket_inode == earlier->socket_inode || later->socket_inode == earlier->replacement_inode);
}

bool restart_enter(struct call *call) {
  if (call->supervisor->patient) return true;
  call->socket_inode = socket_inode(call->fd);
  pthread_mutex_lock(&lock);
  struct call *earlier = in_progress;
  while (earlier && !is_restart_of(call, earlier)) earlier = earlier->next;
  if (!earlier) {
    call->next = in_progress;
    in_progress = call;
  } else if (sys(ioctl, call->supervisor->listener, SECCOMP_IOCTL_NOTIF_ID_VALID, &call->request.id) == 0) {
    // Workers overtake each other, so this may be an older attempt than the one recorded.
    earlier->successor = call->request;
    earlier->has_successor = true;
    pthread_cond_broadcast(&restarted);
  }
  pthread_mutex_unlock(&lock);
  return !earlier;
}

static bool take_successor(struct call *call) {
  if (!call->has_successor) return false;
  call->request = call->successor;
  call->has_successor = false;
  return true;
}

bool restart_await(struct call *call) {
  if (call->supervisor->patient) return false;
  struct timespec deadline;
  clock_gettime(CLOCK_REALTIME, &deadline);
  deadline.tv_sec += RESTART_LIMIT_SECONDS;
  pthread_mutex_lock(&lock);
  while (call->irreversible && !call->has_successor) {
    if (pthread_cond_timedwait(&restarted, &lock, &deadline) != 0) call->irreversible = false;
  }
  bool taken = take_successor(call);
  pthread_mutex_unlock(&lock);
  return taken;
}

bool restart_leave(struct call *call) {
  if (call->supervisor->patient) return false;
  pthread_mutex_lock(&lock);
  struct call **link = &in_progress;
  while (*link && *link != call) link = &(*link)->next;
  if (*link) *link = call->next;
  bool taken = take_successor(call);
  pthread_mutex_unlock(&lock);
  return taken;
}
