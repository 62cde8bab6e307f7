// Sending and receiving through a lane. A call takes effect by one compare-and-swap, and never waits for
// another thread or process: whatever stands in its way sends it to the server, which has the last word on
// every error.
#include "quic-lane.h"

#include <string.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <unistd.h>

#include "../native-hook/system.h"

#ifndef MADV_POPULATE_READ
#define MADV_POPULATE_READ 22
#define MADV_POPULATE_WRITE 23
#endif

_Static_assert(offsetof(lane_t, send_tail) == 64 && offsetof(lane_t, receive_head) == 128 &&
                   offsetof(lane_t, receive_tail) == 192 && offsetof(lane_t, latest) == 264 &&
                   offsetof(lane_t, grants) == 320 && sizeof(lane_t) <= LANE_HEADER &&
                   sizeof(record_t) == LANE_ALIGN,
               "server/socket-api/lane-memory.ts has this layout");

// No program writes this by chance. doorbell.ts tells it from stray bytes.
static const uint8_t NUDGE[] = {0xf7, 0x9c, 0xe2, 0x8b};
enum { LOCK_TRIES = 2000, COMMIT_TRIES = 3 };

static uint32_t size_of_record(uint32_t length) { return sizeof(record_t) + roundup(length, LANE_ALIGN); }

static char *ring_of(const mapping_t *mapping, bool sending) {
  return (char *)mapping->lane + LANE_HEADER + (sending ? 0 : mapping->ring_size);
}

// The kernel says whether a copy would fault, so that a bad buffer gives EFAULT and not a signal.
static bool is_accessible(const void *start, size_t length, int advice) {
  uintptr_t first = (uintptr_t)start & ~(uintptr_t)(getpagesize() - 1);
  return length == 0 || sys(madvise, first, (uintptr_t)start + length - first, advice) == 0;
}

// Copies between a ring, from `position` on, and the parts, after their first `skip` bytes.
static bool copy(const mapping_t *mapping, bool sending, uint32_t position, const struct iovec *parts,
                 size_t skip, size_t length) {
  for (; length > 0; parts++) {
    size_t skipped = MIN(skip, parts->iov_len), left = MIN(parts->iov_len - skipped, length);
    char *bytes = (char *)parts->iov_base + skipped;
    skip -= skipped;
    length -= left;
    if (!is_accessible(bytes, left, sending ? MADV_POPULATE_READ : MADV_POPULATE_WRITE)) return false;
    while (left > 0) {
      uint32_t offset = position & (mapping->ring_size - 1), piece = MIN(left, mapping->ring_size - offset);
      char *place = ring_of(mapping, sending) + offset;
      memcpy(sending ? place : bytes, sending ? bytes : place, piece);
      position += piece, bytes += piece, left -= piece;
    }
  }
  return true;
}

static record_t *record_at(const mapping_t *mapping, bool sending, uint32_t position) {
  return (record_t *)(ring_of(mapping, sending) + (position & (mapping->ring_size - LANE_ALIGN)));
}

// Has the server look at the lane, unless it is about to. False if it has gone.
static bool nudge(hook_front_t *front, int fd, lane_t *lane) {
  uint32_t turn = lane->turn;
  if (lane->nudged_turn == turn) return true;
  long sent = sys(sendto, fd, NUDGE, sizeof NUDGE, MSG_DONTWAIT | MSG_NOSIGNAL);
  // The ballast that holds back POLLOUT leaves little room.
  if (sent == -EAGAIN) sent = quic_tell(front, fd, CALL_NUDGE);
  if (sent >= 0) lane->nudged_turn = turn;
  return sent != -EPIPE && sent != -ECONNRESET;
}

