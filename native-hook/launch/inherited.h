// TCP sockets that `run` was given, as by systemd or inetd. Their connections are made already, or will be
// made by the kernel, so they cannot be bridged.
#pragma once

#include "../config.h"

// Puts those that a rule selects on record, or under --strict ends the process.
void inherited_check(const hook_config_t *config, const char *program);
