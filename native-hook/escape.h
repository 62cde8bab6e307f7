// The record of what is not bridged. Nothing here allocates.
#pragma once
#include <stdbool.h>

#include "config.h"

typedef struct {
  // One of the words that server/escapes.ts lists.
  const char *kind;
  const char *program;
  // These two complete "PROGRAM ...": what happens and why, and then a sentence with the fix.
  const char *reason, *fix;
} escape_t;

#define STAYS_TCP ", so it is not bridged: any connections that it makes stay TCP."
#define GETS_NO_TCP ", so it is not bridged, and gets no TCP socket."

#define INHERITED_FIX "Let the program open the port itself, or run what opens it under quicify."

#define ALLOW_FIX "Allow the syscall hook on this system."
#define PRELOAD_ONLY_FIX "Leave out --hook preload."
#define STRICT_FIX "Give run --strict, which follows it from the start."
#define OBSTACLE_FIX "The syscall hook cannot attach: "
#define RESTART_FIX "Start the outermost `quicify run` again."

// Tells the server, and the user too if `errors` is a terminal or the stream that the user gave `run`. A
// program's descriptor 2 may be anything: under inetd it is the client. `pid` is zero for this process.
void escape_report(const hook_config_t *config, pid_t pid, int errors, escape_t escape);

// For a program that has set up an io_uring.
escape_t escape_by_ring(const char *program);

bool is_terminal(int fd);

// Writes "quicify: " and the three parts as one line, with control characters masked.
void write_report(int fd, const char *subject, const char *predicate, const char *sequel);