// Returns the grant's index, or -1. `spent` becomes what it will be after this send.
static int find_grant(const lane_t *lane, const quic_request_t *request, record_t *record, spent_t *spent) {
  bool is_new = record->flags & MSG_QUIC_STREAM_NEW, ends = record->flags & MSG_QUIC_STREAM_FIN;
  grant_kind_t kind = record->flags & MSG_QUIC_DATAGRAM ? GRANT_DATAGRAM : is_new ? GRANT_NEW : GRANT_STREAM;
  int64_t latest = spent->latest_ended ? -1 : lane->latest;
  int64_t wanted = request->subject == -1 ? latest : request->subject;
  for (int i = 0; i < LANE_GRANTS && lane->grants[i].kind != GRANT_NONE; i++) {
    int64_t subject = lane->grants[i].subject;
    if (lane->grants[i].kind != kind || spent->ended & 1u << i) continue;
    if (kind == GRANT_DATAGRAM) return record->length <= subject ? i : -1;
    bool one_way = subject & QUIC_STREAM_TYPE_UNI_MASK;
    if (is_new) subject += 4 * spent->opened[one_way];
    bool is_next = is_new && wanted == -1 && one_way == !!(request->stream_flags & MSG_QUIC_STREAM_UNI);
    if (subject != wanted && !is_next) continue;
    if (is_new && spent->opened[one_way]++ >= lane->grants[i].count) return -1;
    if (ends && !is_new) spent->ended |= 1u << i;
    if (ends && (is_new || subject == latest)) spent->latest_ended = true;
    record->stream = subject;
    return i;
  }
  return -1;
}

static bool append(const mapping_t *mapping, quic_call_t *call, record_t record) {
  lane_t *lane = mapping->lane;
  for (int tries = 0; tries < COMMIT_TRIES; tries++) {
    uint32_t tail = lane->send_tail, position = tail & ~LANE_OPEN, generation = lane->generation;
    if (!(tail & LANE_OPEN)) return false;
    spent_t spent = lane->spent.generation == generation ? lane->spent : (spent_t){.generation = generation};
    int grant = find_grant(lane, &call->request, &record, &spent);
    if (grant < 0 || (int32_t)(lane->grants[grant].until - position - sizeof record - record.length) < 0)
      return false;
    atomic_thread_fence(memory_order_acquire);
    if (!copy(mapping, true, position + sizeof record, call->out, 0, record.length)) return false;
    *record_at(mapping, true, position) = record;
    // A stream that stays open changes what -1 stands for, and needs a grant of its own.
    bool opens = (record.flags & (MSG_QUIC_STREAM_NEW | MSG_QUIC_STREAM_FIN)) == MSG_QUIC_STREAM_NEW;
    uint32_t next = (position + size_of_record(record.length)) | (opens ? 0 : LANE_OPEN);
    if (!atomic_compare_exchange_strong(&lane->send_tail, &tail, next)) continue;
    lane->spent = spent;
    call->answer = (quic_answer_t){.result = record.length, .subject = record.stream};
    return true;
  }
  return false;
}

static bool lock(lane_t *lane) {
  for (int tries = 0; tries < LOCK_TRIES; tries++) {
    uint32_t seen = lane->send_lock;
    if (seen % 2 == 0 && atomic_compare_exchange_weak(&lane->send_lock, &seen, seen + 1)) return true;
  }
  return false;
}

int lane_send(hook_front_t *front, int fd, quic_call_t *call, size_t length) {
  const quic_request_t *request = &call->request;
  uint32_t flags = request->flags & (MSG_QUIC_DATAGRAM | MSG_MORE);
  if (!(flags & MSG_QUIC_DATAGRAM))
    flags |= request->stream_flags & (MSG_QUIC_STREAM_NEW | MSG_QUIC_STREAM_FIN);
  if (request->info_kind == INFO_HANDSHAKE || (length == 0 && !(flags & MSG_QUIC_STREAM_FIN)))
    return HOOK_PASS;
  mapping_t *mapping = lane_enter(front, fd);
  if (!mapping) return HOOK_PASS;
  lane_t *lane = mapping->lane;
  bool sent = false;
  if (lock(lane)) {
    sent = append(mapping, call, (record_t){.length = length, .flags = flags});
    lane->send_lock++;
  }
  int result = !sent ? HOOK_PASS : nudge(front, fd, lane) ? (int)length : -ENETDOWN;
  lane_leave(mapping);
  return result;
}

// How many bytes of records lie between the two.
static uint32_t distance(uint64_t head, uint32_t tail) {
  return ((tail & ~(LANE_BELLS | LANE_ASK)) - (((uint32_t)head & ~LANE_OPEN) << 4)) >> 4;
}

