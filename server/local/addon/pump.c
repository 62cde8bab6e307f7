// Moves bytes between a descriptor and the spans of a stream. No call here blocks.
//
// The last byte read from a pair is only peeked at, never consumed. A socket that is closed with unread data
// resets its peer, so if this process dies, however suddenly, the program gets ECONNRESET and not a clean
// end.
#include <fcntl.h>
#include <linux/sockios.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/uio.h>
#include <sys/un.h>

#include "../../../native-hook/pair.h"
#include "../../../native-hook/system.h"
#include "../../../src/addon/addon.h"

enum {
  MAX_SPANS = 128,
  // Up to this much is read by a peek, and then consumed.
  SHORT_READ = 8192,
  // So few bytes may stay unconsumed, which saves a system call. Each may be a write of its own that weighs a
  // kilobyte, and together they must never make the program's end unwritable.
  MAX_HELD = 16,
};

// The state of a pair's reading side, which the caller keeps between calls.
enum { STATE_HELD, STATE_FLAGS, STATE_LENGTH };
enum {
  // In: a short peek would not do, since the last read was long or an urgent byte may lie ahead.
  TAKE_LONG = 1,
  // Out: bytes remain.
  TAKE_MORE = 2,
  // Out: the next byte is urgent.
  TAKE_URGENT = 4,
  // In and out: the held byte may pin a large buffer, which leaves a small pair no room for others.
  TAKE_HEAVY = 8,
};

static uint8_t discarded[1 << 14];

// Reads the arguments (memory, spans, count) at `index`. Returns the number of spans, and their total size.
static int spans_argument(call_t *call, int index, struct iovec *parts, size_t *total) {
  bytes_t memory = bytes_argument(call, index);
  size_t length;
  int32_t *spans = array_argument(call, index + 1, napi_int32_array, &length);
  int count = int_argument(call, index + 2);
  *total = 0;
  if (!require(call, count >= 0 && count <= MAX_SPANS && (size_t)count * 2 <= length, "bad count of spans"))
    return 0;
  for (int i = 0; i < count; i++) {
    int64_t offset = spans[2 * i], size = spans[2 * i + 1];
    if (!require(call, offset >= 0 && size >= 0 && (size_t)(offset + size) <= memory.length,
                 "a span is out of range"))
      return 0;
    parts[i] = (struct iovec){memory.data + offset, size};
    *total += size;
  }
  return count;
}

// Receives into the first `size` bytes of `parts`. Sets `stopped` if descriptors came too: they are dropped,
// but end a read early.
static long receive(int fd, struct iovec *parts, size_t size, int flags, bool *stopped) {
  size_t last = 0;
  for (; size > parts[last].iov_len; last++) size -= parts[last].iov_len;
  size_t whole = parts[last].iov_len;
  parts[last].iov_len = size;
  struct msghdr message = {.msg_iov = parts, .msg_iovlen = last + 1};
  long received = sys(recvmsg, fd, &message, flags | MSG_DONTWAIT);
  parts[last].iov_len = whole;
  *stopped = message.msg_flags & MSG_CTRUNC;
  return received == -EAGAIN ? 0 : received;
}

static long skip(int fd, size_t count) {
  struct iovec parts[MAX_SPANS];
  size_t room = 0;
  for (int i = 0; i < MAX_SPANS && room < count; i++, room += sizeof discarded)
    parts[i] = (struct iovec){discarded, sizeof discarded};
  while (count > 0) {
    bool stopped;
    long received = receive(fd, parts, count < room ? count : room, 0, &stopped);
    if (received <= 0) return received ?: -EPROTO;
    count -= received;
  }
  return 0;
}

static uint8_t *byte_at(const struct iovec *parts, size_t offset) {
  for (; offset >= parts->iov_len; parts++) offset -= parts->iov_len;
  return (uint8_t *)parts->iov_base + offset;
}

