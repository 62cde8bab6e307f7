// The least that one side of any QUIC bridge must do: move bytes between a local socket and UDP, with
// AES-128-GCM and header protection on each datagram, GSO, GRO and a window. It has no frames, no timers and
// no recovery, so it works only where nothing is lost.
#pragma once
#include <stdbool.h>

// Two UDP sockets on loopback, each connected to the other.
void tunnel_sockets(int sockets[2]);

// Runs until either socket ends.
void tunnel_run(int local, int network, bool multi_buffer);
