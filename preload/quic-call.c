// Carries a call to the server, and does the waiting. The server never blocks a call that has an effect, so a
// signal or a timeout cannot leave one half done.
#include "quic-call.h"

#include <fcntl.h>
#include <string.h>
#include <sys/time.h>
#include <time.h>

#include "../native-hook/control.h"
#include "../native-hook/system.h"

static int send_request(hook_front_t *front, int fd, quic_call_t *call) {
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
  OWNED(connection, send_request(front, fd, call));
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

int quic_call(hook_front_t *front, int fd, quic_call_t *call) {
  bool interrupted;
  return exchange(front, fd, call, &interrupted);
}

bool quic_is_blocking(int fd) { return !(sys(fcntl, fd, F_GETFL) & O_NONBLOCK); }

int quic_call_when_readable(hook_front_t *front, int fd, quic_call_t *call) {
  for (bool interrupted = false;;) {
    int result = exchange(front, fd, call, &interrupted);
    if (!call->answer.epoch || !quic_is_blocking(fd)) return result;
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
  OWNED(connection, send_request(front, fd, &(quic_call_t){.request = {CALL_WAIT, epoch}}));
  if (connection < 0) return connection;
  struct timeval limit = {left / 1000000, left % 1000000};
  sys(setsockopt, connection, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
  return front->wait(front, connection);
}

int quic_call_until_done(hook_front_t *front, int fd, quic_call_t *call, bool timed) {
  int64_t deadline = 0;
  for (bool interrupted = false;;) {
    int result = exchange(front, fd, call, &interrupted);
    if (!call->answer.epoch) return result;
    if (interrupted) return -EINTR;
    if (timed && !deadline) deadline = send_deadline(fd);
    int waited = wait_for_change(front, fd, call->answer.epoch, deadline);
    if (waited < 0) return waited == -EAGAIN ? result : waited;
  }
}
