// `quicify run`: chooses a hook for the program, sees to the server, and becomes the program.
#include <errno.h>
#include <linux/capability.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "../escape.h"
#include "../lease.h"
#include "../syscall/filter.h"
#include "../syscall/nest.h"
#include "../syscall/rights.h"
#include "../syscall/supervisor.h"
#include "environment.h"
#include "inherited.h"
#include "plan.h"
#include "process.h"
#include "program.h"
#include "relay.h"
#include "server.h"
#include "spare.h"
#include "unhooked.h"

static __attribute__((noreturn)) void cannot_run(const char *name, int error) {
  write_report(STDERR_FILENO, name, "cannot be run:", text("%s.", strerror(error)));
  _exit(error == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN);
}

static __attribute__((noreturn)) void refuse(const char *path, enum program_kind kind, const char *why) {
  write_report(STDERR_FILENO, path, text("%s,", program_obstacle(kind)), why);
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

// Whether the supervisor is to be the program's only hook.
static bool choose_supervisor(const char *hook, const char *path, enum program_kind kind,
                              const char *library) {
  // Only then does a filter leave such a program its privileges, and the supervisor its view of the program.
  uint64_t following = 1 << CAP_SYS_ADMIN | 1 << CAP_SYS_PTRACE;
  bool beyond_preload = program_needs_supervisor(kind) ||
                        (program_is_privileged(kind) && (rights_of(0) & following) == following);
  if (kind != PROGRAM_DYNAMIC && !beyond_preload)
    refuse(path, kind, "so no hook can attach to it. `quicify forward` works with any program.");
  if (!strcmp(hook, "syscall")) return true;

  // LD_PRELOAD has no way to quote its separators.
  bool loadable = !strpbrk(library, ": ");
  if (!strcmp(hook, "preload")) {
    if (beyond_preload) refuse(path, kind, "so the preload hook cannot attach to it. Use --hook syscall.");
    if (!loadable)
      fail("LD_PRELOAD cannot name %s, which has a space or colon. Use --hook syscall.", library);
    setenv(PRELOAD_ONLY_VARIABLE, "1", 1);
  }
  return beyond_preload || !loadable;
}

static hook_config_t *load_config(void) {
  static hook_config_t config;
  char fault[512];
  if (!hook_config_load(&config, fault, sizeof fault)) fail("%s.", fault);
  const hook_rule_t *unserved = hook_unserved_http3(&config);
  if (unserved)
    fail("--http3 cannot serve port %u, which --only or --except leaves out.", unserved->first_port);
  return &config;
}

static void note_users_stream(void) {
  struct stat file;
  if (fstat(STDERR_FILENO, &file) == 0 && !S_ISSOCK(file.st_mode))
    setenv(HOOK_ENV_STDERR,
           text("%llu:%llu", (unsigned long long)file.st_dev, (unsigned long long)file.st_ino), 1);
}

// Returns NULL, or what forbids a supervisor.
static const char *come_under_supervisor(const hook_config_t *config) {
  filter_t outer = filter_present();
  if (outer == FILTER_NONE) return supervisor_attach(config);
  if (outer == FILTER_REFUSAL) return "an outer `quicify run` found that this system forbids it.";
  int result = nest_enter(config);
  if (result < 0)
    fail("the supervisor of an outer `quicify run` cannot take these settings: %s.", strerror(-result));
  if (config->on_demand && !config->behind_preload) server_keep_for_program();
  return NULL;
}

// The net goes behind the preload hook where it is asked for, is there already, costs the program nothing, or
// may be all that can reach it.
static void spread_net(const hook_config_t *config, const char *hook, struct program program) {
  bool wanted =
      !strcmp(hook, "auto") && (program.unreadable || (filter_is_free() && !supervisor_needs_stand_in()));
  if (!config->strict && !wanted && filter_present() == FILTER_NONE) return;
  const char *obstacle = come_under_supervisor(config);
  if (obstacle && config->strict && filter_present() == FILTER_NONE && filter_install_refusal() < 0)
    fail("--strict needs a seccomp filter, and %s", obstacle);
}

static void preload(const struct plan *plan, struct program program, char *library) {
  if (access(library, R_OK) < 0) fail("cannot read %s: %m. Install quicify again.", library);
  filter_t filter = filter_present();
  char *spare = filter == FILTER_NET || !plan->state ? NULL : spare_library(plan->state);
  set_preload(spare ?: library);
  if (spare) setenv(INSTALLED_VARIABLE, native_folder(), 1);
  if (filter != FILTER_NONE) setenv(NET_VARIABLE, "1", 1);
  if (program.links_asan) setenv(ASAN_VARIABLE, text(ASAN_ANY_ORDER ":%s", getenv(ASAN_VARIABLE) ?: ""), 1);
}

static __attribute__((noreturn)) void launch(int count, char **arguments) {
  if (filter_present() == FILTER_NET && filter_lost_supervisor())
    fail("the supervisor of an outer `quicify run` was killed. " RESTART_FIX);
  set_preload(NULL);
  struct plan plan = plan_request(count, arguments);
  note_users_stream();
  hook_config_t *config = load_config();
  if (filter_present() == FILTER_EARLIER)
    fail(
        "this process is under an earlier release's syscall hook, whose settings cannot be changed from "
        "inside.");

  char path[PATH_MAX];
  int error = program_find(plan.argv[0], path);
  if (error) cannot_run(plan.argv[0], error);
  struct program program = program_inspect(path);
  char *library = text("%s/" LIBRARY_NAME, native_folder());
  config->behind_preload = !choose_supervisor(plan.hook, path, program.kind, library);

  if (getpid() == 1) relay_as_init(config->socket);
  if (plan.node) {
    server_ensure(&plan, config);
    config->on_demand = setenv(HOOK_ENV_ON_DEMAND, "1", 1) == 0;
  } else {
    hook_take_lease(config);
  }
  hook_export_pass(config);
  inherited_check(config, path);
  if (config->behind_preload) {
    spread_net(config, plan.hook, program);
    preload(&plan, program, library);
  } else {
    const char *obstacle = come_under_supervisor(config);
    if (obstacle) fail("the syscall hook cannot attach: %s", obstacle);
  }
  become(path, plan.argv);
}

static __attribute__((noreturn)) void launch_child(const char *path, char **argv) {
  hook_config_t *config = load_config();
  hook_take_lease(config);
  enum program_kind kind = program_inspect(path).kind;
  // Such a program keeps what it would have under the library: DNS over TCP, and io_uring for files.
  config->behind_preload = kind == PROGRAM_DYNAMIC || kind == PROGRAM_CHANGED_USER;
  const char *obstacle = filter_present() == FILTER_NONE ? supervisor_attach(config) : NULL;
  if (obstacle) unhooked_confine(config, path, kind, text(OBSTACLE_FIX "%s", obstacle));
  become(path, argv);
}

static __attribute__((noreturn)) void attach(void) {
  hook_config_t *config = load_config();
  config->behind_preload = true;
  hook_take_lease(config);
  setsid();
  supervisor_serve(config, private_fd(STDIN_FILENO, "the channel"));
}

int main(int argc, char **argv) {
  signals_save();
  note_command_line(argc, argv);
  if (argc > 2 && !strcmp(argv[1], SUPERVISE_FLAG)) launch_child(argv[2], argv + 3);
  if (argc == 2 && !strcmp(argv[1], ATTACH_FLAG) && getenv(HOOK_ENV_SOCKET)) attach();
  if (argc > 2 && !strcmp(argv[1], BECOME_NODE_FLAG)) server_become(argv + 2);
  launch(argc - 1, argv + 1);
}
