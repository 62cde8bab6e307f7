// A bridged socket is one end of a socket pair. All that the hook knows of it lives in that kernel object, so
// it follows the descriptor through dup, fork, exec and passing:
//
//   - the end's abstract name holds a tag, with the addresses;
//   - the name of the server's end, if it has one, holds the error that ended the connection;
//   - SO_MAX_PACING_RATE, which means nothing to a UNIX socket, holds a word of options and flags.
#pragma once
#include <stdbool.h>
#include <stdint.h>

#include "address.h"

typedef enum { ROLE_CLIENT = 1, ROLE_ACCEPTED = 2, ROLE_LISTENER = 3 } role_t;

typedef struct {
  // 48 random bits, by which the server knows the socket.
  uint64_t id;
  endpoint_t local, remote;
  int32_t protocol;
  union {
    // A client's SIOCOUTQ for as long as it is connecting.
    uint32_t ballast;
    uint32_t backlog;
  };
  uint8_t role, family;
  // What the program had bound before it connected, and what -q selected.
  bool bound_address, bound_port, marked;
  uint8_t unused[3];
} tag_t;

typedef struct {
  uint64_t id;
  uint16_t error;
  // The connection was never made.
  uint16_t unconnected;
  uint32_t unused;
} outcome_t;

// Flags of the word. The bits below them are options.c's.
#define WORD_CONNECT_REPORTED (1ull << 63)
#define WORD_SHUT_READ (1ull << 62)
#define WORD_FLAGS (WORD_CONNECT_REPORTED | WORD_SHUT_READ)

// What a listener's pair carries with each descriptor.
enum { QUEUED_PAIR = 'q', QUEUED_TCP = 't' };

// Makes a pair with room for bulk transfers. The server always leaves the last byte that it has read
// unconsumed, which pins that byte's buffer; the room also keeps the program's end writable despite that.
int pair_open(int *program_end, int *server_end);

// Names the program's end, after choosing the tag's id.
int pair_set_tag(int fd, tag_t *tag);
bool pair_read_tag(const void *name, socklen_t length, tag_t *tag);

int pair_set_outcome(int server_end, const outcome_t *outcome);
bool pair_outcome(int fd, outcome_t *outcome);

uint64_t pair_word(int fd);
void pair_set_word(int fd, uint64_t word);

// Makes the program's end unwritable until the server has read what this writes. Returns how many bytes that
// is, and puts their weight in the tag.
int pair_load_ballast(int fd, tag_t *tag);

typedef enum { PAIR_CONNECTING, PAIR_NEVER_CONNECTED, PAIR_OPEN, PAIR_CLOSED } pair_state_t;
pair_state_t pair_state(int fd, const tag_t *tag);

// Takes the pending error, as SO_ERROR does.
int pair_take_error(int fd);
// The error that an ECONNRESET from the pair stands for.
int pair_reset_error(int fd);
