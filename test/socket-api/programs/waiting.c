// Blocking, non-blocking calls, poll and back-pressure.
#include <sys/epoll.h>
#include <sys/time.h>

#include "support.h"

static char block[32768];

static pair_t narrow_pair(void) {
  pair_t pair = prepare();
  OK(SET(pair.listener, TRANSPORT_PARAM, quic_transport_param, .max_stream_data_bidi_remote = 10000));
  handshake(&pair);
  return pair;
}

// Writes to stream 0 until the peer's window stops it, and returns how much that was.
static size_t fill(int fd) {
  ssize_t count = quic_sendmsg(fd, block, sizeof block, 0, NEW | MSG_DONTWAIT);
  CHECK(count >= 10000 && count < (ssize_t)sizeof block);
  FAILS(quic_sendmsg(fd, block, sizeof block, 0, MSG_DONTWAIT), ENOSPC);
  return count;
}

static void drain(int fd, size_t length) {
  while (length > 0) {
    ssize_t count = recv(fd, block, length < sizeof block ? length : sizeof block, 0);
    CHECK(count > 0);
    length -= count;
  }
}

CASE(poll_follows_what_can_be_read) {
  pair_t pair = prepare();
  fcntl(pair.listener, F_SETFL, O_NONBLOCK);
  FAILS(accept(pair.listener, NULL, NULL), EAGAIN);
  EQUAL(ready(pair.listener, POLLIN | POLLOUT, 0), 0);
  pid_t child = fork();
  if (child == 0) exit(plain_client(pair.client));
  EQUAL(ready(pair.listener, POLLIN, PATIENCE_MS), POLLIN);
  struct sockaddr_in peer;
  pair.server = accept4(pair.listener, (struct sockaddr *)&peer, &(socklen_t){sizeof peer}, SOCK_NONBLOCK);
  EQUAL(ntohs(peer.sin_port), local_port(pair.client));
  EQUAL(ready(pair.listener, POLLIN, 0), 0);
  OK(plain_server(pair.server));
  reap(child);

  EQUAL(ready(pair.server, POLLIN | POLLOUT, 0), POLLOUT);
  FAILS(read(pair.server, block, 1), EAGAIN);
  SEND(pair.client, "ab", -1, NEW);
  EQUAL(ready(pair.server, POLLIN, PATIENCE_MS), POLLIN);
  EQUAL(read(pair.server, block, 1), 1);
  EQUAL(ready(pair.server, POLLIN, 0), POLLIN);
  EQUAL(read(pair.server, block, 1), 1);
  EQUAL(ready(pair.server, POLLIN, 0), 0);
}

CASE(edge_triggered_epoll_wakes_while_messages_remain) {
  pair_t pair = established();
  int epoll = epoll_create1(0);
  struct epoll_event event = {.events = EPOLLIN | EPOLLET};
  OK(epoll_ctl(epoll, EPOLL_CTL_ADD, pair.server, &event));
  for (int i = 0; i < 3; i++) SEND(pair.client, "x", -1, NEW | FIN);
  for (int i = 0; i < 3; i++) {
    EQUAL(epoll_wait(epoll, &event, 1, PATIENCE_MS), 1);
    EQUAL(recv(pair.server, block, sizeof block, MSG_DONTWAIT), 1);
  }
  FAILS(recv(pair.server, block, 1, MSG_DONTWAIT), EAGAIN);
  EQUAL(epoll_wait(epoll, &event, 1, 0), 0);
}

CASE(a_stalled_stream_holds_up_no_other) {
  pair_t pair = narrow_pair();
  ENABLE(pair.client, STREAM_MAX_DATA);
  fill(pair.client);
  EQUAL(ready(pair.client, POLLOUT, 0), POLLOUT);
  EQUAL(quic_sendmsg(pair.client, "x", 1, 4, NEW | MSG_DONTWAIT), 1);
  drain(pair.server, 10001);
  struct quic_stream_max_data raised = next_event(pair.client, QUIC_EVENT_STREAM_MAX_DATA).max_data;
  EQUAL(raised.id, 0);
  CHECK(raised.max_data > 10000);
  EQUAL(quic_sendmsg(pair.client, "x", 1, 0, MSG_DONTWAIT), 1);
  SHOWS("QUIC_EVENT_STREAM_MAX_DATA MSG_DONTWAIT");
}

