#include "tool.h"

#include <err.h>
#include <stdlib.h>
#include <time.h>

void require(bool ok, const char *what) {
  if (!ok) err(1, "%s", what);
}

double number(const char *text, double low, double high, const char *what) {
  char *rest;
  double value = strtod(text, &rest);
  if (rest == text || *rest || !(value >= low && value <= high))
    errx(2, "%s must be a number from %g to %g", what, low, high);
  return value;
}

double clock_now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec * 1e-9;
}
