// A close with SO_LINGER waits. Only a process that has used the option pays for looking.
#include "endings.h"

#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "../native-hook/socket.h"
#include "front.h"
#include "pace.h"
#include "quic.h"

// Inherited sockets are looked for below this number.
enum { INHERITED_DESCRIPTORS = 64 };

bool uses_low_water;
static bool uses_linger;

void note_option(int level, int name, const void *value, socklen_t length) {
  if (level != SOL_SOCKET) return;
  if (name == SO_RCVLOWAT) uses_low_water = true;
  struct linger linger;
  if (name != SO_LINGER || length < sizeof linger) return;
  memcpy(&linger, value, sizeof linger);
  if (linger.l_onoff && linger.l_linger) uses_linger = true;
}

static lingering_t before_close(int fd) {
  return uses_linger && may_look_into(fd) ? hook_before_close(fd) : (lingering_t){0};
}

static void after_close(lingering_t lingering) {
  if (lingering.seconds > 0) hook_after_close(preload_front(), lingering);
}

static int close_quic(int fd) {
  int waiting = quic_before_close(preload_front(), fd), result = REAL(close)(fd);
  if (waiting >= 0) quic_after_close(preload_front(), waiting);
  return result;
}

WRAPPER int close(int fd) {
  if (reserve == RESERVE_NONE && quic_in_use && quic_check_afresh(fd)) return close_quic(fd);
  lingering_t lingering = before_close(fd);
  hint_closing(fd);
  if (watches_broken_pipes) pace_forget(fd);
  int result = REAL(close)(fd);
  after_close(lingering);
  return result;
}

WRAPPER int fclose(FILE *file) {
  int saved = errno, fd = uses_linger ? fileno(file) : -1;
  errno = saved;
  lingering_t lingering = before_close(fd);
  int result = REAL(fclose)(file);
  after_close(lingering);
  return result;
}

// After the constructors that decide how far the hook keeps out of the way.
__attribute__((constructor)) static void look_at_inherited_sockets(void) {
  if (reserve != RESERVE_NONE) return;
  struct pollfd open[INHERITED_DESCRIPTORS];
  for (int fd = 0; fd < INHERITED_DESCRIPTORS; fd++) open[fd] = (struct pollfd){.fd = fd};
  // Under a lower limit on descriptors this fails, and each is asked.
  sys(ppoll, open, INHERITED_DESCRIPTORS, &(struct timespec){0});
  tag_t tag;
  for (int fd = 0; fd < INHERITED_DESCRIPTORS; fd++) {
    if ((open[fd].revents & POLLNVAL) || !socket_inode(fd) || !socket_is_bridged(fd, &tag)) continue;
    watch_broken_pipes();
    if (get_option(fd, SOL_SOCKET, SO_RCVLOWAT) > 1) uses_low_water = true;
    struct linger linger = {0};
    sys(getsockopt, fd, SOL_SOCKET, SO_LINGER, &linger, &(socklen_t){sizeof linger});
    note_option(SOL_SOCKET, SO_LINGER, &linger, sizeof linger);
  }
}
