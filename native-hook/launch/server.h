// The launcher's dealings with the server: starting it on demand, and waiting for its last bytes.
#pragma once

#include "../config.h"
#include "plan.h"

// LAUNCHER --become-node NODE ARGUMENT... is how `quicify restart` reaches `server_become`.
#define BECOME_NODE_FLAG "--become-node"

// Becomes Node, outside the hook and the limits of whoever started us.
__attribute__((noreturn)) void server_become(char *const argv[]);

// Returns once the on-demand server answers, with the lease that keeps it running.
void server_ensure(const struct plan *plan, hook_config_t *config);

// Holds the lease in another process for as long as this one lives, for a program that has neither the
// library nor a supervisor of its own to hold it.
void server_keep_for_program(void);

// If the server lives in our PID namespace, and so would be killed with us, drains it and waits.
void server_drain(const char *socket_path);
