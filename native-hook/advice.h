// Advice on a failed connect waits for the end of the program, which may yet try another address or try
// again.
#pragma once
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#include "socket.h"

// Advice that is older says nothing about why the program ends.
enum { ADVICE_MILLISECONDS = 30000 };

// No call on this waits, since a signal handler may connect. One that finds it busy does nothing.
typedef struct {
  bool busy;
  pid_t process;
  int64_t time;
  char text[3 * MAX_CAUSE];
} advice_t;

// Adds a line that is not there yet, or with NULL drops all.
void advice_keep(advice_t *advice, pid_t process, const char *line);

// Writes out what is kept for that process, once.
void advice_give(advice_t *advice, pid_t process, int fd);
