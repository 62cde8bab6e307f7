#include "workers.h"

#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/ioctl.h>

#include "../system.h"
#include "dispatch.h"

#ifndef SECCOMP_IOCTL_NOTIF_SET_FLAGS
#define SECCOMP_IOCTL_NOTIF_SET_FLAGS SECCOMP_IOW(4, __u64)
#define SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP 1
#endif
enum { MOST_IDLE = 4, STACK_SIZE = 512 << 10 };

static atomic_int idle;

static bool add_worker(const struct supervisor *supervisor);

static void *work(void *argument) {
  const struct supervisor *supervisor = argument;
  for (;;) {
    struct seccomp_notif request = {0};
    if (sys(ioctl, supervisor->listener, SECCOMP_IOCTL_NOTIF_RECV, &request) < 0) {
      // Either a signal withdrew the call, or the last program has gone.
      if (poll(&(struct pollfd){.fd = supervisor->listener}, 1, 0) > 0) return NULL;
      continue;
    }
    if (atomic_fetch_sub(&idle, 1) == 1) add_worker(supervisor);
    dispatch(supervisor, request);
    if (atomic_load(&idle) >= MOST_IDLE) return NULL;
    atomic_fetch_add(&idle, 1);
  }
}

static bool add_worker(const struct supervisor *supervisor) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
  pthread_attr_setstacksize(&attributes, STACK_SIZE);
  atomic_fetch_add(&idle, 1);
  bool started = pthread_create(&(pthread_t){0}, &attributes, work, (void *)supervisor) == 0;
  if (!started) atomic_fetch_sub(&idle, 1);
  pthread_attr_destroy(&attributes);
  return started;
}

bool workers_start(const struct supervisor *supervisor) {
  // From Linux 6.6, caller and worker can hand the processor straight to each other.
  sys(ioctl, supervisor->listener, SECCOMP_IOCTL_NOTIF_SET_FLAGS, SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP);
  return add_worker(supervisor);
}
