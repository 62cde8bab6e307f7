#include <err.h>
#include <errno.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "load.h"

enum { SAMPLE_MICROSECONDS = 200000 };

// Returns every byte. One thread serves all, so that a connection costs little beyond the kernel's work.
void serve_echo(char **arguments) {
  int listener = listen_on(arguments[0]), poller = epoll_create1(0);
  struct epoll_event event = {EPOLLIN, {.fd = listener}};
  require(epoll_ctl(poller, EPOLL_CTL_ADD, listener, &event) == 0, "epoll");
  for (;;) {
    if (epoll_wait(poller, &event, 1, -1) != 1) continue;
    int fd = event.data.fd;
    if (fd == listener) {
      event = (struct epoll_event){EPOLLIN, {.fd = accept_from(listener)}};
      require(epoll_ctl(poller, EPOLL_CTL_ADD, event.data.fd, &event) == 0, "epoll");
      continue;
    }
    char bytes[1024];
    ssize_t size = read(fd, bytes, sizeof bytes);
    if (size > 0 && write(fd, bytes, size) == size) continue;
    epoll_ctl(poller, EPOLL_CTL_DEL, fd, NULL);
    close(fd);
  }
}

// A socket whose congestion window is printed now and then while it is written to.
struct watched {
  int fd;
  double next_sample;
};

static struct watched watch(int fd) {
  // The timeout wakes a blocked writer for its sample.
  struct timeval timeout = {0, SAMPLE_MICROSECONDS};
  setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout);
  return (struct watched){fd, 0};
}

static void sample_window(struct watched *socket) {
  struct tcp_info info;
  socklen_t size = sizeof info;
  double now = clock_now();
  if (now < socket->next_sample || getsockopt(socket->fd, IPPROTO_TCP, TCP_INFO, &info, &size)) return;
  socket->next_sample = now + SAMPLE_MICROSECONDS * 1e-6;
  printf("{\"time\":%.3f,\"window\":%.0f}\n", now, (double)info.tcpi_snd_cwnd * info.tcpi_snd_mss);
}

static bool write_all(struct watched *socket, const char *bytes, size_t size) {
  while (size > 0) {
    ssize_t written = write(socket->fd, bytes, size);
    if (written < 0 && errno != EAGAIN) return false;
    if (written > 0) bytes += written, size -= written;
    sample_window(socket);
  }
  return true;
}

static void serve_in_threads(const char *port, void *(*serve)(void *fd)) {
  for (int listener = listen_on(port);;) {
    pthread_t thread;
    errno = pthread_create(&thread, NULL, serve, (void *)(intptr_t)accept_from(listener));
    require(errno == 0, "starting a thread");
    pthread_detach(thread);
  }
}

static void *send_forever(void *fd) {
  static const char block[BLOCK_SIZE];
  struct watched client = watch((intptr_t)fd);
  char request;
  if (read(client.fd, &request, 1) == 1)
    while (write_all(&client, block, sizeof block)) continue;
  close(client.fd);
  return NULL;
}

// Answers one byte with an endless stream.
void serve_source(char **arguments) { serve_in_threads(arguments[0], send_forever); }

static struct sockaddr_in relay_target;
static size_t relay_buffer;

struct flow {
  int from;
  struct watched to;
};

static void *copy_flow(void *argument) {
  struct flow *flow = argument;
  char *buffer = malloc(relay_buffer);
  require(buffer, "the relay's buffer");
  ssize_t size;
  do size = read(flow->from, buffer, relay_buffer);
  while (size > 0 && write_all(&flow->to, buffer, size));
  // A failure must also end the opposite flow, which reads from this flow's destination.
  shutdown(flow->to.fd, size == 0 ? SHUT_WR : SHUT_RDWR);
  free(buffer);
  return NULL;
}

static void *relay_connection(void *fd) {
  int client = (intptr_t)fd, server = connect_to(&relay_target, NULL);
  if (server < 0) {
    warn("connect");
  } else {
    // Downloads are what the lab measures, so only that direction's window is ever sampled.
    struct flow up = {client, {server, __builtin_inf()}}, down = {server, watch(client)};
    pthread_t thread;
    errno = pthread_create(&thread, NULL, copy_flow, &up);
    require(errno == 0, "starting a thread");
    copy_flow(&down);
    pthread_join(thread, NULL);
    close(server);
  }
  close(client);
  return NULL;
}

// A split proxy: ends each connection here, and carries its bytes onward on a new one.
void serve_relay(char **arguments) {
  relay_target = parse_address(arguments[1], arguments[2]);
  relay_buffer = number(arguments[3], 1, 1 << 30, "the buffer");
  serve_in_threads(arguments[0], relay_connection);
}
