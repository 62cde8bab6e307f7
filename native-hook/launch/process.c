#include "process.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

void fail(const char *format, ...) {
  char message[2 * PATH_MAX];
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(message, sizeof message, format, arguments);
  va_end(arguments);
  dprintf(STDERR_FILENO, "quicify: %s\n", message);
  _exit(EXIT_LAUNCHER);
}

char *text(const char *format, ...) {
  char *result;
  va_list arguments;
  va_start(arguments, format);
  if (vasprintf(&result, format, arguments) < 0) fail("out of memory.");
  va_end(arguments);
  return result;
}

char *native_folder(void) {
  char self[PATH_MAX] = "";
  if (readlink("/proc/self/exe", self, sizeof self - 1) < 0) fail("/proc must be mounted: %m.");
  return text("%s", dirname(self));
}

char *installed(const char *relative) {
  // That folder is ROOT/build or ROOT/prebuilt/PROCESSOR.
  char *folder = native_folder();
  bool packed = strcmp(strrchr(folder, '/'), "/build") != 0;
  char *parent = dirname(folder);
  if (packed && !strcmp(strrchr(parent, '/'), "/prebuilt")) parent = dirname(parent);
  return text("%s/%s", parent, relative);
}

bool make_parents(char *path) {
  for (char *slash = path; (slash = strchr(slash + 1, '/')); *slash = '/') {
    *slash = '\0';
    if (mkdir(path, 0700) == 0)
      leave_to_owner(open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
    else if (errno != EEXIST)
      return false;
  }
  return true;
}

// As in server/config/write.ts.
void leave_to_owner(int fd) {
  char real[PATH_MAX] = "";
  struct stat folder;
  if (fd < 0) return;
  if (geteuid() == 0 && readlink(text("/proc/self/fd/%d", fd), real, sizeof real - 1) > 0 &&
      stat(dirname(real), &folder) == 0 && folder.st_uid != 0 && !(folder.st_mode & S_ISVTX))
    (void)!fchown(fd, folder.st_uid, folder.st_gid);
  close(fd);
}

static char *command_line;
static size_t command_line_size;

void note_command_line(int count, char **words) {
  command_line = words[0];
  if (count > 0) command_line_size = strchr(words[count - 1], '\0') - words[0];
}

void rename_process(const char *name) {
  prctl(PR_SET_NAME, name, 0, 0, 0);
  memset(command_line, 0, command_line_size);
  memcpy(command_line, name, MIN(strlen(name), command_line_size));
}

static struct {
  sigset_t mask;
  sigset_t pending;
  struct sigaction child_action;
} saved;

static sigset_t only_sigchld(void) {
  sigset_t set;
  sigemptyset(&set);
  sigaddset(&set, SIGCHLD);
  return set;
}

void signals_save(void) {
  sigset_t child = only_sigchld();
  sigprocmask(SIG_BLOCK, &child, &saved.mask);
  sigpending(&saved.pending);
  // Where SIGCHLD is ignored, the kernel discards the status of children.
  sigaction(SIGCHLD, &(struct sigaction){.sa_handler = SIG_DFL}, &saved.child_action);
}

void signals_restore(void) {
  // Setting an action that ignores a signal also discards it where it is pending.
  sigaction(SIGCHLD, &saved.child_action, NULL);
  if (sigismember(&saved.pending, SIGCHLD)) raise(SIGCHLD);
  sigprocmask(SIG_SETMASK, &saved.mask, NULL);
}

sigset_t block_all_signals(void) {
  sigset_t all;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, NULL);
  return all;
}

pid_t fork_or_fail(void) {
  pid_t child = fork();
  if (child < 0) fail("cannot start a process: %m.");
  return child;
}

int wait_for(pid_t child) {
  int status = 0;
  while (waitpid(child, &status, 0) < 0 && errno == EINTR) continue;
  return status;
}

bool fork_detached(void) {
  pid_t middle = fork_or_fail();
  if (middle > 0) {
    if (wait_for(middle) != 0) _exit(EXIT_LAUNCHER);
    return false;
  }
  setsid();
  if (fork_or_fail() > 0) _exit(0);
  return true;
}

int private_fd(int fd, const char *purpose) {
  if (fd < 0) fail("cannot open %s: %m.", purpose);
  if (fd > STDERR_FILENO) return fd;
  int moved = fcntl(fd, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
  close(fd);
  return private_fd(moved, purpose);
}

void private_pair(int result, int ends[2]) {
  for (int i = 0; i < 2; i++) ends[i] = private_fd(result < 0 ? result : ends[i], "a pipe");
}

static void close_between(unsigned first, unsigned last) {
  if (first > last || syscall(SYS_close_range, first, last, 0) == 0) return;
  // Some container profiles predate close_range.
  for (unsigned fd = first, limit = sysconf(_SC_OPEN_MAX); fd <= last && fd < limit; fd++) close(fd);
}

void keep_only(int output, int errors, int kept, int also_kept) {
  int null = private_fd(open("/dev/null", O_RDWR | O_CLOEXEC), "/dev/null");
  dup2(null, STDIN_FILENO);
  dup2(output < 0 ? null : output, STDOUT_FILENO);
  dup2(errors < 0 ? null : errors, STDERR_FILENO);
  int ascending[] = {MIN(kept, also_kept), MAX(kept, also_kept)};
  int first = STDERR_FILENO + 1;
  for (int i = 0; i < 2; i++) {
    if (ascending[i] < first) continue;
    close_between(first, ascending[i] - 1);
    first = ascending[i] + 1;
  }
  close_between(first, ~0U);
}

void show_file(int fd, off_t offset, int output) {
  char bytes[4096];
  for (ssize_t count; (count = pread(fd, bytes, sizeof bytes, offset)) > 0; offset += count) {
    if (write(output, bytes, count) < 0) return;
  }
}
