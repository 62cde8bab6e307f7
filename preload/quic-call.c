// Carries a call to the server, and does the waiting. The server never blocks a call that has an effect, so a
// signal or a timeout cannot leave one half done.
#include "quic-call.h"

#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/time.h>
#include <time.h>

#include "../native-hook/control.h"
#include "../native-hook/system.h"

// A call on a listener, or one for a new socket, waits this long for the next server.
enum { RESTART_PAUSES = 200 };
static const struct timespec RESTART_PAUSE = {.tv_nsec = 25000000};

int quic_send_request(hook_front_t *front, int fd, quic_call_t *call) {
  struct iovec parts[1 + QUIC_MAX_PARTS];
  parts[0] = (struct iovec){&call->request, sizeof call->request};
  for (size_t i = 0; i < call->out_count; i++) parts[1 + i] = call->out[i];
  int fds[] = {fd, call->passed};
  return control_send(front->config, 0, REQUEST_QUIC_API, parts, 1 + call->out_count, fds, 1 + call->passes);
}

static int receive_payload(int connection, const quic_call_t *call, size_t length) {
  for (size_t part = 0, done = 0; length > 0 && part < call->in_count;) {
    size_t wanted = call->in[part].iov_len - done;
    if (wanted == 0) {
      part++;
      done = 0;
      continue;
    }
    long count =
        sys(read, connection, (char *)call->in[part].iov_base + done, wanted < length ? wanted : length);
    if (count == -EINTR) continue;
    if (count <= 0) return count == -EFAULT ? count : -ENETDOWN;
    done += count;
    length -= count;
  }
  return 0;
}

// `interrupted` is set if a signal came that would have ended a blocking call.
static int exchange(hook_front_t *front, int fd, quic_call_t *call, bool *interrupted) {
  call->answer = (quic_answer_t){0};
  if (call->brought) *call->brought = -1;
  OWNED(connection, quic_send_request(front, fd, call));
  if (connection < 0) return connection;
  struct __attribute__((packed)) {
    reply_header_t header;
    quic_answer_t answer;
  } reply;
  int fds[CONTROL_MAX_FDS];
  size_t fd_count = 0;
  long count;
  while ((count = receive_with_fds(connection, &reply, sizeof reply, fds, &fd_count, MSG_WAITALL)) ==
         -EINTR) {
    *interrupted = true;
  }
  if (count == -EMFILE) return count;
  OWNED(brought, count > 0 && fd_count > 0 ? fds[0] : -1);
  if (count >= (long)sizeof reply.header && reply.header.error) return -reply.header.error;
  if (count != sizeof reply) return -ENETDOWN;
  int result = receive_payload(connection, call, reply.header.length - sizeof reply.answer);
  if (result < 0) return result;
  call->answer = reply.answer;
  if (call->brought) *call->brought = disown(&brought);
  return call->answer.result;
}

// With no server, the other end of a pair is open only if the keeper holds it for the next: it is a
// listener's.
static bool is_kept(int fd) {
  struct pollfd entry = {.fd = fd, .events = POLLRDHUP};
  return quic_kind(fd).family != AF_UNSPEC && sys(ppoll, &entry, 1, &(struct timespec){0}) == 0;
}

static int exchange_patiently(hook_front_t *front, int fd, quic_call_t *call, bool *interrupted) {
  // An on-demand server that has ended is started again, so a new socket waits for it: but only once in a
  // row.
  static atomic_bool waited_in_vain;
  bool creates = call->request.type == CALL_CREATE && front->config->on_demand;
  int result = exchange(front, fd, call, interrupted);
  for (int pauses = 0; result == -ENETDOWN && pauses < RESTART_PAUSES; pauses++) {
    if (creates ? waited_in_vain : !is_kept(fd)) break;
    sys(nanosleep, &RESTART_PAUSE);
    result = exchange(front, fd, call, interrupted);
  }
  if (creates) waited_in_vain = result == -ENETDOWN;
  return result;
}

int quic_call(hook_front_t *front, int fd, quic_call_t *call) {
  bool interrupted;
  return exchange_patiently(front, fd, call, &interrupted);
}

int quic_tell(hook_front_t *front, int fd, call_type_t type) {
  OWNED(connection, quic_send_request(front, fd, &(quic_call_t){.request = {type}}));
  return connection == -ENETDOWN ? -EPIPE : connection < 0 ? connection : 0;
}

bool quic_is_blocking(int fd) { return !(sys(fcntl, fd, F_GETFL) & O_NONBLOCK); }

int quic_call_when_readable(hook_front_t *front, int fd, quic_call_t *call, bool may_wait,
                            shortcut_t *shortcut) {
  for (bool interrupted = false;;) {
    int result = shortcut ? shortcut(front, fd, call) : HOOK_PASS;
    if (result == HOOK_PASS) result = exchange(front, fd, call, &interrupted);
    bool awaits_server = result == -ENETDOWN && call->request.type == CALL_ACCEPT && is_kept(fd);
    // The byte may be for a connection that went with the last server, or the next one's first.
    if (awaits_server && sys(recvfrom, fd, &(char){0}, 1, MSG_DONTWAIT) > 0) continue;
    if (awaits_server) result = -EAGAIN;
    if (!(call->answer.epoch || awaits_server) || !may_wait || !quic_is_blocking(fd)) return result;
    result = interrupted ? -EINTR : front->wait(front, fd);
    if (result < 0) return result;
  }
}

static int64_t microseconds(void) {
  struct timespec now;
  sys(clock_gettime, CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static int64_t send_deadline(int fd) {
  struct timeval limit = {0};
  sys(getsockopt, fd, SOL_SOCKET, SO_SNDTIMEO, &limit, &(socklen_t){sizeof limit});
  return timerisset(&limit) ? microseconds() + limit.tv_sec * 1000000 + limit.tv_usec : 0;
}

static int wait_for_change(hook_front_t *front, int fd, uint32_t epoch, int64_t deadline) {
  int64_t left = deadline ? deadline - microseconds() : 0;
  if (deadline && left <= 0) return -EAGAIN;
  OWNED(connection, quic_send_request(front, fd, &(quic_call_t){.request = {CALL_WAIT, epoch}}));
  if (connection < 0) return connection;
  struct timeval limit = {left / 1000000, left % 1000000};
  sys(setsockopt, connection, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
  return front->wait(front, connection);
}

int quic_call_until_done(hook_front_t *front, int fd, quic_call_t *call, bool timed) {
  int64_t deadline = 0;
  for (bool interrupted = false;;) {
    int result = exchange_patiently(front, fd, call, &interrupted);
    if (!call->answer.epoch) return result;
    if (interrupted) return -EINTR;
    if (timed && !deadline) deadline = send_deadline(fd);
    int waited = wait_for_change(front, fd, call->answer.epoch, deadline);
    if (waited < 0) return waited == -EAGAIN ? result : waited;
  }
}
