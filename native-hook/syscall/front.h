// A trapped call from its start to its answer, as a front of the socket logic.
#pragma once

#include "../escape.h"
#include "call.h"

// Waits for `events` on `fd`, within the socket's timeout option of that name. Returns 0, -EAGAIN or -EINTR.
int call_wait(struct call *call, int fd, short events, int timeout_option);

// Puts an escape on record under the caller's name, once for each process and kind in a row.
void call_report(struct call *call, escape_t escape);

// Fills in the callbacks of the socket logic, and opens `pidfd`.
void call_begin(struct call *call);

// Ends the call with a result, -errno or HOOK_PASS. With `new_fd_flags` not -1, a result that is not negative
// is a descriptor of ours, which moves to the program with those O_ flags.
void call_finish(struct call *call, long result, int new_fd_flags);
