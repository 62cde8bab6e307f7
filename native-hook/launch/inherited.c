#include "inherited.h"

#include <dirent.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <unistd.h>

#include "../socket.h"
#include "process.h"

// What the socket is, or NULL if it is none of our concern.
static const char *describe(const hook_config_t *config, int fd) {
  tag_t tag;
  if (socket_examine(config, fd, &tag) != SOCKET_CANDIDATE) return NULL;
  int state = socket_tcp_state(fd);
  if (state == TCP_LISTEN) {
    // The program's first listen or accept hands such a port to the server.
    if (!config->strict && hook_takes_port(config, &tag.local)) return NULL;
    bool selected = !config->also_tcp && hook_selects(config, HOOK_LISTENING, &tag.local);
    return selected ? text("a TCP listener on port %d", tag.local.port) : NULL;
  }
  inet_address_t peer;
  socklen_t length = sizeof peer;
  if (sys(getpeername, fd, &peer, &length) < 0 || !endpoint_read(&tag.remote, tag.family, &peer.any, length))
    return NULL;
  // Nothing tells which side opened it.
  bool selected =
      hook_selects(config, HOOK_LISTENING, &tag.local) || hook_selects(config, HOOK_CONNECTING, &tag.remote);
  return selected ? text("a TCP connection on port %d", tag.local.port) : NULL;
}

void inherited_check(const hook_config_t *config, const char *program) {
  DIR *list = opendir("/proc/self/fd");
  if (!list && config->strict) fail("--strict: cannot list the inherited descriptors: %m.");
  uint64_t last = 0;
  for (struct dirent *entry; list && (entry = readdir(list));) {
    int fd = entry->d_name[0] == '.' ? -1 : atoi(entry->d_name);
    const char *what = fd < 0 || socket_inode(fd) == last ? NULL : describe(config, fd);
    if (!what) continue;
    last = socket_inode(fd);
    if (config->strict)
      fail("--strict: descriptor %d is %s, which cannot be bridged. " INHERITED_FIX, fd, what);
    escape_report(
        config, 0, STDERR_FILENO,
        (escape_t){"inherited", program, text("inherits %s, which stays plain TCP.", what), INHERITED_FIX});
  }
  if (list) closedir(list);
}
