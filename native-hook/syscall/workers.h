// The supervisor's threads: one for each call in progress, so that a blocked call holds up no other.
#pragma once

#include "call.h"

// Starts answering calls in the background. False if there is no thread to be had.
bool workers_start(const struct supervisor *supervisor);
