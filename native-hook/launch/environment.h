// What the launcher leaves in the environment for the exec wrappers of the preload library.
#pragma once

#include "../config.h"

// Set under --hook preload, where a child that the library cannot reach gets no supervisor.
#define PRELOAD_ONLY_VARIABLE HOOK_ENV_PREFIX "PRELOAD_ONLY"

// Set where a filter is behind the library, which then marks its calls.
#define NET_VARIABLE HOOK_ENV_PREFIX "NET"
// Set by a program with a seccomp filter of its own, for its children: see preload/sandbox.h.
#define RESERVE_VARIABLE HOOK_ENV_PREFIX "RESERVE"
// The folder of the installed library, where the one in use is a copy: see spare.h.
#define INSTALLED_VARIABLE HOOK_ENV_PREFIX "INSTALLED"

#define LAUNCHER_NAME "quicify-launch"
#define LIBRARY_NAME "libquicify.so"
// LAUNCHER --supervise PATH ARGV0 ARGUMENT... runs a child of a preloaded program under the syscall hook.
#define SUPERVISE_FLAG "--supervise"
// LAUNCHER --attach is the supervisor of the running process at the other end of its standard input.
#define ATTACH_FLAG "--attach"

// Copies an LD_PRELOAD list without any copy of our library, and returns the end of the copy.
char *preload_list_without_hook(char *copy, const char *list);
