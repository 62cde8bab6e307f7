// Putting the net behind a program that is running already.
#pragma once
#include <stdbool.h>

// Returns NULL once a supervisor follows this process, or else the fix to give the user. Unless the process
// has CAP_SYS_ADMIN, setuid programs then gain nothing under it.
const char *net_attach(void);

// For a program that is about to make socket calls past the wrappers, as `how` says ("loads a Go library").
// Attaches the net, or puts the escape on record.
void net_require(const char *how);

// Whether anything past the wrappers is caught or refused, or on record already.
bool net_is_settled(void);

// For a call after which the hook's files may be out of any child's reach. Attaches the net if that is free.
void net_before_new_root(void);
