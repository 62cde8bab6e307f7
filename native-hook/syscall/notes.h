// What the program has done with each TCP socket that it has not connected yet, beyond its low descriptors. A
// connect then finds the socket's uses without a search.
#pragma once

#include "call.h"

typedef enum { NOTED_NOTHING, NOTED_REGISTRATION, NOTED_TOO_MUCH } noted_t;

// For a trapped call that duplicates a descriptor, or registers it with epoll.
void notes_observe(struct call *call);

// The socket's uses are not known.
void notes_give_up(uint64_t inode);

// Forgets the socket, and tells what was noted of it.
noted_t notes_take(uint64_t inode, hook_use_t *registration);
