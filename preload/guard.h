// Keeps the hook's own descriptors from leaking when a call does not simply return.
#pragma once
#include <stdbool.h>

// Runs `wait(argument)` with the program's signals, forks and cancellation allowed again.
long guard_wait(long (*wait)(void *), void *argument);
// Whether a signal is held back whose handler would make a wait fail with EINTR. Any handler does that to a
// wait that is `timed`.
bool guard_holds_interruption(bool timed);
