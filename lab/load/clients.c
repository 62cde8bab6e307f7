#include <arpa/inet.h>
#include <err.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "load.h"

static const double DOWNLOAD_INTERVAL = 0.25;

static double seconds_of(const char *text) { return number(text, 0, 86400, "the duration"); }

static int must_connect(const struct sockaddr_in *to, const struct sockaddr_in *from) {
  int fd = connect_to(to, from);
  require(fd >= 0, "connect");
  return fd;
}

static size_t must_read(int fd, char *bytes, size_t room) {
  ssize_t size = read(fd, bytes, room);
  require(size >= 0, "read");
  if (size == 0) errx(1, "the server closed the connection");
  return size;
}

static void exchange_byte(int fd) {
  char byte = '?';
  require(write(fd, &byte, 1) == 1, "write");
  must_read(fd, &byte, 1);
}

void measure_round_trips(char **arguments) {
  struct sockaddr_in to = parse_address(arguments[0], arguments[1]);
  int fd = must_connect(&to, NULL);
  // The first exchange may wait for a proxy's own connection.
  exchange_byte(fd);
  double seconds = seconds_of(arguments[2]), start = clock_now(), count = 0;
  do exchange_byte(fd), count++;
  while (clock_now() - start < seconds);
  printf("{\"microseconds\":%.2f}\n", (clock_now() - start) / count * 1e6);
}

void measure_connections(char **arguments) {
  struct sockaddr_in to = parse_address(arguments[0], arguments[1]);
  double seconds = seconds_of(arguments[2]), start = clock_now(), count = 0;
  do {
    int fd = must_connect(&to, NULL);
    exchange_byte(fd);
    close(fd);
    count++;
  } while (clock_now() - start < seconds);
  printf("{\"perSecond\":%.2f}\n", count / (clock_now() - start));
}

void measure_first_byte(char **arguments) {
  struct sockaddr_in to = parse_address(arguments[0], arguments[1]);
  double start = clock_now();
  int fd = must_connect(&to, NULL);
  double connected = clock_now();
  exchange_byte(fd);
  printf("{\"connect\":%.2f,\"firstByte\":%.2f}\n", (connected - start) * 1e3, (clock_now() - start) * 1e3);
}

// Prints, for each interval, when it began, its length and the bytes that arrived in it.
void measure_download(char **arguments) {
  static char block[BLOCK_SIZE];
  struct sockaddr_in to = parse_address(arguments[0], arguments[1]);
  double seconds = seconds_of(arguments[2]), start = clock_now();
  struct pollfd socket = {must_connect(&to, NULL), POLLIN, 0};
  if (strcmp(arguments[3], "from-connect") == 0) start = clock_now();
  require(write(socket.fd, "?", 1) == 1, "write");

  for (double from = 0; from < seconds; from += DOWNLOAD_INTERVAL) {
    double until = from + DOWNLOAD_INTERVAL < seconds ? from + DOWNLOAD_INTERVAL : seconds;
    size_t bytes = 0;
    for (double left; (left = start + until - clock_now()) > 0;)
      if (poll(&socket, 1, left * 1000 + 1) == 1) bytes += must_read(socket.fd, block, sizeof block);
    printf("{\"time\":%.3f,\"seconds\":%.6f,\"bytes\":%zu}\n", start + from, until - from, bytes);
  }
}

// Opens sockets from several loopback addresses in turn, uses each once, and then holds them all.
void hold_idle(char **arguments) {
  struct sockaddr_in to = parse_address(arguments[0], arguments[1]), from = {.sin_family = AF_INET};
  int sockets = number(arguments[2], 1, 1e6, "the number of sockets");
  int sources = number(arguments[3], 1, 65000, "the number of source addresses");
  for (int i = 0; i < sockets; i++) {
    from.sin_addr.s_addr = htonl(INADDR_LOOPBACK + i % sources);
    exchange_byte(must_connect(&to, sources > 1 ? &from : NULL));
  }
  puts("ready");
  pause();
}
