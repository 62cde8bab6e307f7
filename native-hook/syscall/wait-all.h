// MSG_WAITALL on a bridged socket. When a reset cuts such a read short, a pair returns the bytes and forgets
// the error, so the next read would find a clean end. Reading for the program, piece by piece, leaves the
// error.
#pragma once

#include "call.h"

// For recvfrom and recvmsg.
long wait_all_receive(struct call *call);
