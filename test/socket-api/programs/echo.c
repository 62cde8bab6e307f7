// echo server PORT KEY CERT: echoes the streams and datagrams of one connection.
// echo hold PORT: connects, and waits for the connection to end.
// echo burst PORT: sends 90 large datagrams, and exits at once.
// echo client PORT: has three two-way streams, two one-way streams and five datagrams echoed, and checks
// them.
#include <errno.h>
#include <netinet/quic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { STREAMS = 5, DATAGRAMS = 5, SIZE = 100000 };

#define REQUIRE(condition)                                                       \
  if (!(condition)) {                                                            \
    fprintf(stderr, "line %d: %s: %s\n", __LINE__, #condition, strerror(errno)); \
    exit(1);                                                                     \
  }

static char bytes[SIZE];

static void serve(int fd) {
  fputs("connected\n", stderr);
  int64_t next_one_way = QUIC_STREAM_TYPE_UNI_MASK;
  for (;;) {
    int64_t id = -1;
    uint32_t flags = 0;
    ssize_t length = quic_recvmsg(fd, bytes, sizeof bytes, &id, &flags);
    if (length < 0) break;
    flags &= MSG_QUIC_STREAM_FIN | MSG_QUIC_DATAGRAM;
    if (id >= 0 && id & QUIC_STREAM_TYPE_UNI_MASK) {
      if (id >= next_one_way) flags |= MSG_QUIC_STREAM_NEW;
      if (id >= next_one_way) next_one_way = id + 4;
      id |= QUIC_STREAM_TYPE_SERVER_MASK;
    }
    REQUIRE(quic_sendmsg(fd, bytes, length, id, flags) == length);
  }
  REQUIRE(errno == ENOTCONN);
}

static void call(int fd) {
  // One-way streams may come back in either order, so they carry the same letter.
  for (int i = 0; i < STREAMS; i++) {
    memset(bytes, i < 3 ? 'a' + i : 'u', SIZE);
    uint32_t flags = MSG_QUIC_STREAM_NEW | MSG_QUIC_STREAM_FIN | (i < 3 ? 0 : MSG_QUIC_STREAM_UNI);
    ssize_t sent = quic_sendmsg(fd, bytes, SIZE, -1, flags);
    // After a short count, the next call says why.
    REQUIRE(sent == SIZE || (sent > 0 && send(fd, bytes, 1, 0) > 0));
  }
  size_t lengths[12] = {0};
  for (int ended = 0; ended < STREAMS;) {
    int64_t id = -1;
    uint32_t flags = 0;
    ssize_t length = quic_recvmsg(fd, bytes, sizeof bytes, &id, &flags);
    REQUIRE(length >= 0 && id >= 0 && id < 12);
    for (ssize_t i = 0; i < length; i++)
      REQUIRE(bytes[i] == (id & QUIC_STREAM_TYPE_UNI_MASK ? 'u' : 'a' + id / 4));
    lengths[id] += length;
    if (flags & MSG_QUIC_STREAM_FIN) printf("stream %d: %zu\n", (int)id, lengths[id]), ended++;
  }
  for (char number = 0; number < DATAGRAMS; number++) {
    uint32_t flags = 0;
    REQUIRE(send(fd, &number, 1, MSG_QUIC_DATAGRAM) == 1);
    REQUIRE(quic_recvmsg(fd, bytes, sizeof bytes, NULL, &flags) == 1 && flags & MSG_QUIC_DATAGRAM);
    printf("datagram %d\n", bytes[0]);
  }
}

static void burst(int fd) {
  for (int i = 0; i < 90; i++) REQUIRE(send(fd, bytes, 1000, MSG_QUIC_DATAGRAM) == 1000);
}

int main(int argc, char **argv) {
  struct sockaddr_in address = {AF_INET, htons(atoi(argv[2])), {htonl(INADDR_LOOPBACK)}, {0}};
  struct quic_transport_param param = {.max_datagram_frame_size = 1400};
  int fd = socket(AF_INET, SOCK_DGRAM, IPPROTO_QUIC);
  REQUIRE(fd >= 0);
  REQUIRE(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_TRANSPORT_PARAM, &param, sizeof param) == 0);
  REQUIRE(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_ALPN, "echo", 4) == 0);
  if (argc == 3) {
    REQUIRE(connect(fd, (struct sockaddr *)&address, sizeof address) == 0);
    REQUIRE(quic_client_handshake(fd, NULL, "server.test", NULL) == 0);
    (strcmp(argv[1], "hold") == 0 ? serve : strcmp(argv[1], "burst") == 0 ? burst : call)(fd);
    return 0;
  }
  REQUIRE(bind(fd, (struct sockaddr *)&address, sizeof address) == 0 && listen(fd, 1) == 0);
  REQUIRE(getsockname(fd, (struct sockaddr *)&address, &(socklen_t){sizeof address}) == 0);
  fprintf(stderr, "listening on %d\n", ntohs(address.sin_port));
  fd = accept(fd, NULL, NULL);
  REQUIRE(quic_server_handshake(fd, argv[3], argv[4], NULL) == 0);
  serve(fd);
}
