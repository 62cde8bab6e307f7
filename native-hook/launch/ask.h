// Asking a running server for the plan, which spares starting Node. server/config/plan-service.ts answers.
#pragma once
#include <stddef.h>

// The plan's records, or NULL if no server gives them.
char *ask_server(int count, char **arguments, size_t *size);
