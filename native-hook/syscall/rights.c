#include "rights.h"

#include <linux/capability.h>
#include <stdbool.h>
#include <stdio.h>
#include <sys/stat.h>

#include "../system.h"

typedef struct __user_cap_data_struct capabilities_t[2];

static uint64_t read_capabilities(pid_t thread, capabilities_t into) {
  struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, thread};
  if (sys(capget, &header, into) < 0) return 0;
  return (uint64_t)into[1].effective << 32 | into[0].effective;
}

uint64_t rights_of(pid_t thread) { return read_capabilities(thread, (capabilities_t){0}); }

static void toggle(uint64_t capabilities) {
  if (!capabilities) return;
  capabilities_t own = {0};
  read_capabilities(0, own);
  own[0].effective ^= (uint32_t)capabilities;
  own[1].effective ^= capabilities >> 32;
  sys(capset, &((struct __user_cap_header_struct){_LINUX_CAPABILITY_VERSION_3, 0}), own);
}

// Capabilities held in another user namespace count for nothing in ours.
static bool shares_user_namespace(pid_t thread) {
  char path[64];
  snprintf(path, sizeof path, "/proc/%d/ns/user", thread);
  struct stat theirs, ours;
  if (stat("/proc/self/ns/user", &ours) < 0) return true;
  return stat(path, &theirs) == 0 && theirs.st_ino == ours.st_ino;
}

uint64_t rights_limit_to(pid_t thread) {
  uint64_t dropped = rights_of(0);
  if (dropped && shares_user_namespace(thread)) dropped &= ~rights_of(thread);
  toggle(dropped);
  return dropped;
}

void rights_restore(uint64_t dropped) { toggle(dropped); }

bool rights_become(uid_t user) {
  uint64_t kept = rights_of(0) & (1 << CAP_SYS_PTRACE | 1 << CAP_SYS_RESOURCE);
  if (sys(getuid) != 0 || sys(setresuid, -1, user, -1) < 0) return false;
  toggle(kept);
  return true;
}

void rights_return(void) { sys(setresuid, -1, 0, -1); }
