// Preloaded into a server, says once on standard error that its reactor has polled.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>

int sched_yield(void) {
  static int said;
  Dl_info caller;
  if (!said && dladdr(__builtin_return_address(0), &caller) && strstr(caller.dli_fname, "addon.node"))
    said = fputs("polled\n", stderr) >= 0;
  return 0;
}
