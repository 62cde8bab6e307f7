#include "revive.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/param.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../control.h"
#include "../system.h"

enum { LEASE = 3, MAX_WORDS = 16, LOOKS = 5, LOOK_MICROSECONDS = 20000, LONGEST_PAUSE_SECONDS = 30 };

bool server_answers(const hook_config_t *config) {
  return control_ask(config, REQUEST_RELEASE, (query_t){0}, -1, NULL) == 0;
}

static char *word_of_command(int index) {
  char name[32];
  snprintf(name, sizeof name, "QUICIFY_REVIVE_%d", index);
  return getenv(name);
}

bool revive_is_possible(void) { return word_of_command(0); }

// A program gives up its lease for a moment when it calls exec, so one look proves nothing.
bool revive_is_wanted(void) {
  for (int looks = 0; looks < LOOKS; looks++) {
    if (flock(LEASE, LOCK_EX | LOCK_NB) < 0) return errno == EWOULDBLOCK;
    flock(LEASE, LOCK_UN);
    usleep(LOOK_MICROSECONDS);
  }
  return false;
}

static bool start(const hook_config_t *config) {
  // Launchers take this lock to start a server. After a logout neither it nor they can be there.
  char path[HOOK_MAX_PATH + sizeof ".start"];
  snprintf(path, sizeof path, "%s.start", config->socket);
  OWNED(lock, open(path, O_RDONLY | O_CLOEXEC));
  if (lock >= 0) flock(lock, LOCK_EX);
  if (server_answers(config)) return true;

  pid_t server = fork();
  if (server == 0) {
    setsid();
    dup2(open("/dev/null", O_RDONLY | O_CLOEXEC), STDIN_FILENO);
    setenv("QUICIFY_LEASE_FD", "3", true);
    char *command[MAX_WORDS + 1] = {0};
    for (int i = 0; i < MAX_WORDS; i++) command[i] = word_of_command(i);
    execv(command[0], command);
    _exit(1);
  }
  while (server > 0 && waitpid(server, NULL, WNOHANG) == 0) {
    if (server_answers(config)) return true;
    usleep(LOOK_MICROSECONDS);
  }
  return false;
}

bool revive(const hook_config_t *config) {
  static unsigned pause;
  if (start(config)) return true;
  sleep(pause);
  pause = MIN(2 * pause + 1, LONGEST_PAUSE_SECONDS);
  return false;
}
