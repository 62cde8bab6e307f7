// The program's descriptor table.
#pragma once
#include "../native-hook/hook.h"

// The front's `replace`.
int replace_descriptor(hook_front_t *front, int fd, int replacement);

// Visits the open descriptors below `limit`, without /proc.
void each_descriptor(int limit, void (*visit)(void *context, int fd), void *context);
