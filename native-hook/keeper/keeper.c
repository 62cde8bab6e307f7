// Keeps listeners alive across a restart of the server.
//
// The server starts this process and sends it, on standard input, a copy of its end of each listener's pair.
// When the server goes away the programs therefore notice nothing, and sleep on in accept or poll. The keeper
// presents their listeners to the next server, and exits once it has none left. It holds no port meanwhile,
// so that peers learn at once that the old connections are dead.
//
// An on-demand server also gives it the command that starts another: see revive.h.
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../socket.h"
#include "revive.h"

enum { RETRY_MILLISECONDS = 200, LONGEST_MESSAGE = 8192 };

// A message that starts with this is for a listener of protocol 261. The rest is the body of the request that
// makes it again, and replaces any earlier one. With no rest, the socket has stopped listening.
static const char REQUEST_PREFIX[] = "request";

typedef struct {
  setup_t setup;
  struct iovec request;
  uint64_t inode;
} kept_t;

// Entry 0 is the channel from the server. The others are listeners.
static struct pollfd *watched;
static kept_t *kept;
static size_t count;

static void add(int fd, short events, kept_t listener) {
  watched = reallocarray(watched, count + 1, sizeof *watched);
  kept = reallocarray(kept, count + 1, sizeof *kept);
  if (!watched || !kept) exit(1);
  watched[count] = (struct pollfd){.fd = fd, .events = events};
  kept[count++] = listener;
}

static void drop(size_t index) {
  sys(close, watched[index].fd);
  free(kept[index].request.iov_base);
  watched[index] = watched[--count];
  kept[index] = kept[count];
}

static void keep_request(int fd, const char *body, size_t length) {
  uint64_t inode = socket_inode(fd);
  for (size_t i = count - 1; i > 0; i--)
    if (kept[i].inode == inode) drop(i);
  void *copy = length > 0 ? malloc(length) : NULL;
  if (copy)
    add(fd, 0, (kept_t){.request = {memcpy(copy, body, length), length}, .inode = inode});
  else
    sys(close, fd);
}

static void read_channel(void) {
  static union {
    setup_t setup;
    char bytes[LONGEST_MESSAGE];
  } message;
  int fds[CONTROL_MAX_FDS];
  size_t fd_count, prefix = sizeof REQUEST_PREFIX;
  long length = receive_with_fds(watched[0].fd, &message, sizeof message, fds, &fd_count,
                                 MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  if (length >= (long)prefix && fd_count == 1 && memcmp(message.bytes, REQUEST_PREFIX, prefix) == 0)
    keep_request(fds[0], message.bytes + prefix, length - prefix);
  else if (length == sizeof message.setup && fd_count == 1)
    add(fds[0], 0, (kept_t){.setup = message.setup});
  else if (length != -EAGAIN && length != -EMFILE)
    watched[0].fd = -1;
}

// The reply to such a request starts with its result.
static int repeat_request(const hook_config_t *config, const struct iovec *request, int fd) {
  int32_t result = -ENETDOWN;
  OWNED(connection, control_send(config, 0, REQUEST_QUIC_API, request, 1, &fd, 1));
  if (connection < 0) return connection;
  return control_receive(connection, &(reply_t){.body = &result, .length = sizeof result}) ?: result;
}

static void restore_all(const hook_config_t *config) {
  for (size_t i = count - 1; i > 0; i--) {
    kept[i].setup.flags |= SETUP_RESTORED;
    int result = kept[i].inode ? repeat_request(config, &kept[i].request, watched[i].fd)
                               : listener_restore(config, &kept[i].setup, watched[i].fd);
    if (result == 0) drop(i);
  }
}

int main(void) {
  static hook_config_t config;
  char error[256];
  if (!hook_config_load(&config, error, sizeof error) || !config.socket[0]) {
    fputs("quicify-keeper is started by the quicify server, not by hand.\n", stderr);
    return 2;
  }
  add(0, POLLIN, (kept_t){0});
  config.on_demand = false;
  for (bool on_duty = revive_is_possible(); watched[0].fd >= 0 || count > 1 || on_duty;) {
    bool orphaned = watched[0].fd < 0;
    if (poll(watched, count, orphaned ? RETRY_MILLISECONDS : -1) < 0 && errno != EINTR) return 1;
    for (size_t i = count - 1; i > 0; i--)
      if (watched[i].revents) drop(i);
    if (watched[0].revents) read_channel();
    if (watched[0].fd >= 0) continue;
    // Binding ports only makes sense once a server answers. That one has a keeper of its own.
    bool answers = server_answers(&config);
    bool wanted = !answers && revive_is_possible() && (count > 1 || revive_is_wanted());
    if (wanted) answers = revive(&config);
    if (answers) restore_all(&config);
    on_duty = wanted && !answers;
  }
  return 0;
}
