// `quicify run`: chooses a hook for the program, sees to the server, and becomes the program.
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "../syscall/supervisor.h"
#include "environment.h"
#include "plan.h"
#include "process.h"
#include "program.h"
#include "relay.h"
#include "server.h"

static __attribute__((noreturn)) void cannot_run(const char *name, int error) {
  program_report(name, "cannot be run: ", text("%s.", strerror(error)));
  _exit(error == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN);
}

static __attribute__((noreturn)) void refuse(const char *path, enum program_kind kind, const char *why) {
  program_report(path, program_obstacle(kind), why);
  _exit(EXIT_CANNOT_RUN);
}

static __attribute__((noreturn)) void become(const char *path, char **argv) {
  signals_restore();
  // Unlike execv, this hands a script without "#!" to the shell.
  execvp(path, argv);
  cannot_run(path, errno);
}

// Ours goes last, because sanitizer runtimes insist on being first. NULL only takes ours out.
static void set_preload(const char *library) {
  const char *inherited = getenv("LD_PRELOAD");
  char *others = text("%s", inherited ? inherited : "");
  if (inherited) preload_list_without_hook(others, inherited);
  if (library)
    setenv("LD_PRELOAD", text("%s%s%s", others, *others ? ":" : "", library), 1);
  else if (*others)
    setenv("LD_PRELOAD", others, 1);
  else
    unsetenv("LD_PRELOAD");
}

static bool choose_supervisor(const char *hook, const char *path, const char *library) {
  struct program program = program_inspect(path);
  bool beyond_preload = program_needs_supervisor(program.kind);
  if (program.kind != PROGRAM_DYNAMIC && !beyond_preload)
    refuse(path, program.kind, ", so no hook can attach to it. `quicify forward` works with any program.");
  if (!strcmp(hook, "syscall")) return true;

  // LD_PRELOAD has no way to quote its separators.
  bool loadable = !strpbrk(library, ": ");
  if (!strcmp(hook, "preload")) {
    if (beyond_preload)
      refuse(path, program.kind, ", so the preload hook cannot attach to it. Use --hook syscall.");
    if (!loadable)
      fail("LD_PRELOAD cannot name %s, which has a space or colon. Use --hook syscall.", library);
    setenv(PRELOAD_ONLY_VARIABLE, "1", 1);
  }
  if (beyond_preload || !loadable) return true;
  program_report_io_uring(path, program);
  return false;
}

static hook_config_t *load_config(void) {
  static hook_config_t config;
  char fault[512];
  if (!hook_config_load(&config, fault, sizeof fault)) fail("%s.", fault);
  return &config;
}

static __attribute__((noreturn)) void launch(int count, char **arguments) {
  set_preload(NULL);
  struct plan plan = plan_request(count, arguments);
  hook_config_t *config = load_config();
  if (supervisor_present())
    fail("this process is already under the syscall hook, whose settings cannot be changed from inside.");

  char path[PATH_MAX];
  int error = program_find(plan.argv[0], path);
  if (error) cannot_run(plan.argv[0], error);
  char *library = installed("build/" LIBRARY_NAME);
  bool supervised = choose_supervisor(plan.hook, path, library);

  if (getpid() == 1) relay_as_init(config->socket);
  if (plan.node)
    server_ensure(&plan, config);
  else
    hook_take_lease(config);
  hook_export_pass(config);
  if (supervised) {
    const char *obstacle = supervisor_attach(config);
    if (obstacle) fail("the syscall hook cannot attach: %s", obstacle);
  } else {
    if (access(library, R_OK) < 0) fail("cannot read %s: %m. Install quicify again.", library);
    set_preload(library);
  }
  become(path, plan.argv);
}

// The user asked for the parent, and this child may be a tool that never opens a socket, so it runs even
// where it cannot be supervised.
static __attribute__((noreturn)) void launch_child(const char *path, char **argv) {
  hook_config_t *config = load_config();
  hook_take_lease(config);
  const char *obstacle = supervisor_present() ? NULL : supervisor_attach(config);
  if (obstacle) program_report(path, "is not bridged, and its connections stay TCP: ", obstacle);
  become(path, argv);
}

int main(int argc, char **argv) {
  signals_save();
  if (argc > 2 && !strcmp(argv[1], SUPERVISE_FLAG)) launch_child(argv[2], argv + 3);
  launch(argc - 1, argv + 1);
}
