// The syscall hook: a seccomp filter hands a process tree's socket calls to a supervisor process.
#pragma once

#include <stdbool.h>

#include "../config.h"

// Puts the caller and all its future descendants under a new supervisor, which shares its lease.
// Returns NULL, or what forbids that and the remedy. It may return in a new process; see launch/relay.h.
const char *supervisor_attach(const hook_config_t *config);

// Whether that would return in a new process.
bool supervisor_needs_stand_in(void);

// Becomes the supervisor of the process at the other end of `channel`; see attach.h.
__attribute__((noreturn)) void supervisor_serve(const hook_config_t *config, int channel);
