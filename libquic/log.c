#include <errno.h>
#include <netinet/quic.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>

#include "private.h"

static atomic_int log_level = LOG_ERR;
static _Atomic(quic_set_log_func_t) log_function;

QUIC_PUBLIC int quic_set_log_level(int level) { return atomic_exchange(&log_level, level); }

QUIC_PUBLIC quic_set_log_func_t quic_set_log_func(quic_set_log_func_t func) {
  return atomic_exchange(&log_function, func);
}

void quicify_log(int level, const char *format, ...) {
  if (level > log_level) return;
  int saved = errno;
  char line[1200];
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(line, sizeof line, format, arguments);
  va_end(arguments);
  quic_set_log_func_t function = log_function;
  if (function) {
    function(level, line);
  } else {
    fprintf(stderr, "quicify: %s\n", line);
  }
  errno = saved;
}
