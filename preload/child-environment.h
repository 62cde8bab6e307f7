// The environment that a hooked program's child gets. Nothing here allocates.
#pragma once
#include <stdbool.h>
#include <stddef.h>

// Of a list that ends in NULL, or is NULL.
size_t count_of(char *const list[]);

// Copies `envp` into `room`, which has that size, with the hook's settings, and with `library` unless it is
// NULL.
size_t child_environment_size(char *const envp[]);
char **child_environment(void *room, char *const envp[], const char *library, bool links_asan);

bool child_environment_has_hook(char *const envp[], const char *library);
