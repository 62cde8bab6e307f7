// A connection's lane: memory shared with the server, through which most sends and receives go without a
// request. server/socket-api/lane.ts is the other side, and says how the two keep in step.
#pragma once
#include <stdalign.h>

#include "quic-call.h"

enum { LANE_GRANTS = 32, LANE_ALIGN = 16, LANE_HEADER = 1024 };

// In `send_tail` and `receive_head`. Without it that direction must ask the server.
enum { LANE_OPEN = 1 };
// `receive_tail` has the position, times 16, above these: how many bytes make the descriptor readable, and
// that the server has more than the ring shows.
enum { LANE_BELLS = 0x7f, LANE_ASK = 0x80 };

typedef enum { GRANT_NONE, GRANT_STREAM, GRANT_NEW, GRANT_DATAGRAM } grant_kind_t;

// The server's promise to take some sends.
typedef struct {
  // A stream; the first of `count` that may be opened; or the size of the largest datagram.
  int64_t subject;
  // The position in the ring that their bytes may reach.
  uint32_t until;
  uint16_t kind, count;
} grant_t;

// Its bytes follow, and may wrap round the ring's end.
typedef struct {
  int64_t stream;
  uint32_t length, flags;
} record_t;

// What sends have used up of the grants of one generation. It belongs to whoever has the lock.
typedef struct {
  uint32_t generation, ended;
  uint16_t opened[2];
  bool latest_ended;
} spent_t;

// The ring for sending follows, and then the one for receiving. All of a lane that was given up is zeros.
typedef struct {
  atomic_uint ring_size, turn, nudged_turn;
  alignas(64) atomic_uint send_tail;
  // Odd while it is held.
  atomic_uint send_lock;
  spent_t spent;
  // The position, and above it how much of that record has been read.
  alignas(64) _Atomic uint64_t receive_head;
  alignas(64) atomic_uint receive_tail;
  alignas(64) volatile uint32_t generation;
  // The stream that -1 stands for, or -1.
  volatile int64_t latest;
  alignas(64) volatile grant_t grants[LANE_GRANTS];
} lane_t;

typedef struct mapping {
  // The socket's, from its name.
  uint64_t key;
  lane_t *lane;
  uint32_t ring_size;
  atomic_int users, calls;
} mapping_t;

// This process's mapping of the socket's lane, or NULL. It stays until `lane_leave`.
mapping_t *lane_enter(hook_front_t *front, int fd);
void lane_leave(mapping_t *mapping);
// The descriptor is about to be closed.
void lane_forget(int fd);

// These do a CALL_SEND and a CALL_RECEIVE as the server would, or return HOOK_PASS.
int lane_send(hook_front_t *front, int fd, quic_call_t *call, size_t length);
int lane_receive(hook_front_t *front, int fd, quic_call_t *call);