// Returns -EAGAIN if one peek was not enough to see all that is there.
static long take_short(int fd, struct iovec *parts, size_t room, bool heavy, int32_t *state) {
  size_t held = state[STATE_HELD], offered = held + (room < SHORT_READ ? room : SHORT_READ);
  bool stopped;
  long seen = receive(fd, parts, offered, MSG_PEEK, &stopped);
  if (seen < 0) return seen;
  if (stopped || (size_t)seen == offered) return -EAGAIN;
  if ((size_t)seen <= held) return 0;
  state[STATE_HELD] = seen;
  state[STATE_FLAGS] = seen - held > MAX_HELD ? TAKE_HEAVY : 0;
  if (seen > MAX_HELD || heavy) {
    skip(fd, seen - 1);
    state[STATE_HELD] = 1;
  }
  return seen - held;
}

// Copies each byte once: all but the last are consumed as they are read.
static long take_long(int fd, struct iovec *parts, size_t room, int32_t *state) {
  int queued = 0, at_mark = 0;
  long held = state[STATE_HELD], result = sys(ioctl, fd, SIOCINQ, &queued);
  if (result < 0 || queued <= held) return result;
  size_t fresh = queued - held, wanted = fresh < room ? fresh : room;
  bool stopped;
  long consumed = held + wanted > 1 ? receive(fd, parts, held + wanted - 1, 0, &stopped) : 0;
  if (consumed < 0) return consumed;
  state[STATE_FLAGS] = TAKE_LONG | TAKE_MORE;
  state[STATE_HELD] = consumed < held ? held - consumed : 0;
  if (consumed < held) return consumed > 0 ? 0 : -EPROTO;
  size_t taken = consumed - held;

  // A read stops short of an urgent byte. With nothing consumed, we are at the one that was announced.
  if (consumed > 0 && sys(ioctl, fd, SIOCATMARK, &at_mark) == 0 && at_mark) {
    state[STATE_FLAGS] |= TAKE_URGENT;
    return taken;
  }
  result = sys(recvfrom, fd, byte_at(parts + 1, taken), 1, MSG_PEEK | MSG_DONTWAIT);
  if (result != 1) return -EPROTO;
  state[STATE_HELD] = 1;
  if (++taken == fresh) state[STATE_FLAGS] = taken >= SHORT_READ ? TAKE_LONG : 0;
  return taken;
}

// (fd, memory, spans, count, state) -> how many new bytes of the program's were put in the spans.
EXPORT_QUICK(pairTake) {
  struct iovec parts[1 + MAX_SPANS];
  size_t room, length;
  int fd = int_argument(call, 0);
  spans_argument(call, 1, parts + 1, &room);
  int32_t *state = array_argument(call, 4, napi_int32_array, &length);
  require(call, length == STATE_LENGTH && state[STATE_HELD] >= 0 && state[STATE_HELD] <= MAX_HELD,
          "bad state");
  if (!require(call, room > 0, "the spans are empty")) return NULL;

  parts[0] = (struct iovec){discarded, state[STATE_HELD]};
  bool is_long = state[STATE_FLAGS] & TAKE_LONG;
  state[STATE_FLAGS] &= TAKE_HEAVY;
  long result = is_long ? -EAGAIN : take_short(fd, parts, room, state[STATE_FLAGS], state);
  if (result == -EAGAIN) {
    result = take_long(fd, parts, room, state);
    state[STATE_FLAGS] |= TAKE_HEAVY;
  }
  return number_result(call, result);
}

// (fd, memory, spans, count, urgent) -> how many bytes were sent.
EXPORT_QUICK(pairGive) {
  struct iovec parts[MAX_SPANS];
  size_t total;
  int fd = int_argument(call, 0), count = spans_argument(call, 1, parts, &total);
  int flags = MSG_DONTWAIT | MSG_NOSIGNAL | (int_argument(call, 4) ? MSG_OOB : 0);
  if (!call->ok) return NULL;
  if (count == 1) return number_result(call, sys(sendto, fd, parts[0].iov_base, total, flags));
  return number_result(call,
                       sys(sendmsg, fd, &((struct msghdr){.msg_iov = parts, .msg_iovlen = count}), flags));
}

// (fd, memory, spans, count) -> how many bytes were read, from a descriptor of any kind.
EXPORT_QUICK(plainRead) {
  struct iovec parts[MAX_SPANS];
  size_t total;
  int fd = int_argument(call, 0), count = spans_argument(call, 1, parts, &total);
  if (!require(call, total > 0, "the spans are empty")) return NULL;
  return number_result(call, sys(readv, fd, parts, count));
}

