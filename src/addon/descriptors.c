// Descriptors that end with their thread, as Node's own sockets do. A worker that is terminated runs no more
// JavaScript, so the list of them is kept here.
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "addon.h"

static _Thread_local bool *owned;
static _Thread_local size_t capacity;

static void close_all(void *unused) {
  (void)unused;
  for (size_t fd = 0; fd < capacity; fd++)
    if (owned[fd]) close(fd);
  free(owned);
  owned = NULL;
  capacity = 0;
}

// descriptorOwn(fd)
EXPORT(descriptorOwn) {
  int fd = int_argument(call, 0);
  if (!require(call, fd >= 0, "expected a descriptor")) return NULL;
  if ((size_t)fd >= capacity) {
    size_t wanted = 2 * (size_t)fd + 64;
    bool *larger = realloc(owned, wanted);
    if (!require(call, larger, "out of memory")) return NULL;
    if (capacity == 0) napi_add_env_cleanup_hook(call->env, close_all, NULL);
    memset(larger + capacity, 0, wanted - capacity);
    owned = larger;
    capacity = wanted;
  }
  owned[fd] = true;
  return NULL;
}

// descriptorClose(fd)
EXPORT(descriptorClose) {
  int fd = int_argument(call, 0);
  if (!call->ok) return NULL;
  if ((size_t)fd < capacity) owned[fd] = false;
  return system_result(call, close(fd));
}
