// The supervisor acts for a program that may since have dropped its privileges, and must not lend it ours.
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

// Limits this thread to the capabilities that `thread` has too. Returns what rights_restore needs.
uint64_t rights_limit_to(pid_t thread);
void rights_restore(uint64_t dropped);

// Makes this thread that user, save that it can still inspect the program; and root again.
bool rights_become(uid_t user);
void rights_return(void);

// A thread's effective capabilities, one bit for each. Zero names the caller.
uint64_t rights_of(pid_t thread);
