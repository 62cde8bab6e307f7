// What `run` left in the environment, as it was when the program started, and where the hook's files are now.
// These functions run between vfork and exec too, so they use only the stack.
#pragma once
#include <limits.h>
#include <stdbool.h>

enum { MAX_SETTINGS = 24 };

// The QUICIFY_HOOK_ entries, ending in NULL. There are none unless the hook is in use.
char *const *settings_entries(void);
bool settings_preload_only(void);

// The path under which a child can load the library, or NULL.
const char *settings_library(void);
// The path of the launcher, or NULL.
const char *settings_launcher(void);
