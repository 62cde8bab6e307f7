// The trapped calls that the supervisor cannot bridge, and either refuses or puts on record.
#pragma once

#include "call.h"

// Each returns the call's result.
long unbridged_on_32_bit_socket(struct call *call);
long unbridged_on_hidden_process(struct call *call);
long unbridged_on_ring(struct call *call);
long unbridged_on_supervisor(struct call *call);

// Whether a connect is the C library's own, to ask a name server over TCP.
bool unbridged_is_name_lookup(struct call *call, const struct sockaddr *address, socklen_t length);
