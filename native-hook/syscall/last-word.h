// The supervisor's advice on a failed connect. It cannot learn a program's exit status, so a program counts
// as failed if it ends without having connected since.
#pragma once

#include "call.h"

// As `advise` of a front.
void last_word_keep(struct call *call, const char *line);

// Gives the advice if its program has ended. The filter shows that all have a moment before a pidfd does.
void last_word_say(bool all_ended);
