// Keeps the hook on a program's children: across an exec with a cleared environment, and for those that the
// library cannot reach, which get a supervisor. These calls run between vfork and exec, so they use only the
// stack.
#include <alloca.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "../native-hook/launch/environment.h"
#include "../native-hook/launch/unhooked.h"
#include "../native-hook/syscall/filter.h"
#include "child-environment.h"
#include "front.h"
#include "net.h"
#include "settings.h"

// One call of the exec or spawn family, less the three things that may be rewritten.
struct start {
  enum { EXEC, EXEC_SEARCH, EXEC_FD, EXEC_AT, SPAWN, SPAWN_SEARCH } how;
  int fd;
  int flags;
  pid_t *pid;
  const posix_spawn_file_actions_t *actions;
  const posix_spawnattr_t *attributes;
};

static int start_unchanged(const struct start *start, const char *name, char *const argv[],
                           char *const envp[]) {
  switch (start->how) {
    case EXEC:
      return REAL(execve)(name, argv, envp);
    case EXEC_SEARCH:
      return REAL(execvpe)(name, argv, envp);
    case EXEC_FD:
      return REAL(fexecve)(start->fd, argv, envp);
    case EXEC_AT:
      return REAL(execveat)(start->fd, name, argv, envp, start->flags);
    case SPAWN:
      return REAL(posix_spawn)(start->pid, name, start->actions, start->attributes, argv, envp);
    default:
      return REAL(posix_spawnp)(start->pid, name, start->actions, start->attributes, argv, envp);
  }
}

static bool is_by_descriptor(const struct start *start, const char *name) {
  return start->how == EXEC_FD || (start->how == EXEC_AT && start->fd != AT_FDCWD && name[0] != '/');
}

// A path for the file that the call would run, with a slash in it; empty if there is none.
static void locate(const struct start *start, const char *name, char path[PATH_MAX]) {
  int length = 0;
  if (start->how == EXEC_SEARCH || start->how == SPAWN_SEARCH) {
    if (program_find(name, path) == 0) return;
  } else if (is_by_descriptor(start, name)) {
    length = snprintf(path, PATH_MAX, "/proc/self/fd/%d%s%s", start->fd, *name ? "/" : "", name);
  } else {
    length = snprintf(path, PATH_MAX, "%s%s", strchr(name, '/') ? "" : "./", name);
  }
  if (length <= 0 || length >= PATH_MAX) path[0] = '\0';
}

static int start_through(const char *launcher, struct start start, char *path, char *const argv[],
                         char *const envp[]) {
  size_t count = count_of(argv);
  char **words = alloca((count + 4) * sizeof(char *));
  memcpy(words, (char *[]){(char *)launcher, SUPERVISE_FLAG, path}, 3 * sizeof(char *));
  for (size_t i = 0; i <= count; i++) words[3 + i] = i < count ? argv[i] : NULL;
  return start_unchanged(&start, launcher, words, envp);
}

// A debugger counts the execs until its program starts.
static bool is_traced(void) {
  char status[1024] = "";
  OWNED(file, sys(openat, AT_FDCWD, "/proc/self/status", O_RDONLY | O_CLOEXEC));
  if (file >= 0) sys(read, file, status, sizeof status - 1);
  return status[0] && !strstr(status, "\nTracerPid:\t0\n");
}

// For a child that the library will not reach. Returns the launcher if it is to start the child.
static const char *arrange_for(const struct start *start, const char *name, const char *path,
                               enum program_kind kind) {
  const hook_config_t *config = preload_front()->config;
  filter_t filter = filter_present();
  const char *launcher = settings_launcher(), *fix;
  bool spawns = start->how == SPAWN || start->how == SPAWN_SEARCH;
  if (filter != FILTER_NONE && filter != FILTER_REFUSAL) {
    if (filter_lost_supervisor())
      escape_report(
          config, 0, STDERR_FILENO,
          (escape_t){"not-hooked", path, "needs the supervisor, which was killed" GETS_NO_TCP, RESTART_FIX});
    return NULL;
  }
  if (filter == FILTER_REFUSAL) {
    fix = ALLOW_FIX;
  } else if (settings_preload_only()) {
    fix = PRELOAD_ONLY_FIX;
  } else if (program_is_privileged(kind)) {
    fix = "Start quicify as root, or use quicify forward.";
  } else if (kind != PROGRAM_DYNAMIC && !program_needs_supervisor(kind)) {
    fix = "Use a build for this processor, or quicify forward.";
  } else if (launcher && !is_by_descriptor(start, name) && (spawns || !is_traced())) {
    return launcher;
  } else if (spawns) {
    fix = STRICT_FIX;
  } else {
    // This process is the one that becomes the child.
    if ((fix = net_attach())) unhooked_confine(config, path, kind, fix);
    return NULL;
  }
  unhooked_report(config, path, kind, fix);
  return NULL;
}

