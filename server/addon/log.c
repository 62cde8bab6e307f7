// A way to standard error that never blocks the caller: a pipe, which a thread of its own empties. Node
// writes to terminals and pipes synchronously, and waits at exit for any write that it has given to its own
// threads.
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "../../src/addon/addon.h"

enum { WANTED_ROOM = 1 << 20, PATIENCE_AT_EXIT_MS = 500 };

static int ends[2] = {-1, -1};
static size_t room;
static atomic_size_t unwritten;

// A reader that has gone away loses the lines.
static void write_whole(const char *bytes, size_t size) {
  while (size > 0) {
    ssize_t count = write(STDERR_FILENO, bytes, size);
    if (count < 0 && errno == EAGAIN) poll(&(struct pollfd){STDERR_FILENO, POLLOUT, 0}, 1, -1);
    if (count < 0 && errno != EAGAIN && errno != EINTR) return;
    if (count > 0) bytes += count, size -= count;
  }
}

static void *copy_out(void *unused) {
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, NULL);
  for (;;) {
    static char bytes[1 << 16];
    ssize_t count = read(ends[0], bytes, sizeof bytes);
    if (count < 0 && errno == EINTR) continue;
    if (count <= 0) return unused;
    write_whole(bytes, count);
    unwritten -= count;
  }
}

static void finish(void) {
  for (int waited = 0; unwritten > 0 && waited < PATIENCE_AT_EXIT_MS; waited++) usleep(1000);
}

// () -> 0 once the pipe and its thread are there.
EXPORT(logOpen) {
  if (room > 0) return number_result(call, 0);
  if (pipe2(ends, O_CLOEXEC) < 0) return system_result(call, -1);
  int error = pthread_create(&(pthread_t){0}, NULL, copy_out, NULL);
  if (error) return number_result(call, -error);
  fcntl(ends[1], F_SETFL, O_NONBLOCK);
  fcntl(ends[1], F_SETPIPE_SZ, WANTED_ROOM);
  // A line that does not fit the rest of a page leaves it empty.
  room = fcntl(ends[1], F_GETPIPE_SZ) / 2;
  atexit(finish);
  return number_result(call, 0);
}

// (line) -> 1, or 0 if there is no room for it.
EXPORT(logWrite) {
  bytes_t line = bytes_argument(call, 0);
  if (!call->ok) return NULL;
  if (unwritten + line.length > room) return number_result(call, 0);
  unwritten += line.length;
  ssize_t count = write(ends[1], line.data, line.length);
  unwritten -= line.length - (count < 0 ? 0 : count);
  return number_result(call, count > 0);
}
