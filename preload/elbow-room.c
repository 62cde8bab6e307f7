// Asking the server takes descriptors, and a program that has none left is just the one that resets
// connections. A child that shares our memory has a table of its own, in which it can make room. The caller
// sleeps meanwhile.
#include <sched.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "endings.h"
#include "front.h"

enum { STACK_SIZE = 128 * 1024, ROOM = 5 };

typedef struct {
  int fd, result;
  int (*task)(void *);
  void *argument;
} errand_t;

static int run_errand(void *argument) {
  errand_t *errand = argument;
  for (int fd = 0; fd < ROOM; fd++)
    if (fd != errand->fd) sys(close, fd);
  errand->result = errand->task(errand->argument);
  return sys(exit, 0);
}

int with_elbow_room(int fd, int (*task)(void *), void *argument) {
  if (reserve != RESERVE_NONE) return -EMFILE;
  long stack =
      sys(mmap, NULL, STACK_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1);
  if (stack < 0) return -EMFILE;
  // While a scope is open the program's signals are blocked, so none of its handlers runs in the child.
  OWNED(nothing, -1);
  errand_t errand = {fd, -EMFILE, task, argument};
  int saved = errno;
  // With no signal for its end, the child stays hidden from the program's own waits.
  int child = clone(run_errand, (char *)stack + STACK_SIZE, CLONE_VM | CLONE_VFORK, &errand);
  errno = saved;
  while (child > 0 && sys(wait4, child, NULL, __WCLONE) == -EINTR) continue;
  sys(munmap, stack, STACK_SIZE);
  return errand.result;
}
