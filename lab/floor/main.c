// The fastest that a bridge of this shape can be on this machine. Like a bridged transfer, it has four
// processes: a client, a tunnel, a second tunnel and a server.
//
//   quicify-floor bulk|round-trips SECONDS openssl|ipsec-mb
#include <err.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "tool.h"
#include "tunnel.h"

// iperf3's block size.
static char block[128 << 10];
static bool multi_buffer;

static bool forked(void) {
  pid_t child = fork();
  require(child >= 0, "fork");
  if (child == 0) prctl(PR_SET_PDEATHSIG, SIGKILL);
  return child == 0;
}

// Starts a tunnel on `network`, and returns the program's end of its local socket.
static int start_tunnel(int network) {
  int ends[2], buffer = 1 << 20;
  require(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0, "socketpair");
  for (int i = 0; i < 2; i++) setsockopt(ends[i], SOL_SOCKET, SO_SNDBUF, &buffer, sizeof buffer);
  if (!forked()) return ends[0];
  tunnel_run(ends[1], network, multi_buffer);
  exit(0);
}

static void start_server(int fd, bool bulk) {
  if (!forked()) return;
  while ((bulk || read(fd, block, 1) == 1) && write(fd, block, bulk ? sizeof block : 1) > 0) continue;
  exit(0);
}

int main(int count, char **arguments) {
  bool bulk = count == 4 && strcmp(arguments[1], "bulk") == 0;
  if (!bulk && (count != 4 || strcmp(arguments[1], "round-trips")))
    errx(2, "usage: bulk|round-trips SECONDS openssl|ipsec-mb");
  multi_buffer = strcmp(arguments[3], "ipsec-mb") == 0;
  double seconds = number(arguments[2], 0, 86400, "the duration");

  int network[2];
  tunnel_sockets(network);
  start_server(start_tunnel(network[0]), bulk);
  int client = start_tunnel(network[1]);
  struct timeval patience = {.tv_sec = 10};
  setsockopt(client, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);

  double start = clock_now(), elapsed, bytes = 0;
  do {
    require(bulk || write(client, block, 1) == 1, "write");
    ssize_t size = read(client, block, sizeof block);
    if (size <= 0) errx(1, "the tunnel stalled; it needs root, or net.core.rmem_max of 4 MiB");
    bytes += size;
  } while ((elapsed = clock_now() - start) < seconds);
  if (bulk)
    printf("{\"bitsPerSecond\":%.0f}\n", bytes * 8 / elapsed);
  else
    printf("{\"microseconds\":%.2f}\n", elapsed / bytes * 1e6);
}
