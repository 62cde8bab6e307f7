// What becomes of a child that the preload library cannot reach and no supervisor follows. The user asked for
// its parent, and it may be a tool that never opens a socket, so it runs. The launcher and the library share
// this.
#pragma once

#include "../config.h"
#include "program.h"

// Puts on record that the child's connections stay TCP.
void unhooked_report(const hook_config_t *config, const char *path, enum program_kind kind, const char *fix);

// For the process that is about to become the child. Has the kernel refuse it TCP sockets, if every one of
// them would have been bridged, and puts either outcome on record.
void unhooked_confine(const hook_config_t *config, const char *path, enum program_kind kind, const char *fix);
