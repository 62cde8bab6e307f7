#include "ring.h"

#include <dlfcn.h>

#include "../native-hook/launch/program.h"
#include "front.h"
#include "net.h"

static void report_once(void) {
  static bool reported;
  hook_front_t *front = preload_front();
  if (!reported) front->report(front, escape_by_ring(NULL));
  reported = true;
}

long ring_setup(long entries, long parameters) {
  const hook_config_t *config = preload_front()->config;
  if (!config->socket[0] || reserve != RESERVE_NONE)
    return system_call(SYS_io_uring_setup, entries, parameters, 0, 0, 0, 0);
  if (config->strict || program_connects_by_ring("/proc/self/exe")) return -ENOSYS;
  long ring = sys(io_uring_setup, entries, parameters);
  // libuv has one for files and epoll in every program.
  if (ring >= 0 && !((__typeof__(&dlsym))real_dlsym())(RTLD_DEFAULT, "uv_version")) report_once();
  return ring;
}

void ring_notice(void) {
  if (!program_connects_by_ring("/proc/self/exe") || net_attach()) report_once();
}
