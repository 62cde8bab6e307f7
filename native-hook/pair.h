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
  uint8_t abilities;
  uint8_t unused[2];
} tag_t;

// The hook finds an error in the name of the server's end, even before that is closed.
enum { ABLE_TO_KEEP_ERRORS = 1 };

typedef struct {
  uint64_t id;
  uint16_t error;
  // The connection was never made.
  uint16_t unconnected;
  // Writes fail, but the input may yet end cleanly.
  uint16_t writes_only;
  uint16_t unused;
} outcome_t;

// Flags of the word. The bits below them are options.c's.
#define WORD_CONNECT_REPORTED (1ull << 63)
#define WORD_SHUT_READ (1ull << 62)
#define WORD_SHUT_WRITE (1ull << 61)
// A call that returned bytes has used the kernel's error up.
#define WORD_ERROR_OWED (1ull << 60)
#define WORD_ERROR_REPORTED (1ull << 59)
// The program has spliced into the socket, which queues larger buffers than a write.
#define WORD_SPLICED (1ull << 58)
// Its writes leave slowly.
#define WORD_SLOW (1ull << 57)
#define WORD_FLAGS (~0ull << 57)
// The program asked for a small send buffer. Accepted sockets inherit this.
#define WORD_SMALL_SEND (1ull << 56)

// What a listener's pair carries with each descriptor.
enum { QUEUED_PAIR = 'q', QUEUED_TCP = 't' };

// Makes a pair with room for bulk transfers. The server always leaves the last byte that it has read
// unconsumed, which pins that byte's buffer; the room also keeps the program's end writable despite that.
int pair_open(int *program_end, int *server_end);

// Whether a send buffer of this size, as getsockopt gives it, counts as small.
bool pair_is_small(int size);
// Gives the program's end the buffer that `word` calls for.
void pair_fit_buffer(int fd, uint64_t word);
// The most that one splice may bring.
enum { PAIR_MAX_SPLICE = 65536 };

// Names the program's end, after choosing the tag's id.
int pair_set_tag(int fd, tag_t *tag);
// The same in two steps.
int pair_finish_tag(tag_t *tag);
int pair_name(int fd, const tag_t *tag);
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

// How a call met the end of its connection.
typedef enum {
  // It asks for SO_ERROR.
  MET_BY_ASKING,
  // The kernel gave it ECONNRESET.
  MET_RESET,
  // A read found the end of file.
  MET_END,
  // A write got EPIPE.
  MET_REFUSAL,
} meeting_t;

// The error that TCP would report to that call, or zero. Each is reported once.
int pair_take_error(int fd, meeting_t meeting);
// The error that an ECONNRESET from the pair stands for.
int pair_reset_error(int fd);
// For a read or a write that moved less than it waited for. If a reset stopped it, the kernel has dropped the
// error; this keeps it for the next call, and returns true.
bool pair_keep_error(int fd);
