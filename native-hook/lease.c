#include "lease.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>

#include "control.h"
#include "system.h"

// After a change of user, a chroot or a logout the file is out of reach, and the server lends its own.
static int open_lease(const hook_config_t *config) {
  char path[HOOK_MAX_PATH + sizeof ".lease"];
  strcat(strcpy(path, config->socket), ".lease");
  int fd = sys(openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
  if (fd >= 0 || !config->on_demand || !config->pass[0]) return fd;
  reply_t reply = {0};
  return control_ask(config, REQUEST_LEASE, (query_t){0}, -1, &reply) == 0 && reply.fd_count ? reply.fds[0]
                                                                                             : -1;
}

void hook_take_lease(hook_config_t *config) {
  OWNED(fd, open_lease(config));
  if (fd < 0) return;
  char pass[HOOK_PASS_LENGTH];
  bool whole = sys(pread64, fd, pass, sizeof pass, 0) == sizeof pass;
  if (whole) memcpy(config->pass, pass, sizeof pass);
  // The mapping keeps the file open, and with it the lock. The server tests the lock by taking it for an
  // instant, hence the few tries; to wait for it would let a stopped server hold up every program.
  for (int tries = 0; sys(flock, fd, LOCK_SH | LOCK_NB) == -EAGAIN && tries < 50; tries++)
    sys(nanosleep, &((struct timespec){.tv_nsec = 2000000}));
  long mapped = sys(mmap, NULL, 1, PROT_READ, MAP_SHARED, fd, 0);
  if (mapped > 0 && whole) config->lease = (char *)mapped;
}

void hook_export_pass(const hook_config_t *config) {
  const char *known = getenv(HOOK_ENV_PASS);
  if (!config->pass[0] || (known && strcmp(known, config->pass) == 0)) return;
  char shown[HOOK_PASS_LENGTH + 1] = "";
  memcpy(shown, config->pass, config->first_user == 0 ? HOOK_PASS_LENGTH : HOOK_PUBLIC_PASS_LENGTH);
  if (!known || strcmp(known, shown) != 0) setenv(HOOK_ENV_PASS, shown, true);
}

bool hook_server_has_quic_sockets(const hook_config_t *config) {
  return config->socket[0] && (!config->lease || config->lease[HOOK_PASS_LENGTH] != 'n');
}
