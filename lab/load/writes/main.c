// Small writes in one direction, on a TCP socket or on one of protocol 261, with the same calls for both.
#include <netinet/quic.h>
#include <stdio.h>
#include <string.h>

#include "tool.h"

static char bytes[65536];

// Prints the rate that it received, once the sender has finished.
static void receive(int listener, const struct sockaddr_in *at, bool quic) {
  require(bind(listener, (const void *)at, sizeof *at) == 0 && listen(listener, 1) == 0, "listen");
  puts("ready");
  int fd = accept(listener, NULL, NULL);
  require(fd >= 0 && (!quic || quic_server_handshake(fd, NULL, NULL, "writes") == 0), "accept");
  require(recv(fd, bytes, 1, 0) == 1, "receive");
  double total = 0, start = clock_now();
  for (ssize_t length; (length = recv(fd, bytes, sizeof bytes, 0)) > 0;) total += length;
  printf("{\"bitsPerSecond\": %.0f}\n", 8 * total / (clock_now() - start));
}

static void transmit(int fd, const struct sockaddr_in *at, bool quic, size_t size, double seconds) {
  require(connect(fd, (const void *)at, sizeof *at) == 0, "connect");
  require(!quic || quic_client_handshake(fd, NULL, NULL, "writes") == 0, "shake hands");
  require(send(fd, bytes, 1, quic ? MSG_QUIC_STREAM_NEW : 0) == 1, "send");
  for (double end = clock_now() + seconds; clock_now() < end;) require(send(fd, bytes, size, 0) > 0, "send");
}

int main(int count, char **arguments) {
  if (count != 3 && count != 5) {
    fputs("usage: quicify-writes tcp|quic PORT [BYTES SECONDS]\nWith the last two it sends.\n", stderr);
    return 2;
  }
  setvbuf(stdout, NULL, _IOLBF, 0);
  bool quic = strcmp(arguments[1], "quic") == 0;
  in_port_t port = number(arguments[2], 1, 65535, "the port");
  struct sockaddr_in at = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {0}};
  int fd = socket(AF_INET, SOCK_STREAM, quic ? IPPROTO_QUIC : IPPROTO_TCP);
  require(fd >= 0, "make a socket");
  if (count == 3)
    receive(fd, &at, quic);
  else
    transmit(fd, &at, quic, number(arguments[3], 1, sizeof bytes, "the size"),
             number(arguments[4], 0, 3600, "the time"));
  return 0;
}
