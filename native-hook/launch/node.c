#include "node.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/resource.h>
#include <unistd.h>

#include "process.h"

// With its compiler Node sets aside about half a gigabyte of addresses, and without it a quarter of that.
static const rlim_t AMPLE_MEMORY = 3ull << 30, THREAD_STACK = 2 << 20;

static rlim_t lift(int resource) {
  struct rlimit limit = {RLIM_INFINITY, RLIM_INFINITY};
  getrlimit(resource, &limit);
  setrlimit(resource, &(struct rlimit){limit.rlim_max, limit.rlim_max});
  return limit.rlim_max;
}

// systemd's MemoryDenyWriteExecute forbids it.
static bool can_make_code(void) {
  void *page = mmap(NULL, 1, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  return page != MAP_FAILED && munmap(page, 1) == 0;
}

// Each thread would otherwise take 64 MiB for a heap of its own, and a stack as large as the first.
static void save_addresses(void) {
  setenv("MALLOC_ARENA_MAX", "1", 1);
  struct rlimit stack;
  if (getrlimit(RLIMIT_STACK, &stack) == 0)
    setrlimit(RLIMIT_STACK, &(struct rlimit){MIN(THREAD_STACK, stack.rlim_max), stack.rlim_max});
}

void exec_node(char *const argv[]) {
  static const char *const FOR_THE_PROGRAM[] = {"NODE_OPTIONS", "NODE_CHANNEL_FD", "NODE_UNIQUE_ID"};
  for (size_t i = 0; i < sizeof FOR_THE_PROGRAM / sizeof *FOR_THE_PROGRAM; i++) unsetenv(FOR_THE_PROGRAM[i]);
  lift(RLIMIT_FSIZE), lift(RLIMIT_CPU), lift(RLIMIT_NPROC);
  rlim_t addresses = lift(RLIMIT_AS), data = lift(RLIMIT_DATA);
  bool cramped = MIN(addresses, data) < AMPLE_MEMORY;
  if (cramped) save_addresses();
  if (cramped || !can_make_code()) setenv("NODE_OPTIONS", "--jitless --v8-pool-size=1", 1);
  execvp(argv[0], argv);
  fail("cannot run node: %m. Install Node 20.19 or later, and put it in PATH.");
}

const char *node_limits_advice(void) {
  static const struct {
    int resource;
    rlim_t least;
    char flag;
  } NEEDS[] = {{RLIMIT_NOFILE, 256, 'n'},
               {RLIMIT_AS, 1 << 30, 'v'},
               {RLIMIT_DATA, 1 << 30, 'd'},
               {RLIMIT_FSIZE, 1 << 20, 'f'},
               {RLIMIT_NPROC, 64, 'u'}};
  for (size_t i = 0; i < sizeof NEEDS / sizeof *NEEDS; i++) {
    struct rlimit limit;
    if (getrlimit(NEEDS[i].resource, &limit) == 0 && limit.rlim_max < NEEDS[i].least)
      return text(" `ulimit -%c` is low for Node: start `quicify server` outside that limit first.",
                  NEEDS[i].flag);
  }
  return "";
}
