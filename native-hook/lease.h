// The lease is a file beside the server's socket. It holds the pass, and each hooked process has a lock on
// it.
#pragma once
#include "config.h"

// Marks this process, and those that it forks, as users of the server until they exec or exit: an on-demand
// server stays while there are any. It holds no descriptor. Also fills in `config->pass` if it may.
void hook_take_lease(hook_config_t *config);

// Puts the pass in the environment, where it outlasts the file and a change of user: all of it if this
// process could change user, and otherwise its public part.
void hook_export_pass(const hook_config_t *config);

// False if the server has said that no program ever asked it for a socket of protocol 261.
bool hook_server_has_quic_sockets(const hook_config_t *config);
