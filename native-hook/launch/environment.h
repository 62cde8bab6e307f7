// What the launcher leaves in the environment for the exec wrappers of the preload library.
#pragma once

#include "../config.h"

// Set under --hook preload, where a child that the library cannot reach gets no supervisor.
#define PRELOAD_ONLY_VARIABLE HOOK_ENV_PREFIX "PRELOAD_ONLY"

#define LAUNCHER_NAME "quicify-launch"
#define LIBRARY_NAME "libquicify.so"
// LAUNCHER --supervise PATH ARGV0 ARGUMENT... runs a child of a preloaded program under the syscall hook.
#define SUPERVISE_FLAG "--supervise"

// Copies an LD_PRELOAD list without any copy of our library, and returns the end of the copy.
char *preload_list_without_hook(char *copy, const char *list);