// Copies out one message, or one stream's bytes, and returns the head that follows. Zero if it cannot. The
// server may be overwriting what is read here, but then the head has changed too.
static uint64_t read_records(const mapping_t *mapping, uint64_t head, uint32_t tail, quic_call_t *call) {
  uint32_t position = (uint32_t)head & ~LANE_OPEN, offset = head >> 32, done = 0;
  uint32_t end = position + MIN(distance(head, tail), mapping->ring_size);
  record_t record = *record_at(mapping, false, position);
  bool is_message = record.flags & (MSG_QUIC_DATAGRAM | MSG_QUIC_NOTIFICATION);
  call->answer = (quic_answer_t){.flags = is_message ? record.flags : 0,
                                 .subject = record.stream,
                                 .info_kind = is_message ? INFO_NONE : INFO_STREAM};
  for (;;) {
    uint32_t length = MIN(record.length - offset, call->request.room - done);
    if (!copy(mapping, false, position + sizeof record + offset, call->in, done, length)) return 0;
    done += length, offset += length;
    if (offset < record.length) break;
    position += size_of_record(MIN(record.length, mapping->ring_size)), offset = 0;
    call->answer.flags |= is_message ? MSG_EOR : record.flags;
    if (record.flags || (int32_t)(end - position) <= 0) break;
    record = *record_at(mapping, false, position);
    if (record.flags & ~MSG_QUIC_STREAM_FIN || record.stream != call->answer.subject) break;
  }
  call->answer.result = done;
  return (uint64_t)offset << 32 | position | LANE_OPEN;
}

// With nothing left to read, takes back the bytes that make the descriptor readable. False if the server must
// put that right: one was still on its way, one may have been for newer records, or the server has gone.
static bool silence(int fd, lane_t *lane, uint32_t tail) {
  if (!atomic_compare_exchange_strong(&lane->receive_tail, &tail, tail & ~LANE_BELLS)) return true;
  char bells[2 * LANE_BELLS];
  long taken = sys(recvfrom, fd, bells, sizeof bells, MSG_DONTWAIT);
  if (taken == -EAGAIN) return (tail & LANE_BELLS) == 0;
  return taken > 0 && taken >= (tail & LANE_BELLS) && !(lane->receive_tail & LANE_BELLS) &&
         lane->receive_head & LANE_OPEN;
}

static void after_reading(hook_front_t *front, int fd, lane_t *lane, uint64_t head) {
  uint32_t tail = lane->receive_tail;
  bool is_in_order = distance(head, tail) > 0 || tail & LANE_ASK || silence(fd, lane, tail);
  if (!is_in_order && quic_call(front, fd, &(quic_call_t){.request = {CALL_RING_AFRESH}}) == 0) return;
  // Without a descriptor for that request, a byte too many is the lesser harm.
  if (!is_in_order) lane->receive_tail &= ~LANE_BELLS;
  nudge(front, fd, lane);
}

static int take(hook_front_t *front, int fd, const mapping_t *mapping, quic_call_t *call) {
  lane_t *lane = mapping->lane;
  for (int tries = 0; tries < COMMIT_TRIES; tries++) {
    uint64_t head = lane->receive_head;
    uint32_t tail = lane->receive_tail;
    if (!(head & LANE_OPEN)) break;
    if (distance(head, tail) == 0) {
      if (tail & LANE_ASK || !silence(fd, lane, tail)) break;
      if (distance(head, lane->receive_tail) > 0) continue;
      call->answer = (quic_answer_t){.result = -EAGAIN, .epoch = 1};
      return -EAGAIN;
    }
    uint64_t next = read_records(mapping, head, tail, call);
    if (!next) break;
    if (call->request.flags & MSG_PEEK) next = head;
    if (!atomic_compare_exchange_strong(&lane->receive_head, &head, next)) continue;
    if (next != head) after_reading(front, fd, lane, next);
    return call->answer.result;
  }
  return HOOK_PASS;
}

int lane_receive(hook_front_t *front, int fd, quic_call_t *call) {
  mapping_t *mapping = lane_enter(front, fd);
  if (!mapping) return HOOK_PASS;
  int result = take(front, fd, mapping, call);
  lane_leave(mapping);
  return result;
}
