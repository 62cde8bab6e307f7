// Finds a program as execvp does, and tells from its file which hook can attach to it.
// The preload library calls this between vfork and exec, so nothing here allocates.
#pragma once

#include <limits.h>
#include <stdbool.h>

enum program_kind {
  // Also whatever cannot be read, or is no program: exec gives the verdict on those.
  PROGRAM_DYNAMIC,
  PROGRAM_STATIC,
  PROGRAM_GO,
  PROGRAM_OTHER_LIBC,
  // The loader ignores LD_PRELOAD when the effective user or group is not the real one.
  PROGRAM_CHANGED_USER,
  PROGRAM_SETUID,
  PROGRAM_SETGID,
  PROGRAM_CAPABILITIES,
  PROGRAM_32_BIT,
  PROGRAM_OTHER_MACHINE,
};

struct program {
  enum program_kind kind;
  bool runnable, links_asan;
  // It may be of any kind, and so needs the library and a supervisor both.
  bool unreadable;
};

// Writes the path that execvp would run. Returns 0, or an errno.
int program_find(const char *name, char path[PATH_MAX]);

// A script is judged by its interpreter.
struct program program_inspect(const char *path);

// True where only the syscall hook sees the program's socket calls.
bool program_needs_supervisor(enum program_kind kind);

// True where exec grants something, and the loader therefore ignores LD_PRELOAD.
bool program_is_privileged(enum program_kind kind);

// Why the preload hook cannot attach, as a predicate: "is statically linked".
const char *program_obstacle(enum program_kind kind);

// Whether the program makes IP sockets and has no call with which to connect or accept them, other than a
// ring's.
bool program_connects_by_ring(const char *path);

// AddressSanitizer's runtime ends a program in which another library comes first, unless this is in its
// options.
#define ASAN_VARIABLE "ASAN_OPTIONS"
#define ASAN_ANY_ORDER "verify_asan_link_order=0"
