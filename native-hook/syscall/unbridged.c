#include "unbridged.h"

#include <arpa/inet.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../launch/program.h"
#include "../system.h"
#include "filter.h"
#include "front.h"

enum { DNS_PORT = 53, PATH_SIZE = 64 };

long unbridged_on_32_bit_socket(struct call *call) {
  uint32_t given[2];
  if (call->request.data.arch != FILTER_ARCH && call->request.data.nr == FOREIGN_SOCKETCALL &&
      call_read(call, (uint32_t)call->request.data.args[1], given, sizeof given) == 0 &&
      ((given[0] != AF_INET && given[0] != AF_INET6) || (given[1] & SOCKET_TYPE_MASK) != SOCK_STREAM))
    return HOOK_PASS;
  bool strict = call->front.config->strict;
  call_report(call, (escape_t){"32-bit", NULL,
                               strict ? "is a 32-bit program" GETS_NO_TCP : "is a 32-bit program" STAYS_TCP,
                               "Use its 64-bit build, or quicify forward."});
  return strict ? -EACCES : HOOK_PASS;
}

long unbridged_on_hidden_process(struct call *call) {
  call_report(call,
              (escape_t){"undumpable", NULL,
                         "is undumpable or another user's, which shuts out the syscall hook" GETS_NO_TCP,
                         "Use --hook preload, or run quicify with CAP_SYS_PTRACE."});
  return -EPERM;
}

// A ring connects and accepts without a system call. Programs take ENOSYS for an old kernel, and use epoll.
long unbridged_on_ring(struct call *call) {
  const hook_config_t *config = call->front.config;
  if (!config->socket[0]) return HOOK_PASS;
  char path[PATH_SIZE];
  snprintf(path, sizeof path, "/proc/%u/exe", call->request.pid);
  if (config->strict || !config->behind_preload || program_needs_supervisor(program_inspect(path).kind) ||
      program_connects_by_ring(path))
    return -ENOSYS;
  call_report(call, escape_by_ring(NULL));
  return HOOK_PASS;
}

long unbridged_on_supervisor(struct call *call) {
  // Libraries pass no filter when they only ask whether the kernel knows the flag.
  if (call->request.data.args[2])
    call_report(
        call,
        (escape_t){"own-supervisor", NULL,
                   "brings a seccomp supervisor of its own, and the kernel allows none beside quicify's.",
                   "run --hook preload leaves quicify's out."});
  return HOOK_PASS;
}

static FILE *open_proc(const struct call *call, const char *name) {
  char path[PATH_SIZE];
  snprintf(path, sizeof path, "/proc/%u/%s", call->request.pid, name);
  return fopen(path, "re");
}

static bool is_name_server(const struct call *call, const ip_t *ip) {
  bool found = false, listed = false;
  FILE *file = open_proc(call, "root/etc/resolv.conf");
  char line[256], host[INET6_ADDRSTRLEN];
  for (int lines = 0; file && lines < 1000 && fgets(line, sizeof line, file); lines++) {
    if (sscanf(line, "nameserver %45[0-9a-fA-F.:]", host) != 1) continue;
    ip_t server = {{0}};
    struct in_addr v4;
    if (inet_pton(AF_INET, host, &v4) == 1)
      server = ip_from_v4(&v4);
    else
      inet_pton(AF_INET6, host, &server);
    listed = true;
    found |= ip_in_network(ip, &server, 128);
  }
  if (file) fclose(file);
  ip_t loopback = ip_from_v4((uint8_t[]){127, 0, 0, 1});
  return listed ? found : ip_in_network(ip, &loopback, 128);
}

// Where the preload hook is loaded, only the C library itself still calls its own connect.
bool unbridged_is_name_lookup(struct call *call, const struct sockaddr *address, socklen_t length) {
  endpoint_t to;
  if (!call->front.config->behind_preload ||
      (address->sa_family != AF_INET && address->sa_family != AF_INET6) ||
      !endpoint_read(&to, address->sa_family, address, length) || to.port != DNS_PORT ||
      get_option(call->fd, SOL_SOCKET, SO_TYPE) != SOCK_STREAM)
    return false;
  FILE *maps = open_proc(call, "maps");
  if (!maps) return false;
  bool from_libc = false, hooked = false;
  uint64_t at = call->request.data.instruction_pointer, start, end;
  char *line = NULL;
  for (size_t size; getline(&line, &size, maps) > 0;) {
    hooked |= strstr(line, "/libquicify.so") != NULL;
    if (sscanf(line, "%" SCNx64 "-%" SCNx64, &start, &end) == 2 && at >= start && at < end)
      from_libc = strstr(line, "/libc.so") || strstr(line, "/libc-2.");
  }
  free(line);
  fclose(maps);
  return from_libc && (hooked || is_name_server(call, &to.ip));
}
