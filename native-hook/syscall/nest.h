// A `run` inside another cannot have a supervisor of its own, since the kernel allows one. It gives its
// settings to the outer supervisor, and gets a number, which it and its descendants carry as their soft
// RLIMIT_LOCKS. Linux has had no use for that limit since 2.4.
#pragma once

#include "call.h"

// For the inner launcher. Returns 0 or -errno.
int nest_enter(const hook_config_t *config);

// For the supervisor: the call that nest_enter makes, and the settings of a calling thread.
long nest_on_enter(struct call *call);
const hook_config_t *nest_config_of(const struct call *call);

// An inner `run` may be in a network namespace of its own. The first moves this thread there, if it can and
// must, and returns what the second needs to move it back.
int nest_visit_network(const struct call *call);
void nest_leave_network(int home);
