// sendmsg and recvmsg for protocol 261. The other data calls come down to these.
#include <errno.h>
#include <limits.h>
#include <signal.h>
#include <string.h>

#include "quic-lane.h"

#define STREAM_FLAGS                                                                            \
  (MSG_QUIC_STREAM_FIN | MSG_QUIC_STREAM_NEW | MSG_QUIC_STREAM_UNI | MSG_QUIC_STREAM_SNDBLOCK | \
   MSG_QUIC_STREAM_DONTWAIT)
#define SEND_FLAGS \
  (STREAM_FLAGS | MSG_QUIC_DATAGRAM | MSG_DONTWAIT | MSG_MORE | MSG_NOSIGNAL | MSG_WAITALL | MSG_BATCH)
// quic_recvmsg has one variable for flags in and out, so programs pass back what they last got or sent.
#define RECEIVE_FLAGS ((SEND_FLAGS | MSG_PEEK | MSG_EOR | MSG_TRUNC | MSG_CTRUNC | MSG_CMSG_CLOEXEC))

static ssize_t total_length(const struct msghdr *message) {
  if (message->msg_iovlen > IOV_MAX) return -EMSGSIZE;
  if (!message->msg_iov && message->msg_iovlen > 0) return -EFAULT;
  size_t total = 0;
  for (size_t i = 0; i < (size_t)message->msg_iovlen; i++) {
    if (message->msg_iov[i].iov_len > SSIZE_MAX - total) return -EINVAL;
    if (!message->msg_iov[i].iov_base && message->msg_iov[i].iov_len > 0) return -EFAULT;
    total += message->msg_iov[i].iov_len;
  }
  return total;
}

static int read_info(const struct msghdr *message, quic_request_t *request) {
  struct msghdr *readable = (struct msghdr *)message;
  for (struct cmsghdr *item = CMSG_FIRSTHDR(readable); item; item = CMSG_NXTHDR(readable, item)) {
    size_t room = (char *)message->msg_control + message->msg_controllen - (char *)item;
    if (item->cmsg_len < CMSG_LEN(0) || item->cmsg_len > room) return -EINVAL;
    if (item->cmsg_level != SOL_QUIC) continue;
    if (request->info_kind != INFO_NONE) return -EINVAL;
    union {
      struct quic_stream_info stream;
      struct quic_handshake_info handshake;
    } info = {0};
    size_t length = item->cmsg_len - CMSG_LEN(0);
    memcpy(&info, CMSG_DATA(item), length < sizeof info ? length : sizeof info);
    if (item->cmsg_type == QUIC_HANDSHAKE_INFO) {
      request->info_kind = INFO_HANDSHAKE;
      request->subject = info.handshake.crypto_level;
    } else if (item->cmsg_type == QUIC_STREAM_INFO && !(info.stream.stream_flags & ~STREAM_FLAGS)) {
      request->info_kind = INFO_STREAM;
      request->subject = info.stream.stream_id;
      request->stream_flags = info.stream.stream_flags;
    } else {
      return -EINVAL;
    }
  }
  return 0;
}

// Points the call at as much of the message, from `skip` on, as one request carries. Returns how much.
static size_t cut(const struct msghdr *message, size_t skip, struct iovec *parts, quic_call_t *call) {
  size_t length = 0;
  call->out = parts;
  call->out_count = 0;
  for (size_t i = 0; i < (size_t)message->msg_iovlen && call->out_count < QUIC_MAX_PARTS; i++) {
    struct iovec part = message->msg_iov[i];
    size_t skipped = skip < part.iov_len ? skip : part.iov_len;
    size_t taken = part.iov_len - skipped;
    if (taken > QUIC_MAX_PAYLOAD - length) taken = QUIC_MAX_PAYLOAD - length;
    if (taken > 0) parts[call->out_count++] = (struct iovec){(char *)part.iov_base + skipped, taken};
    skip -= skipped;
    length += taken;
  }
  return length;
}

