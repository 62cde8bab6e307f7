// The supervisor's advice on a failed connect, for a program that exits with a failure and has not connected
// since. Before Linux 6.15 its status is lost once its parent has waited for it, and then counts as a
// failure.
#pragma once

#include "call.h"

// As `advise` of a front.
void last_word_keep(struct call *call, const char *line);

// Gives the advice if its program has ended. The filter shows that all have a moment before a pidfd does.
void last_word_say(bool all_ended);
