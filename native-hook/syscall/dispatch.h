// Brings a trapped call's arguments to the socket logic, and its results back.
#pragma once

#include "call.h"

// getsockopt(-1, PRESENCE_LEVEL, ...) succeeds under a supervisor and nowhere else.
enum { PRESENCE_LEVEL = 0x71636679 };

// Handles the call in `request` to its end, however long that takes.
void dispatch(const struct supervisor *supervisor, struct seccomp_notif request);
