// Finds a program as execvp does, and tells from its file which hook can attach to it.
// The preload library calls this between vfork and exec, so nothing here allocates.
#pragma once

#include <limits.h>
#include <stdbool.h>

enum program_kind {
  // Also whatever cannot be read or is no program: exec gives the verdict on those.
  PROGRAM_DYNAMIC,
  PROGRAM_STATIC,
  PROGRAM_GO,
  PROGRAM_OTHER_LIBC,
  PROGRAM_SETUID,
  PROGRAM_SETGID,
  PROGRAM_CAPABILITIES,
  PROGRAM_32_BIT,
  PROGRAM_OTHER_MACHINE,
};

struct program {
  enum program_kind kind;
  bool links_liburing;
};

// Writes the path that execvp would run. Returns 0, or an errno.
int program_find(const char *name, char path[PATH_MAX]);

// A script is judged by its interpreter.
struct program program_inspect(const char *path);

// True where only the syscall hook sees the program's socket calls.
bool program_needs_supervisor(enum program_kind kind);

// Why the preload hook cannot attach, as a predicate: "is statically linked".
const char *program_obstacle(enum program_kind kind);

// Writes "quicify: PATH PREDICATE CONSEQUENCE" to standard error, with control characters masked.
void program_report(const char *path, const char *predicate, const char *consequence);
void program_report_to(int fd, const char *path, const char *predicate, const char *consequence);
#define PROGRAM_NOT_BRIDGED ", so it is not bridged: its connections stay TCP."

// Warns if the program may make sockets that the preload hook never sees.
void program_report_io_uring(const char *path, struct program program);
