// How a connection ends: shutdown, and the errors of reads and writes.
#include <sys/ioctl.h>

#include "socket.h"

int hook_shutdown(hook_front_t *front, int fd, int how) {
  tag_t tag;
  if (!socket_is_bridged(fd, &tag) || how < SHUT_RD || how > SHUT_RDWR) return HOOK_PASS;
  if (tag.role == ROLE_LISTENER) return how == SHUT_WR ? 0 : listener_stop(fd);
  switch (pair_state(fd, &tag)) {
    case PAIR_CONNECTING:
      return sys(shutdown, fd, SHUT_RDWR);
    case PAIR_OPEN:
      break;
    default:
      return -ENOTCONN;
  }
  if (how != SHUT_WR) pair_set_word(fd, pair_word(fd) | WORD_SHUT_READ);
  // A close that resets may come before the server has looked, and would hide that there was a shutdown.
  int unread = 0;
  if (how != SHUT_RD && (options_abortive(fd) || (sys(ioctl, fd, FIONREAD, &unread) == 0 && unread > 0)))
    control_ask(front->config, REQUEST_SHUTDOWN, (query_t){.id = tag.id}, -1, NULL);
  return sys(shutdown, fd, how);
}

int hook_transfer_error(int fd, int error) {
  tag_t tag;
  if (!socket_is_bridged(fd, &tag)) return -error;
  if (error == ECONNRESET) return -pair_reset_error(fd);
  int pending = pair_take_error(fd);
  return pending ? -pending : -error;
}
