// A seccomp sandbox may kill a program for a call that only the hook would make. So we read each filter that
// the program installs, and keep to what it allows.
#pragma once

// Makes a call of seccomp or prctl that may install a filter. Returns its result, or -errno.
long sandbox_call(long number, const long arguments[6]);
