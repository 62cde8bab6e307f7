#include "advice.h"

#include <string.h>

static bool take(advice_t *advice) { return !__atomic_test_and_set(&advice->busy, __ATOMIC_ACQUIRE); }
static void release(advice_t *advice) { __atomic_clear(&advice->busy, __ATOMIC_RELEASE); }

static bool holds(const advice_t *advice, pid_t process) {
  return advice->process == process && nanoseconds() - advice->time < ADVICE_MILLISECONDS * 1000000ll;
}

void advice_keep(advice_t *advice, pid_t process, const char *line) {
  if (!take(advice)) return;
  if (!line || !holds(advice, process)) advice->text[0] = '\0';
  if (line && strlen(line) + 2 <= sizeof advice->text) {
    if (!strstr(advice->text, line)) {
      size_t kept = strlen(advice->text);
      if (kept + strlen(line) + 2 > sizeof advice->text) kept = 0;
      strcpy(stpcpy(advice->text + kept, line), "\n");
    }
    advice->process = process;
    advice->time = nanoseconds();
  }
  release(advice);
}

void advice_give(advice_t *advice, pid_t process, int fd) {
  if (!take(advice)) return;
  if (advice->text[0] && holds(advice, process)) {
    sys(write, fd, advice->text, strlen(advice->text));
    advice->text[0] = '\0';
  }
  release(advice);
}
