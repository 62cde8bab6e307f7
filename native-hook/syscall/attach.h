// How a process comes under a supervisor that waits at the other end of a channel. The launcher and the
// preload library share this side of it, so nothing here allocates.
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

// The supervisor first sends its process id. The process then makes two offers: one without a listener, to
// learn whether it can be inspected, because a filter cannot be taken off again; and then one with it.
struct offer {
  pid_t pid;
  int fd;
  // Of a byte that the supervisor can try to read.
  uint64_t address;
  bool patient;
};

struct verdict {
  char refused_call[20];
  int error;
};

enum { OBSTACLE_SIZE = 320 };

// Puts the net on this process. Returns NULL, or `obstacle` filled with what forbids that and the remedy.
const char *attach_over(int channel, bool behind_preload, char obstacle[OBSTACLE_SIZE]);

// The sysctl kernel.yama.ptrace_scope, or zero.
int yama_scope(void);
