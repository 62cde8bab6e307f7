#include "settings.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "../native-hook/launch/environment.h"
#include "../native-hook/system.h"

// A copy, because programs that set their title overwrite the environment they were started with.
static struct {
  bool taken, preload_only;
  char *entries[MAX_SETTINGS + 1];
  // Where this library was loaded from, and the installation if that is a copy.
  char *libraries[2], *launchers[2];
} kept;

static char *joined(const char *folder, int length, const char *name) {
  char *path;
  return asprintf(&path, "%.*s/%s", length, folder, name) < 0 ? NULL : path;
}

// Another library's constructor may start a child before ours has run, so each use calls this too.
__attribute__((constructor(102))) static void take_copy(void) {
  if (kept.taken) return;
  kept.taken = true;
  int saved = errno;
  size_t count = 0;
  for (char **entry = environ; entry && *entry && count < MAX_SETTINGS; entry++)
    if (strncmp(*entry, HOOK_ENV_PREFIX, strlen(HOOK_ENV_PREFIX)) == 0)
      kept.entries[count++] = strdup(*entry);
  kept.preload_only = getenv(PRELOAD_ONLY_VARIABLE);
  Dl_info self;
  const char *slash = dladdr(&kept, &self) ? strrchr(self.dli_fname, '/') : NULL;
  if (slash) {
    kept.libraries[0] = strdup(self.dli_fname);
    kept.launchers[0] = joined(self.dli_fname, slash - self.dli_fname, LAUNCHER_NAME);
  }
  const char *installed = getenv(INSTALLED_VARIABLE);
  if (installed) {
    kept.libraries[1] = joined(installed, PATH_MAX, LIBRARY_NAME);
    kept.launchers[1] = joined(installed, PATH_MAX, LAUNCHER_NAME);
  }
  errno = saved;
}

char *const *settings_entries(void) { return take_copy(), kept.entries; }
bool settings_preload_only(void) { return take_copy(), kept.preload_only; }

// This asks as the real user and without capabilities, which is what an exec leaves.
static const char *first_usable(char *const paths[2], int use) {
  take_copy();
  for (int i = 0; i < 2; i++)
    if (paths[i] && sys(faccessat, AT_FDCWD, paths[i], use) == 0) return paths[i];
  return NULL;
}

const char *settings_library(void) { return first_usable(kept.libraries, R_OK); }
const char *settings_launcher(void) { return first_usable(kept.launchers, X_OK); }
