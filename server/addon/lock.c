// File locks, which Node lacks. The kernel drops one when its holder dies, so none is ever stale.
#include <sys/file.h>

#include "../../src/addon/addon.h"

EXPORT(tryLock) {
  int32_t fd = int_argument(call, 0);
  return call->ok ? system_result(call, flock(fd, LOCK_EX | LOCK_NB)) : NULL;
}
