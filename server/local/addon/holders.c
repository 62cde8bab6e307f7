// See ../holders.ts.
#include <sys/epoll.h>

#include "../../../native-hook/system.h"
#include "../../../src/addon/addon.h"

// (fd) -> an epoll descriptor in which it is registered. Closes `fd`.
EXPORT(holdersWatch) {
  OWNED(fd, int_argument(call, 0));
  if (!call->ok) return disown(&fd), NULL;
  OWNED(epoll, sys(epoll_create1, EPOLL_CLOEXEC));
  if (epoll < 0) return number_result(call, epoll);
  return number_result(call,
                       sys(epoll_ctl, epoll, EPOLL_CTL_ADD, fd, &(struct epoll_event){0}) ?: disown(&epoll));
}
