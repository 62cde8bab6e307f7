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

#include "../socket.h"
#include "revive.h"

enum { RETRY_MILLISECONDS = 200 };

// Entry 0 is the channel from the server. The others are listeners.
static struct pollfd *watched;
static setup_t *setups;
static size_t count;

static void add(int fd, short events, const setup_t *setup) {
  watched = reallocarray(watched, count + 1, sizeof *watched);
  setups = reallocarray(setups, count + 1, sizeof *setups);
  if (!watched || !setups) exit(1);
  watched[count] = (struct pollfd){.fd = fd, .events = events};
  setups[count++] = *setup;
}

static void drop(size_t index) {
  sys(close, watched[index].fd);
  watched[index] = watched[--count];
  setups[index] = setups[count];
}

static void read_channel(void) {
  setup_t setup = {0};
  int fds[CONTROL_MAX_FDS];
  size_t fd_count;
  long length =
      receive_with_fds(watched[0].fd, &setup, sizeof setup, fds, &fd_count, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  if (length == sizeof setup && fd_count == 1)
    add(fds[0], 0, &setup);
  else if (length != -EAGAIN && length != -EMFILE)
    watched[0].fd = -1;
}

static void restore_all(const hook_config_t *config) {
  for (size_t i = count - 1; i > 0; i--) {
    setups[i].flags |= SETUP_RESTORED;
    if (listener_restore(config, &setups[i], watched[i].fd) == 0) drop(i);
  }
}

int main(void) {
  static hook_config_t config;
  char error[256];
  if (!hook_config_load(&config, error, sizeof error) || !config.socket[0]) {
    fputs("quicify-keeper is started by the quicify server, not by hand.\n", stderr);
    return 2;
  }
  add(0, POLLIN, &(setup_t){0});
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
