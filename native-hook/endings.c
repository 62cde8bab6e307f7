// How a connection ends: shutdown, a lingering close, and the errors of reads and writes.
#include "endings.h"

#include <sys/ioctl.h>

#include "socket.h"

int hook_shutdown(hook_front_t *front, int fd, int how) {
  tag_t tag;
  if (!socket_is_bridged(fd, &tag) || how < SHUT_RD || how > SHUT_RDWR) return HOOK_PASS;
  if (tag.role == ROLE_LISTENER) return how == SHUT_WR ? 0 : listener_stop(front, fd, &tag);
  switch (pair_state(fd, &tag)) {
    case PAIR_CONNECTING:
      return sys(shutdown, fd, SHUT_RDWR);
    case PAIR_OPEN:
      break;
    default:
      return -ENOTCONN;
  }
  // A close that resets may come before the server has looked, and would hide that there was a shutdown.
  int unread = 0;
  if (how != SHUT_RD && (options_abortive(fd) || (sys(ioctl, fd, FIONREAD, &unread) == 0 && unread > 0)) &&
      socket_tell(front, fd, REQUEST_SHUTDOWN, (query_t){.id = tag.id}) == -EMFILE)
    return -EMFILE;
  pair_set_word(
      fd, pair_word(fd) | (how != SHUT_WR ? WORD_SHUT_READ : 0) | (how != SHUT_RD ? WORD_SHUT_WRITE : 0));
  return sys(shutdown, fd, how);
}

int hook_take_error(int fd, meeting_t meeting) {
  tag_t tag;
  return socket_is_bridged(fd, &tag) ? pair_take_error(fd, meeting) : HOOK_PASS;
}

int hook_transfer_error(int fd, int error) {
  int found = hook_take_error(fd, error == EPIPE ? MET_REFUSAL : MET_RESET);
  return found > 0 ? -found : -error;
}

bool hook_before_splice(int fd) {
  tag_t tag;
  if (!socket_is_bridged(fd, &tag)) return false;
  uint64_t word = pair_word(fd);
  if (word & WORD_SPLICED) return true;
  pair_set_word(fd, word | WORD_SPLICED);
  if (word & (WORD_SMALL_SEND | WORD_SLOW)) pair_fit_buffer(fd, word | WORD_SPLICED);
  return true;
}

bool hook_set_pace(int fd, bool slow) {
  tag_t tag;
  if (!socket_is_bridged(fd, &tag)) return false;
  uint64_t word = (pair_word(fd) & ~WORD_SLOW) | (slow ? WORD_SLOW : 0);
  pair_set_word(fd, word);
  pair_fit_buffer(fd, word);
  return true;
}

lingering_t hook_before_close(int fd) {
  struct linger linger = {0};
  sys(getsockopt, fd, SOL_SOCKET, SO_LINGER, &linger, &(socklen_t){sizeof linger});
  tag_t tag;
  if (!linger.l_onoff || !linger.l_linger || !socket_is_bridged(fd, &tag) || tag.role == ROLE_LISTENER)
    return (lingering_t){0};
  // A negative time is without limit.
  return (lingering_t){tag.id, linger.l_linger < 0 ? INT32_MAX : linger.l_linger};
}

void hook_after_close(hook_front_t *front, lingering_t lingering) {
  if (lingering.seconds > 0)
    socket_await(front, REQUEST_LINGER, (query_t){.id = lingering.id}, lingering.seconds);
}
