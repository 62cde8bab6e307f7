// What the wrappers have seen of each descriptor, which spares the hook most questions to the kernel. A
// program can make and close descriptors unseen, so no hint decides whether a connection is bridged.
#pragma once
#include <stdbool.h>
#include <stddef.h>

#include "../native-hook/hook.h"

typedef enum {
  // Inherited, received, or made behind our back.
  ORIGIN_UNKNOWN,
  // A pipe, or a socket of a kind that is never bridged.
  ORIGIN_FOREIGN,
  // A TCP socket that has not connected or listened yet, and has no duplicate.
  ORIGIN_FRESH,
  // The same with duplicates, which are all on one short list.
  ORIGIN_TWIN,
  // A TCP or bridged socket in use, with no duplicate.
  ORIGIN_SOLE,
} origin_t;

// Returns `fd`, which may be negative.
int hint_new(int fd, origin_t origin);
origin_t hint_origin(int fd);
// After a connect or listen.
void hint_used(int fd);
void hint_closing(int fd);
// Whether this process made the socket, rather than one that it was forked from.
bool hint_made_here(int fd);

// The descriptor was found not to be of protocol 261.
bool hint_is_not_quic(int fd);
void hint_not_quic(int fd);

// Visits every use of the socket, and returns true, if the hints know them all.
bool hint_all_uses(int fd, hook_visit_t *visit, void *context);
// Visits the descriptor itself, and its epoll registration if one was seen.
void hint_own_uses(int fd, hook_visit_t *visit, void *context);
