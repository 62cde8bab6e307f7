#include "plan.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "ask.h"
#include "environment.h"
#include "node.h"
#include "process.h"

static void forget_inherited_settings(void) {
  for (char **entry = environ; *entry;) {
    if (strncmp(*entry, HOOK_ENV_PREFIX, strlen(HOOK_ENV_PREFIX)) != 0) {
      entry++;
      continue;
    }
    for (char **later = entry; *later; later++) later[0] = later[1];
  }
}

static int memory_file(void) { return private_fd(memfd_create("plan", MFD_CLOEXEC), "a memory file"); }

// Node gets none of our descriptors: on exit it would put back the terminal's modes and O_NONBLOCK as it
// found them, over whatever the rest of a pipeline has set since.
static char *ask_node(int count, char **arguments, size_t *size) {
  int answer = memory_file(), output = memory_file(), errors = memory_file();
  pid_t node = fork_or_fail();
  if (node == 0) {
    keep_only(output, errors, answer, -1);
    fcntl(answer, F_SETFD, 0);
    setenv("QUICIFY_PLAN_FD", text("%d", answer), 1);
    char **argv = calloc(count + 4, sizeof *argv);
    if (!argv) fail("out of memory.");
    memcpy(argv, (char *[]){"node", installed("dist/cli/plan.cjs"), "run"}, 3 * sizeof *argv);
    memcpy(argv + 3, arguments, count * sizeof *argv);
    // Reading these would double the time that Node takes to start.
    unsetenv("NODE_EXTRA_CA_CERTS");
    setenv("NODE_NO_WARNINGS", "1", 1);
    exec_node(argv);
  }
  int status = wait_for(node);
  show_file(output, 0, STDOUT_FILENO);
  char first[sizeof NODE_JITLESS_NOTICE] = "";
  (void)!pread(errors, first, sizeof first - 1, 0);
  show_file(errors, strcmp(first, NODE_JITLESS_NOTICE) ? 0 : sizeof first - 1, STDERR_FILENO);
  if (WIFSIGNALED(status))
    fail("node ended while it read the flags: %s.%s", strsignal(WTERMSIG(status)), node_limits_advice());
  if (status != 0 && lseek(errors, 0, SEEK_END) == 0)
    fail("node could not read the flags.%s", node_limits_advice());
  if (status != 0) _exit(EXIT_LAUNCHER);

  *size = lseek(answer, 0, SEEK_END);
  // There is no plan when the flags ask for help.
  if (*size == 0) _exit(0);
  char *records = calloc(*size + 1, 1);
  if (!records || pread(answer, records, *size, 0) != (ssize_t)*size) fail("cannot read the plan: %m.");
  close(answer);
  close(output);
  close(errors);
  return records;
}

struct plan plan_request(int count, char **arguments) {
  forget_inherited_settings();
  size_t size;
  char *records = ask_server(count, arguments, &size) ?: ask_node(count, arguments, &size);
  struct plan plan = {0};
  // Each record is NAME=VALUE and a zero byte.
  for (char *name = records, *next; name < records + size; name = next) {
    next = name + strlen(name) + 1;
    char *value = name;
    strsep(&value, "=");
    if (!value) break;
    if (!strcmp(name, "words") && atoi(value) > 0 && atoi(value) <= count)
      plan.argv = arguments + count - atoi(value);
    if (!strcmp(name, "hook")) plan.hook = value;
    if (!strcmp(name, "state")) plan.state = value;
    if (!strcmp(name, "node")) plan.node = value;
    if (!strcmp(name, "log")) plan.log = value;
    if (!strcmp(name, "env")) putenv(value);
  }
  if (!plan.argv || !plan.hook) fail("Node's plan is incomplete. Install quicify again.");
  return plan;
}
