// What the lab's three C programs share.
#pragma once
#include <stdbool.h>

// Ends the program with `what` and errno's text unless `ok`.
void require(bool ok, const char *what);

// Parses a number from `low` to `high`, or ends the program with a message that names `what`.
double number(const char *text, double low, double high, const char *what);

// Seconds on a clock that every process of the machine shares.
double clock_now(void);