static int start_hooked(struct start start, const char *name, char *const argv[], char *const envp[]) {
  if (!name || !settings_entries()[0]) return start_unchanged(&start, name, argv, envp);
  char path[PATH_MAX];
  locate(&start, name, path);
  // An inner `quicify run` brings its own settings, and starts a server that must not be hooked.
  bool is_launcher = strcmp(basename(path), LAUNCHER_NAME) == 0;
  // A sandbox outlasts the exec, and what we know of it does not.
  bool left_to_net = reserve == RESERVE_PASSIVE;
  struct program program = left_to_net ? (struct program){0} : program_inspect(path);
  const char *library =
      program.kind == PROGRAM_DYNAMIC && !is_launcher && !left_to_net ? settings_library() : NULL;
  char **environment =
      child_environment(alloca(child_environment_size(envp)), envp, library, program.links_asan);
  const char *launcher = (library && !program.unreadable) || is_launcher || !program.runnable
                             ? NULL
                             : arrange_for(&start, name, path, program.kind);
  return launcher ? start_through(launcher, start, path, argv, environment)
                  : start_unchanged(&start, name, argv, environment);
}

WRAPPER int execve(const char *path, char *const argv[], char *const envp[]) {
  return start_hooked((struct start){.how = EXEC}, path, argv, envp);
}

WRAPPER int execv(const char *path, char *const argv[]) {
  return start_hooked((struct start){.how = EXEC}, path, argv, environ);
}

WRAPPER int execvpe(const char *name, char *const argv[], char *const envp[]) {
  return start_hooked((struct start){.how = EXEC_SEARCH}, name, argv, envp);
}

WRAPPER int execvp(const char *name, char *const argv[]) {
  return start_hooked((struct start){.how = EXEC_SEARCH}, name, argv, environ);
}

WRAPPER int fexecve(int fd, char *const argv[], char *const envp[]) {
  return start_hooked((struct start){.how = EXEC_FD, .fd = fd}, "", argv, envp);
}

WRAPPER int execveat(int fd, const char *path, char *const argv[], char *const envp[], int flags) {
  // The C library has had this function only since glibc 2.34.
  if (!REAL(execveat)) return errno = ENOSYS, -1;
  return start_hooked((struct start){.how = EXEC_AT, .fd = fd, .flags = flags}, path, argv, envp);
}

static int start_listed(struct start start, const char *name, const char *first, va_list rest,
                        bool has_envp) {
  va_list counting;
  va_copy(counting, rest);
  size_t count = 0;
  for (const char *word = first; word; word = va_arg(counting, const char *)) count++;
  va_end(counting);
  char **argv = alloca((count + 1) * sizeof(char *));
  argv[0] = (char *)first;
  for (size_t i = 1; i <= count; i++) argv[i] = va_arg(rest, char *);
  return start_hooked(start, name, argv, has_envp ? va_arg(rest, char **) : environ);
}

#define LISTED_EXEC(function, kind, has_envp)                                            \
  WRAPPER int function(const char *name, const char *first, ...) {                       \
    va_list rest;                                                                        \
    va_start(rest, first);                                                               \
    int result = start_listed((struct start){.how = kind}, name, first, rest, has_envp); \
    va_end(rest);                                                                        \
    return result;                                                                       \
  }
LISTED_EXEC(execl, EXEC, false)
LISTED_EXEC(execle, EXEC, true)
LISTED_EXEC(execlp, EXEC_SEARCH, false)

#define SPAWN_WRAPPER(function, kind)                                                                 \
  WRAPPER int function(pid_t *pid, const char *name, const posix_spawn_file_actions_t *actions,       \
                       const posix_spawnattr_t *attributes, char *const argv[], char *const envp[]) { \
    struct start start = {.how = kind, .pid = pid, .actions = actions, .attributes = attributes};     \
    return start_hooked(start, name, argv, envp);                                                     \
  }
SPAWN_WRAPPER(posix_spawn, SPAWN)
SPAWN_WRAPPER(posix_spawnp, SPAWN_SEARCH)
