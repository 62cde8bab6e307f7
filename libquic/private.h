// What the library's parts share, and the options by which they ask the server for more than the draft has.
// server/socket-api/abi.ts is the other side.
#pragma once
#include <syslog.h>

#define QUIC_PUBLIC __attribute__((visibility("default")))

enum {
  OPTION_HANDSHAKE_START = 0x5180,  // set: handshake_request
  OPTION_HANDSHAKE_RESULT,          // get: waits, then gives handshake_result
  OPTION_FIRST_USE,                 // set: bytes that name a 0-RTT flight; EEXIST if seen before
  OPTION_IS_SERVER,                 // get: int
  OPTION_SEND_ALERT,                // set: one byte, a TLS alert that ends the handshake
};

enum { FIELD_ALPNS, FIELD_HOSTNAME, FIELD_KEY, FIELD_CERTIFICATE, FIELD_PSKS, FIELD_COUNT };

// The fields follow each other in `bytes`. Files travel as their contents, so the server opens none.
struct handshake_request {
  unsigned is_server;
  unsigned lengths[FIELD_COUNT];
  char bytes[60 * 1024];
};

struct handshake_result {
  int error;
  char cause[1020];
};

void quicify_log(int level, const char *format, ...) __attribute__((format(printf, 2, 3)));
