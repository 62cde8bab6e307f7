// start-child HOW PATH: clears the environment, and then starts a program with the named call.
#include <err.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int argc, char **argv) {
  if (argc != 3) errx(1, "two arguments are needed");
  char *path = argv[2], *words[] = {"child", "one", NULL}, *empty[] = {NULL}, command[4200];
  snprintf(command, sizeof command, "'%s' 'one'", path);
  clearenv();
  pid_t child = 0;
#define WHEN(name) if (!strcmp(argv[1], name))
  WHEN("execve") execve(path, words, empty);
  WHEN("execv") execv(path, words);
  WHEN("execvp") execvp(path, words);
  WHEN("execvpe") execvpe(path, words, empty);
  WHEN("execl") execl(path, "child", "one", NULL);
  WHEN("execlp") execlp(path, "child", "one", NULL);
  WHEN("execle") execle(path, "child", "one", NULL, empty);
  WHEN("execveat") syscall(SYS_execveat, AT_FDCWD, path, words, empty, 0);
  WHEN("syscall") syscall(SYS_execve, path, words, NULL);
  WHEN("fexecve") fexecve(open(path, O_RDONLY | O_CLOEXEC), words, empty);
  WHEN("posix_spawn") posix_spawn(&child, path, NULL, NULL, words, empty);
  WHEN("posix_spawnp") posix_spawnp(&child, path, NULL, NULL, words, empty);
  WHEN("vfork") if ((child = vfork()) == 0) _exit(execve(path, words, empty));
  WHEN("system") return system(command) != 0;
  WHEN("popen") return pclose(popen(command, "w")) != 0;
  int status;
  if (child <= 0 || waitpid(child, &status, 0) < 0) err(1, "%s", argv[1]);
  return status != 0;
}