CASE(a_full_socket_is_not_writable_until_the_peer_reads) {
  pair_t pair = narrow_pair();
  size_t written = fill(pair.client);
  FAILS(send(pair.client, block, 1, MSG_DONTWAIT), EAGAIN);
  EQUAL(ready(pair.client, POLLOUT, 50), 0);
  drain(pair.server, written);
  EQUAL(ready(pair.client, POLLOUT, PATIENCE_MS), POLLOUT);
  EQUAL(send(pair.client, block, 1, MSG_DONTWAIT), 1);
}

CASE(ending_the_stalled_stream_makes_the_socket_writable) {
  pair_t pair = narrow_pair();
  fill(pair.client);
  FAILS(send(pair.client, block, 1, MSG_DONTWAIT), EAGAIN);
  OK(send(pair.client, "", 0, FIN));
  EQUAL(ready(pair.client, POLLOUT, 0), POLLOUT);
}

CASE(timeouts_end_a_wait) {
  pair_t pair = narrow_pair();
  struct timeval brief = {.tv_usec = 30000};
  OK(setsockopt(pair.client, SOL_SOCKET, SO_RCVTIMEO, &brief, sizeof brief));
  OK(setsockopt(pair.client, SOL_SOCKET, SO_SNDTIMEO, &brief, sizeof brief));
  OK(setsockopt(pair.listener, SOL_SOCKET, SO_RCVTIMEO, &brief, sizeof brief));
  FAILS(recv(pair.client, block, 1, 0), EAGAIN);
  FAILS(accept(pair.listener, NULL, NULL), EAGAIN);
  ssize_t count = send(pair.client, block, sizeof block, NEW | FIN);
  CHECK(count >= 10000 && count < (ssize_t)sizeof block);
  FAILS(send(pair.client, block, 1, 0), EAGAIN);
  // The short write did not end the stream.
  drain(pair.server, count);
  SOON(send(pair.client, "", 0, FIN));
  SHOWS("SO_RCVTIMEO SO_SNDTIMEO");
}

static void ignore(int signal) { (void)signal; }

static void tick(int flags) {
  OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = ignore, .sa_flags = flags}, NULL));
  timer_t timer;
  OK(timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGUSR1},
                  &timer));
  OK(timer_settime(timer, 0, &(struct itimerspec){{0, 5000000}, {0, 5000000}}, NULL));
}

CASE(a_signal_interrupts_a_wait) {
  pair_t pair = narrow_pair();
  fill(pair.client);
  tick(0);
  FAILS(recv(pair.client, block, 1, 0), EINTR);
  FAILS(send(pair.client, block, 1, 0), EINTR);
  FAILS(accept(pair.listener, NULL, NULL), EINTR);
}

CASE(a_restarting_signal_does_not) {
  pair_t pair = narrow_pair();
  pid_t child = fork();
  if (child == 0) {
    usleep(50000);
    drain(pair.server, sizeof block);
    SEND(pair.server, "thanks", 0, FIN);
    exit(0);
  }
  tick(SA_RESTART);
  EQUAL(send(pair.client, block, sizeof block, NEW), sizeof block);
  EXPECT(pair.client, "thanks", 0, FIN);
  reap(child);
}

CASE(shutdown_wakes_every_waiting_call) {
  pair_t pair = narrow_pair();
  fill(pair.client);
  pid_t children[3];
  for (int i = 0; i < 3; i++) {
    if ((children[i] = fork()) != 0) continue;
    if (i == 0) FAILS(recv(pair.client, block, 1, 0), ENOTCONN);
    if (i == 1) FAILS(send(pair.client, block, 1, MSG_NOSIGNAL), EPIPE);
    if (i == 2) FAILS(accept(pair.listener, NULL, NULL), EINVAL);
    exit(0);
  }
  usleep(50000);
  OK(shutdown(pair.client, SHUT_RDWR));
  OK(shutdown(pair.listener, SHUT_RDWR));
  for (int i = 0; i < 3; i++) reap(children[i]);
}

static void *wait_for_ever(void *fd) {
  recv(*(int *)fd, block, 1, 0);
  return NULL;
}

CASE(a_waiting_thread_can_be_cancelled) {
  pair_t pair = established();
  pthread_t thread;
  void *outcome;
  OK(pthread_create(&thread, NULL, wait_for_ever, &pair.server));
  OK(pthread_cancel(thread));
  OK(pthread_join(thread, &outcome));
  CHECK(outcome == PTHREAD_CANCELED);
  round_trip(&pair);
}