// (fd, memory, spans, count) -> how many bytes were read, from a socket that may be a blocking one.
EXPORT_QUICK(plainReceive) {
  struct iovec parts[MAX_SPANS];
  size_t total;
  int fd = int_argument(call, 0), count = spans_argument(call, 1, parts, &total);
  if (!require(call, total > 0, "the spans are empty")) return NULL;
  struct msghdr message = {.msg_iov = parts, .msg_iovlen = count};
  return number_result(call, sys(recvmsg, fd, &message, MSG_DONTWAIT));
}

// (fd, memory, spans, count) -> how many bytes were written.
EXPORT_QUICK(plainWrite) {
  struct iovec parts[MAX_SPANS];
  size_t total;
  int fd = int_argument(call, 0), count = spans_argument(call, 1, parts, &total);
  return call->ok ? number_result(call, sys(writev, fd, parts, count)) : NULL;
}

// (fd, blocking) -> 1 if it was blocking before.
EXPORT(plainSetBlocking) {
  int fd = int_argument(call, 0), blocking = int_argument(call, 1);
  if (!call->ok) return NULL;
  int flags = sys(fcntl, fd, F_GETFL);
  if (flags < 0) return number_result(call, flags);
  return number_result(call, sys(ioctl, fd, FIONBIO, &(int){!blocking}) ?: !(flags & O_NONBLOCK));
}

// (fd, count) consumes that many bytes.
EXPORT_QUICK(pairSkip) {
  int fd = int_argument(call, 0), count = int_argument(call, 1);
  return require(call, count >= 0, "the count is negative") ? number_result(call, skip(fd, count)) : NULL;
}

// (fd) -> 1 if the program has closed its end. A shutdown of both directions hangs the pair up just the same,
// but only a close frees the end's name.
EXPORT(pairIsClosed) {
  int fd = int_argument(call, 0);
  if (!call->ok) return NULL;
  struct sockaddr_un name;
  socklen_t length = sizeof name;
  OWNED(probe, sys(socket, AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  long result = sys(getpeername, fd, &name, &length);
  // A prompt connect names its end only once it has the outcome.
  if (result == 0) result = length > sizeof name.sun_family ? sys(bind, probe, &name, length) : -EADDRINUSE;
  return number_result(call, result != -EADDRINUSE);
}

// (fd, id, errno, kind) leaves the cause of a connection's end where the hook finds it.
EXPORT(pairSetOutcome) {
  int fd = int_argument(call, 0);
  double id = number_argument(call, 1);
  int error = int_argument(call, 2), kind = int_argument(call, 3);
  outcome_t outcome = {.error = error, .unconnected = kind == 1, .writes_only = kind == 2};
  if (!require(call, id >= 0 && id < 0x1p48, "the id is out of range")) return NULL;
  outcome.id = id;
  return number_result(call, pair_set_outcome(fd, &outcome));
}

// (tag, [the program's end, ours]) makes the pair of an accepted connection, and puts its id in the tag.
EXPORT(pairOpenAccepted) {
  bytes_t bytes = bytes_argument(call, 0);
  size_t length;
  int32_t *ends = array_argument(call, 1, napi_int32_array, &length);
  if (!require(call, bytes.length == sizeof(tag_t) && length >= 2, "an array has the wrong size"))
    return NULL;
  tag_t tag;
  memcpy(&tag, bytes.data, sizeof tag);
  OWNED(theirs, -1);
  OWNED(ours, -1);
  int result = pair_open(&theirs, &ours) ?: pair_set_tag(theirs, &tag);
  // One byte for us to hold, and one for accept to take.
  if (result >= 0) result = sys(sendto, theirs, "", 1, MSG_DONTWAIT | MSG_NOSIGNAL);
  if (result >= 0) result = sys(sendto, ours, "", 1, MSG_DONTWAIT | MSG_NOSIGNAL);
  if (result < 0) return number_result(call, result);
  memcpy(bytes.data, &tag, sizeof tag);
  ends[0] = disown(&theirs);
  ends[1] = disown(&ours);
  return number_result(call, 0);
}
