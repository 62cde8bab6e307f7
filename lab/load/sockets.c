#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <unistd.h>

#include "load.h"

static const int ON = 1;

// Nagle's algorithm would be what a small exchange measures. Accepted sockets inherit the option.
static int new_socket(void) {
  int fd = socket(AF_INET, SOCK_STREAM, 0);
  require(fd >= 0, "socket");
  setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &ON, sizeof ON);
  return fd;
}

struct sockaddr_in parse_address(const char *host, const char *port) {
  struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(number(port, 1, 65535, "the port"))};
  if (inet_pton(AF_INET, host, &address.sin_addr) != 1) errx(2, "the host must be an IPv4 address");
  return address;
}

int listen_on(const char *port) {
  struct sockaddr_in address = parse_address("0.0.0.0", port);
  int fd = new_socket();
  setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &ON, sizeof ON);
  require(bind(fd, (struct sockaddr *)&address, sizeof address) == 0 && listen(fd, SOMAXCONN) == 0, "listen");
  puts("ready");
  return fd;
}

int connect_to(const struct sockaddr_in *to, const struct sockaddr_in *from) {
  int fd = new_socket();
  if (from) require(bind(fd, (const struct sockaddr *)from, sizeof *from) == 0, "bind");
  if (connect(fd, (const struct sockaddr *)to, sizeof *to) == 0) return fd;
  close(fd);
  return -1;
}

int accept_from(int listener) {
  int fd;
  do fd = accept(listener, NULL, NULL);
  while (fd < 0 && errno == ECONNABORTED);
  require(fd >= 0, "accept");
  return fd;
}
