// Starting an on-demand server again, while programs live that rely on it.
#pragma once
#include "../config.h"

bool server_answers(const hook_config_t *config);

// The command is in QUICIFY_REVIVE_0, _1 and so on, where nobody who looks for the server's process finds it.
// The lease is then descriptor 3.
bool revive_is_possible(void);

// Whether a hooked program holds the lease.
bool revive_is_wanted(void);

// Returns once a server answers, or this attempt has failed.
bool revive(const hook_config_t *config);
