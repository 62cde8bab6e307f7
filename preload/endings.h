// What the wrappers do so that a connection ends as in TCP.
#pragma once
#include <stdbool.h>
#include <sys/socket.h>
#include <sys/types.h>

#include "../native-hook/endings.h"

// endings.c. Call this after each setsockopt that succeeded.
void note_option(int level, int name, const void *value, socklen_t length);
// Whether a read of this process may wait for a low-water mark.
extern bool uses_low_water;

// broken-pipe.c. Call this when the process may have got a bridged socket.
void watch_broken_pipes(void);
extern bool watches_broken_pipes;
// One more than the descriptor that this thread is writing to through a wrapper, or zero.
extern __thread __attribute__((tls_model("initial-exec"))) int writing_to;
// Drops the SIGPIPE that a write has left pending, if the program blocks it.
void forget_broken_pipe(void);

// elbow-room.c. Runs `task` where descriptors other than `fd` are free. Returns its result, or -EMFILE.
int with_elbow_room(int fd, int (*task)(void *), void *argument);
