// A full pair takes writes again only once three quarters of it are free, which on a slow link is a long time
// without progress. So, like TCP's, the buffer starts small and grows when bytes leave fast. The counts are
// only hints: a wrong one costs some speed.
#include "pace.h"

#include <time.h>

#include "../native-hook/endings.h"
#include "front.h"

enum {
  PACED_DESCRIPTORS = 1 << 17,
  // A socket that writes less never fills even a small buffer, and is left alone.
  FEW_BYTES = 64 * 1024,
  // A socket is fast while each such stretch leaves within so many milliseconds.
  STRETCH = 1024 * 1024,
  FAST_TIME = 2000,
};

typedef enum { PACE_UNTRIED, PACE_SLOW, PACE_FAST, PACE_NOT_BRIDGED } pace_kind_t;

typedef struct {
  uint32_t kind : 2, bytes : 30;
  uint32_t since;
} pace_t;

static pace_t paces[PACED_DESCRIPTORS];

static pace_t *pace_of(int fd) { return fd >= 0 && fd < PACED_DESCRIPTORS ? &paces[fd] : NULL; }

static uint32_t milliseconds(void) {
  struct timespec time = {0};
  clock_gettime(CLOCK_MONOTONIC_COARSE, &time);
  return time.tv_sec * 1000 + time.tv_nsec / 1000000;
}

static void begin_stretch(int fd, pace_t *pace, pace_kind_t kind) {
  if (kind != pace->kind && !hook_set_pace(fd, kind == PACE_SLOW)) kind = PACE_NOT_BRIDGED;
  *pace = (pace_t){.kind = kind, .since = milliseconds()};
}

void pace_before(int fd, size_t size) {
  pace_t *pace = pace_of(fd);
  if (pace && pace->kind == PACE_UNTRIED && size + pace->bytes > FEW_BYTES && may_look_into(fd))
    begin_stretch(fd, pace, PACE_SLOW);
}

void pace_after(int fd, size_t written) {
  pace_t *pace = pace_of(fd);
  if (!pace || pace->kind == PACE_NOT_BRIDGED) return;
  size_t bytes = pace->bytes + written;
  pace->bytes = bytes < STRETCH ? bytes : STRETCH;
  if (bytes < STRETCH || pace->kind == PACE_UNTRIED || !may_look_into(fd)) return;
  bool fast = milliseconds() - pace->since < FAST_TIME * (bytes / STRETCH);
  begin_stretch(fd, pace, fast ? PACE_FAST : PACE_SLOW);
}

void pace_forget(int fd) {
  if (pace_of(fd)) paces[fd] = (pace_t){0};
}
