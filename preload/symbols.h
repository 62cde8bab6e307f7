// A library that is loaded with RTLD_DEEPBIND, and a dlsym on the C library's own handle, look in the C
// library before they look in a preloaded one. So we make the C library's table of symbols, in this process's
// memory, point to our wrappers.
#pragma once
#include <stdbool.h>

// Does it once. False if it cannot be done.
bool symbols_redirect(void);
