#include "nest.h"

#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include "../system.h"
#include "filter.h"

enum { MAX_NESTED = 4096, FIRST_TAG = 0x71630000 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static hook_config_t *nested[MAX_NESTED];
static atomic_size_t count;

int nest_enter(const hook_config_t *config) {
  long tag = sys(getsockopt, -1, FILTER_LEVEL, FILTER_NEST, config, sizeof *config);
  struct rlimit limit;
  if (tag < 0) return tag;
  getrlimit(RLIMIT_LOCKS, &limit);
  return sys(prlimit64, 0, RLIMIT_LOCKS, &((struct rlimit){tag, limit.rlim_max}));
}

static bool has_sound_rules(const hook_rules_t *list) {
  for (size_t i = 0; i < list->count; i++)
    if (i == HOOK_MAX_RULES || list->rules[i].bits > 128) return false;
  return true;
}

// The settings may come from another user, who must gain none of our rights by them.
static bool make_safe(hook_config_t *config, const hook_config_t *outer, uid_t user) {
  config->socket[HOOK_MAX_PATH] = config->alpn[HOOK_MAX_NAME] = config->server_name[HOOK_MAX_NAME] = 0;
  config->pass[HOOK_PASS_LENGTH] = 0;
  config->lease = NULL;
  config->stderr_inode = 0;
  config->strict |= outer->strict;
  config->of_another_user = user != 0 && user != geteuid();
  if (config->of_another_user) config->first_user = user;
  return config->kind_count <= HOOK_MAX_KINDS && config->quic_ports.count <= HOOK_MAX_MOVED_PORTS &&
         config->tunnel_ports.count <= HOOK_MAX_MOVED_PORTS &&
         memchr(config->proxy, 0, sizeof config->proxy) && has_sound_rules(&config->only) &&
         has_sound_rules(&config->except) && has_sound_rules(&config->http3);
}

long nest_on_enter(struct call *call) {
  if (call->request.data.args[4] != sizeof(hook_config_t)) return -EPROTO;
  hook_config_t *config = malloc(sizeof *config);
  if (!config) return -ENOMEM;
  long result = call_read(call, call->request.data.args[3], config, sizeof *config);
  uid_t user = call_proc_number(call, "status", "\nUid:", 10);
  if (result == 0 && !make_safe(config, &call->supervisor->config, user)) result = -EPROTO;
  if (result < 0) return free(config), result;

  pthread_mutex_lock(&lock);
  size_t index = 0;
  while (index < count && memcmp(nested[index], config, sizeof *config) != 0) index++;
  if (index == count && index < MAX_NESTED) {
    nested[index] = config;
    count++;
  } else {
    free(config);
  }
  pthread_mutex_unlock(&lock);
  return index < MAX_NESTED ? (long)(FIRST_TAG + index) : -ENOSPC;
}

const hook_config_t *nest_config_of(const struct call *call) {
  uint64_t index = count == 0 ? 0 : call_limit(call, RLIMIT_LOCKS, "Max file locks") - FIRST_TAG;
  return index < count ? nested[index] : &call->supervisor->config;
}

int nest_visit_network(const struct call *call) {
  if (call->front.config == &call->supervisor->config) return -1;
  char path[64];
  snprintf(path, sizeof path, "/proc/%u/ns/net", call->request.pid);
  OWNED(home, open("/proc/thread-self/ns/net", O_RDONLY | O_CLOEXEC));
  OWNED(away, open(path, O_RDONLY | O_CLOEXEC));
  struct stat ours, theirs;
  if (fstat(home, &ours) < 0 || fstat(away, &theirs) < 0 || ours.st_ino == theirs.st_ino) return -1;
  return setns(away, CLONE_NEWNET) == 0 ? disown(&home) : -1;
}

void nest_leave_network(int home) {
  if (home >= 0) setns(home, CLONE_NEWNET);
  close_owned(&home);
}
