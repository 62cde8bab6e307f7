// Brings a trapped call's arguments to the socket logic, and its results back.
#pragma once

#include "call.h"

// Handles the call in `request` to its end, however long that takes.
void dispatch(const struct supervisor *supervisor, struct seccomp_notif request);