ssize_t quic_send(hook_front_t *front, int fd, const struct msghdr *message, int flags) {
  if (!message) return -EFAULT;
  if (flags & ~SEND_FLAGS) return -EINVAL;
  quic_call_t call = {
      .request = {CALL_SEND, .flags = flags, .subject = -1, .stream_flags = flags & STREAM_FLAGS}};
  ssize_t total = total_length(message);
  ssize_t result = total < 0 ? total : read_info(message, &call.request);
  if (result < 0) return result;
  uint32_t fin = call.request.stream_flags & MSG_QUIC_STREAM_FIN;
  struct iovec parts[QUIC_MAX_PARTS];
  ssize_t sent = 0;
  do {
    size_t length = cut(message, sent, parts, &call);
    bool last = length == (size_t)(total - sent);
    if (!last && flags & MSG_QUIC_DATAGRAM) return -EMSGSIZE;
    call.request.stream_flags = (call.request.stream_flags & ~fin) | (last ? fin : 0);
    result = lane_send(front, fd, &call, length);
    if (result == HOOK_PASS && !quic_is_blocking(fd)) call.request.flags |= MSG_DONTWAIT;
    if (result == HOOK_PASS) result = quic_call_until_done(front, fd, &call, true);
    if (result < 0) break;
    sent += result;
    call.request.argument = true;
    // The rest goes to the same stream, whatever other threads open meanwhile.
    if (call.request.info_kind != INFO_HANDSHAKE) call.request.subject = call.answer.subject;
    call.request.stream_flags &= ~MSG_QUIC_STREAM_NEW;
  } while (sent < total);
  if (sent > 0) return sent;
  if (result == -EPIPE && !(flags & (MSG_NOSIGNAL | MSG_QUIC_DATAGRAM)) &&
      call.request.info_kind != INFO_HANDSHAKE) {
    raise(SIGPIPE);
  }
  return result;
}

static void give_info(struct msghdr *message, size_t room, int type, const void *info, size_t size) {
  if (room < CMSG_LEN(size)) {
    message->msg_flags |= MSG_CTRUNC;
    return;
  }
  struct cmsghdr header = {.cmsg_len = CMSG_LEN(size), .cmsg_level = SOL_QUIC, .cmsg_type = type};
  memcpy(message->msg_control, &header, sizeof header);
  memcpy((char *)message->msg_control + CMSG_LEN(0), info, size);
  message->msg_controllen = room < CMSG_SPACE(size) ? room : CMSG_SPACE(size);
}

ssize_t quic_receive(hook_front_t *front, int fd, struct msghdr *message, int flags) {
  if (!message) return -EFAULT;
  if (flags & ~RECEIVE_FLAGS) return -EINVAL;
  ssize_t total = total_length(message);
  if (total < 0) return total;
  size_t room = message->msg_control ? message->msg_controllen : 0;
  quic_call_t call = {
      .request = {CALL_RECEIVE, .flags = flags, .room = total < QUIC_MAX_PAYLOAD ? total : QUIC_MAX_PAYLOAD,
                  .info_kind =
                      room >= CMSG_LEN(sizeof(struct quic_handshake_info)) ? INFO_HANDSHAKE : INFO_NONE},
      .in = message->msg_iov,
      .in_count = message->msg_iovlen,
  };
  int result = quic_call_when_readable(front, fd, &call, !(flags & MSG_DONTWAIT), lane_receive);
  if (result < 0) return result;
  message->msg_namelen = 0;
  message->msg_controllen = 0;
  message->msg_flags = call.answer.flags;
  if (call.answer.info_kind == INFO_STREAM) {
    struct quic_stream_info info;
    memset(&info, 0, sizeof info);
    info.stream_id = call.answer.subject;
    info.stream_flags = call.answer.flags & MSG_QUIC_STREAM_FIN;
    give_info(message, room, QUIC_STREAM_INFO, &info, sizeof info);
    if (!(message->msg_flags & MSG_CTRUNC)) message->msg_flags &= ~MSG_QUIC_STREAM_FIN;
  } else if (call.answer.info_kind == INFO_HANDSHAKE) {
    struct quic_handshake_info info = {call.answer.subject};
    give_info(message, room, QUIC_HANDSHAKE_INFO, &info, sizeof info);
  }
  return result;
}
