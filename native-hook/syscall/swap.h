// Puts a new socket under a program's descriptor, its duplicates and its epoll registrations.
#pragma once

#include "call.h"

// The socket logic's `replace`. It changes only our copy; the program follows at swap_commit.
int swap_prepare(hook_front_t *front, int fd, int replacement);

// Does nothing unless a swap is prepared. Returns 0 or -errno.
int swap_commit(struct call *call);
