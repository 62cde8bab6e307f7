// Keeps the hook on a program's children: across an exec with a cleared environment, and for static and Go
// children, which go through the launcher to get a supervisor. These calls run between vfork and exec, so
// they use only the stack.
#include <alloca.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "../native-hook/launch/environment.h"
#include "../native-hook/launch/program.h"
#include "front.h"

#define PRELOAD_PREFIX "LD_PRELOAD="

enum { MAX_SETTINGS = 16 };

// A copy, because programs that set their title overwrite the environment they were started with.
static struct {
  char *settings[MAX_SETTINGS + 1];
  char library[PATH_MAX];
  char launcher[PATH_MAX + sizeof LAUNCHER_NAME];
  bool preload_only;
} inherited;

// Looked up in advance, unlike REAL, because the dynamic linker is not safe to enter after vfork.
static struct {
  typeof(execve) *execve;
  typeof(execvpe) *execvpe;
  typeof(fexecve) *fexecve;
  int (*execveat)(int, const char *, char *const[], char *const[], int);
  typeof(posix_spawn) *posix_spawn;
  typeof(posix_spawnp) *posix_spawnp;
  typeof(system) *system;
  typeof(popen) *popen;
} next;

static bool starts_with(const char *string, const char *prefix) {
  return strncmp(string, prefix, strlen(prefix)) == 0;
}

// Another library's constructor may start a child before ours has run, so the wrappers call this too.
__attribute__((constructor)) static void prepare(void) {
  if (next.popen) return;
  int saved_errno = errno;
  size_t count = 0;
  for (char **entry = environ; entry && *entry && count < MAX_SETTINGS; entry++) {
    if (starts_with(*entry, HOOK_ENV_PREFIX)) inherited.settings[count++] = strdup(*entry);
  }
  inherited.preload_only = getenv(PRELOAD_ONLY_VARIABLE);
  Dl_info self;
  if (dladdr(&inherited, &self) && strlen(self.dli_fname) < PATH_MAX) {
    strcpy(inherited.library, self.dli_fname);
    strcpy(basename(strcpy(inherited.launcher, self.dli_fname)), LAUNCHER_NAME);
  }
#define RESOLVE(name) next.name = next_symbol(#name)
  RESOLVE(execve), RESOLVE(execvpe), RESOLVE(fexecve), RESOLVE(execveat);
  RESOLVE(posix_spawn), RESOLVE(posix_spawnp), RESOLVE(system), RESOLVE(popen);
  errno = saved_errno;
}

static size_t count_of(char *const list[]) {
  size_t count = 0;
  while (list && list[count]) count++;
  return count;
}

static const char *find_entry(char *const envp[], const char *prefix) {
  for (; envp && *envp; envp++) {
    if (starts_with(*envp, prefix)) return *envp;
  }
  return NULL;
}

// Bytes for the pointers and the LD_PRELOAD entry of hooked_environment.
static size_t environment_size(char *const envp[]) {
  const char *preload = find_entry(envp, PRELOAD_PREFIX);
  return (count_of(envp) + MAX_SETTINGS + 2) * sizeof(char *) + (preload ? strlen(preload) : 0) +
         sizeof PRELOAD_PREFIX + strlen(inherited.library) + 1;
}

// Settings that the program passes on itself are kept as they are; otherwise ours are added.
static char **hooked_environment(void *room, char *const envp[], bool with_library) {
  char **result = room;
  char *preload = (char *)(result + count_of(envp) + MAX_SETTINGS + 2);
  char *list = stpcpy(preload, PRELOAD_PREFIX);
  const char *given = find_entry(envp, PRELOAD_PREFIX);
  char *end = preload_list_without_hook(list, given ? given + strlen(PRELOAD_PREFIX) : "");
  if (with_library) strcpy(stpcpy(end, end == list ? "" : ":"), inherited.library);

  size_t count = 0;
  for (char *const *entry = envp; entry && *entry; entry++) {
    if (!starts_with(*entry, PRELOAD_PREFIX)) result[count++] = *entry;
  }
  if (*list) result[count++] = preload;
  if (!find_entry(envp, HOOK_ENV_PREFIX)) {
    for (char **setting = inherited.settings; *setting; setting++) result[count++] = *setting;
  }
  result[count] = NULL;
  return result;
}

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
      return next.execve(name, argv, envp);
    case EXEC_SEARCH:
      return next.execvpe(name, argv, envp);
    case EXEC_FD:
      return next.fexecve(start->fd, argv, envp);
    case EXEC_AT:
      return next.execveat(start->fd, name, argv, envp, start->flags);
    case SPAWN:
      return next.posix_spawn(start->pid, name, start->actions, start->attributes, argv, envp);
    default:
      return next.posix_spawnp(start->pid, name, start->actions, start->attributes, argv, envp);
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

