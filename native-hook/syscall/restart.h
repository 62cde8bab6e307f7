// Before Linux 5.19, a signal cancels a trapped call even while we work on it, and the call then arrives
// again under a new id. The first worker takes over the new id, so that nothing is done twice or lost.
// On later kernels these functions do nothing.
#pragma once

#include "call.h"

// Enters a call that has its `fd`. False if it is the restart of one that another worker has.
bool restart_enter(struct call *call);

// For a call that was found cancelled: takes over its restart, and waits for that if work would be lost.
bool restart_await(struct call *call);

// True if a further call came in this one's name and is now in `request`, to be handled afresh.
bool restart_leave(struct call *call);
