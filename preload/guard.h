// Keeps the hook's own descriptors from leaking when a call does not simply return.
#pragma once

// Runs `wait(argument)` with the program's signals, forks and cancellation allowed again.
long guard_wait(long (*wait)(void *), void *argument);