static int start_hooked(struct start start, const char *name, char *const argv[], char *const envp[]) {
  prepare();
  if (!name || !inherited.settings[0]) return start_unchanged(&start, name, argv, envp);
  char path[PATH_MAX];
  locate(&start, name, path);
  struct program program = program_inspect(path);
  // The descriptor may close on exec, and a program in a chroot has no launcher.
  bool supervised = program_needs_supervisor(program.kind) && !inherited.preload_only &&
                    !is_by_descriptor(&start, name) && access(inherited.launcher, X_OK) == 0;
  // An inner `quicify run` brings its own settings, and starts a server that must not be hooked.
  bool loads_library = program.kind == PROGRAM_DYNAMIC && strcmp(basename(path), LAUNCHER_NAME) != 0;
  char **environment = hooked_environment(alloca(environment_size(envp)), envp, loads_library);

  if (!supervised) {
    if (program.kind != PROGRAM_DYNAMIC)
      program_report(path, program_obstacle(program.kind), PROGRAM_NOT_BRIDGED);
    program_report_io_uring(path, program);
    return start_unchanged(&start, name, argv, environment);
  }
  size_t count = count_of(argv);
  char **through_launcher = alloca((count + 4) * sizeof(char *));
  memcpy(through_launcher, (char *[]){inherited.launcher, SUPERVISE_FLAG, path}, 3 * sizeof(char *));
  for (size_t i = 0; i <= count; i++) through_launcher[3 + i] = i < count ? argv[i] : NULL;
  return start_unchanged(&start, inherited.launcher, through_launcher, environment);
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
  prepare();
  // The C library has had this function only since glibc 2.34.
  if (!next.execveat) return errno = ENOSYS, -1;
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

// system and popen start the shell from inside the C library, with `environ`. If the program has taken the
// hook out of that, the command becomes one that starts a second shell with the hook put back.

static bool environ_keeps_hook(void) {
  const char *preload = find_entry(environ, PRELOAD_PREFIX);
  return !inherited.settings[0] ||
         (preload && strstr(preload, inherited.library) && find_entry(environ, HOOK_ENV_PREFIX));
}

static char *append_quoted(char *end, const char *word) {
  end = stpcpy(end, "'");
  for (; *word; word++) end = *word == '\'' ? stpcpy(end, "'\\''") : mempcpy(end, word, 1);
  return stpcpy(end, "'");
}

#define QUOTED_SIZE(length) (4 * (length) + 4)
#define EXPORT_WORD "export"
#define PRELOAD_WORD " LD_PRELOAD=\"${LD_PRELOAD:+$LD_PRELOAD:}\""
#define SHELL_WORDS "; exec /bin/sh -c --"

static size_t command_size(const char *command) {
  size_t size = sizeof EXPORT_WORD PRELOAD_WORD SHELL_WORDS + QUOTED_SIZE(strlen(inherited.library)) +
                QUOTED_SIZE(strlen(command)) + sizeof " sh";
  for (char **setting = inherited.settings; *setting; setting++) size += QUOTED_SIZE(strlen(*setting));
  return size;
}

static const char *hooked_command(char *room, const char *command) {
  char *end = stpcpy(room, EXPORT_WORD);
  for (char **setting = inherited.settings; *setting; setting++)
    end = append_quoted(stpcpy(end, " "), *setting);
  end = append_quoted(stpcpy(end, PRELOAD_WORD), inherited.library);
  strcpy(append_quoted(stpcpy(end, SHELL_WORDS " "), command), " sh");
  return room;
}

WRAPPER int system(const char *command) {
  prepare();
  if (!command || environ_keeps_hook()) return next.system(command);
  return next.system(hooked_command(alloca(command_size(command)), command));
}

WRAPPER FILE *popen(const char *command, const char *mode) {
  prepare();
  if (environ_keeps_hook()) return next.popen(command, mode);
  return next.popen(hooked_command(alloca(command_size(command)), command), mode);
}
