// An upgrade takes the installed files away for a while, and the loader ignores a library that it cannot
// open. So where no net would catch the children of a running program, they load a copy that stays.
#pragma once

// The copy of the library in a folder under `state`, beside one of the launcher; NULL if there can be none.
char *spare_library(const char *state);
