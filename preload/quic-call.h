// One call on a socket of protocol 261. server/socket-api/call.ts is the other side.
#pragma once
#include <stdint.h>
#include <sys/uio.h>

#include "quic.h"

#define QUIC_NO_GNUTLS
#include "../libquic/netinet/quic.h"

enum { QUIC_MAX_PAYLOAD = 65536, QUIC_MAX_PARTS = 14 };

typedef enum {
  CALL_CREATE = 1,  // A UDP socket. The answer brings the descriptor.
  // The answer brings the UDP socket, if there is one, and lists the options that were set, and has `flags`
  // of 1. `argument` is the call that needs it. For CALL_SET, `flags` and `subject` are the option's level
  // and name.
  CALL_BORROW,
  CALL_BIND,     // endpoint_t; `argument` says that the port was taken.
  CALL_CONNECT,  // The local and the remote endpoint_t.
  CALL_LISTEN,   // `argument` is the backlog, `flags` IPV6_V6ONLY.
  CALL_ACCEPT,   // The answer brings the descriptor and the peer's endpoint_t.
  CALL_SHUTDOWN,
  CALL_NAME,  // The answer is an endpoint_t, the peer's if `argument` is set.
  CALL_GET,   // `argument` is the option and `flags` its level.
  CALL_SET,
  CALL_SEND,  // `argument` marks the rest of a send, which returns a count and so cannot report an error.
  CALL_RECEIVE,
  CALL_QUEUED,
  CALL_WAIT,  // Its connection becomes readable once the socket has changed since the `epoch` in `argument`.
  CALL_LANE,  // The answer brings the lane's memory, and its result is the size of a ring.
  CALL_NUDGE,
  CALL_RING_AFRESH,  // Makes the descriptor readable or not, as it should be.
  CALL_LINGER,   // Shut it down after a close. It becomes readable once all is delivered, or if the socket
                 // lives.
  CALL_RESTORE,  // The keeper's.
} call_type_t;

// In the `stream_flags` of a call that brings an address, and the `flags` of an answer that does.
enum {
  ADDRESS_PLAIN_IPV4 = 1,
  // A migration's result may be 1: it has been made, to an address that the server had already.
  ADDRESS_MAY_REUSE = 2,
};

typedef enum { INFO_NONE, INFO_STREAM, INFO_HANDSHAKE } info_kind_t;

typedef struct {
  uint32_t type;
  int32_t argument;
  uint32_t flags;
  // The most bytes that the answer may bring.
  uint32_t room;
  // The stream, or the crypto level.
  int64_t subject;
  uint32_t info_kind;
  uint32_t stream_flags;
} quic_request_t;

typedef struct {
  int32_t result;
  uint32_t flags;
  int64_t subject;
  uint32_t info_kind;
  // Not zero if a call that failed may wait for a change, and be made again.
  uint32_t epoch;
} quic_answer_t;

typedef struct {
  quic_request_t request;
  const struct iovec *out, *in;
  size_t out_count, in_count;
  // If `passes`, `passed` goes to the server.
  bool passes;
  int passed;
  // If not null, this receives the descriptor that the answer brings, or -1.
  int *brought;
  quic_answer_t answer;
} quic_call_t;

// Returns the answer's result. It is never interrupted, because the server answers at once.
int quic_call(hook_front_t *front, int fd, quic_call_t *call);
// Makes a call that has no arguments, and waits for no answer.
int quic_tell(hook_front_t *front, int fd, call_type_t type);
// Returns the connection of a request whose answer is the caller's to wait for.
int quic_send_request(hook_front_t *front, int fd, quic_call_t *call);
// Repeats the call for as long as it would block, within SO_SNDTIMEO if `timed`.
int quic_call_until_done(hook_front_t *front, int fd, quic_call_t *call, bool timed);
// The same for a call that waits for the descriptor to be readable, if `may_wait` and it is blocking.
// `shortcut`, if not NULL, is tried before each request.
typedef int shortcut_t(hook_front_t *front, int fd, quic_call_t *call);
int quic_call_when_readable(hook_front_t *front, int fd, quic_call_t *call, bool may_wait,
                            shortcut_t *shortcut);
bool quic_is_blocking(int fd);

// Names a new descriptor after the family and type that the program asked for, which `quic_kind` reads back.
int quic_adopt(int fd, int family, int type, int flags);
typedef struct {
  int family, type;
  // Tells this socket from all others.
  uint64_t key;
} quic_kind_t;
quic_kind_t quic_kind(int fd);
