// Where the launcher cannot become the program, it stands in for it: it passes signals on, stops when the
// program stops, and ends as the program ends. Both functions return only in the process that is to exec.
#pragma once

#include <stdbool.h>

// For a container's first process: adopts orphans, and lets the server deliver before the container ends.
void relay_as_init(const char *socket_path);

// Puts a subreaper between the stand-in and the program. `serve` is called in it once the program's process
// exists, and must leave `kept` open; its result does not matter here. The subreaper lives until the last
// descendant has gone, which the stand-in does not wait for.
void relay_through_subreaper(bool (*serve)(int argument, int kept), int argument);
