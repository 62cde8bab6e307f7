// Calls that go through memory shared with the server give what requests would.
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include "support.h"

static char block[65536];

static int mapped_lanes(void) {
  FILE *maps = fopen("/proc/self/maps", "r");
  int found = 0;
  for (char line[512]; fgets(line, sizeof line, maps);) found += strstr(line, "quicify-lane") != NULL;
  fclose(maps);
  return found;
}

// Stream 0 is open, and both sides have a lane.
static pair_t warm_pair(void) {
  pair_t pair = prepare();
  OK(SET(pair.listener, TRANSPORT_PARAM, quic_transport_param, .max_datagram_frame_size = 1000));
  handshake(&pair);
  for (int i = 0; i < 4; i++) {
    SEND(pair.client, "x", 0, i == 0 ? NEW : 0);
    EXPECT(pair.server, "x", 0, 0);
  }
  EQUAL(mapped_lanes(), 2);
  return pair;
}

// A request takes a descriptor, so with none free only a lane can serve a call.
static void use_up_descriptors(void) {
  OK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){32, 32}));
  while (dup(0) >= 0) continue;
}

// A call that meets the server in the middle of a change does make a request.
#define UNASKED(call)                                               \
  ({                                                                \
    ssize_t result_;                                                \
    while ((result_ = (call)) < 0 && errno == EMFILE) usleep(1000); \
    result_;                                                        \
  })

static void pass(int from, int to, int64_t id, uint32_t flags, int64_t found_id, uint32_t found_flags) {
  EQUAL(UNASKED(quic_sendmsg(from, "hello", 5, id, flags)), 5);
  id = -1, flags = 0;
  EQUAL(UNASKED(quic_recvmsg(to, block, sizeof block, &id, &flags)), 5);
  CHECK(memcmp(block, "hello", 5) == 0 && id == found_id && flags == found_flags);
}

CASE(streams_and_datagrams_need_no_request) {
  pair_t pair = warm_pair();
  use_up_descriptors();
  for (int i = 0; i < 50; i++) pass(pair.client, pair.server, 0, 0, 0, 0);
  pass(pair.client, pair.server, -1, FIN, 0, FIN);
  for (int id = 4; id < 200; id += 4) {
    pass(pair.client, pair.server, -1, NEW | FIN, id, FIN);
    pass(pair.server, pair.client, id, FIN, id, FIN);
    pass(pair.client, pair.server, -1, MSG_QUIC_DATAGRAM, -1, MSG_QUIC_DATAGRAM | MSG_EOR);
  }
  FAILS(UNASKED(recv(pair.server, block, 1, MSG_DONTWAIT)), EAGAIN);
}

CASE(a_bad_buffer_gives_efault) {
  pair_t pair = warm_pair();
  char *pages = mmap(NULL, 2 * getpagesize(), PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  OK(mprotect(pages + getpagesize(), getpagesize(), PROT_NONE));
  FAILS(send(pair.client, pages + getpagesize() - 5, 10, 0), EFAULT);
  SEND(pair.client, "kept", 0, 0);
  CHECK(ready(pair.server, POLLIN, PATIENCE_MS));
  FAILS(recv(pair.server, pages, 4, MSG_PEEK), EFAULT);
  EXPECT(pair.server, "kept", 0, 0);
}

CASE(only_those_who_hold_the_socket_have_its_lane) {
  pair_t pair = warm_pair();
  pid_t child = fork();
  if (child == 0) exit(mapped_lanes());
  reap(child);
  close(pair.client);
  EQUAL(mapped_lanes(), 1);
}

CASE(a_number_that_changes_hands_unseen_gets_no_stale_lane) {
  pair_t first = warm_pair(), second = established();
  EQUAL(dup2(second.client, first.client), first.client);
  SEND(first.client, "second", 0, NEW);
  EXPECT(second.server, "second", 0, 0);
}

CASE(a_program_that_execs_goes_on_where_the_lane_was_left) {
  pair_t pair = warm_pair();
  SEND(pair.client, "one by one through dd", 0, 0);
  EQUAL(read(pair.server, block, 4), 4);
  pid_t child = fork();
  if (child == 0) {
    dup2(pair.server, 0);
    dup2(pair.server, 1);
    execlp("dd", "dd", "bs=1", "count=14", "status=none", NULL);
  }
  EXPECT(pair.client, "by one through", 0, 0);
  reap(child);
  EXPECT(pair.server, " dd", 0, 0);
}

CASE(a_child_of_vfork_that_closes_the_socket_leaves_it_to_its_parent) {
  static pair_t pair;
  pair = warm_pair();
  pid_t child = vfork();
  if (child == 0) {
    for (int i = 0; i < 2; i++) close(pair.client);
    _exit(0);
  }
  reap(child);
  round_trip(&pair);
}

CASE(a_writer_that_is_killed_at_any_point_harms_no_other) {
  pair_t pair = warm_pair();
  for (int round = 0; round < 10; round++) {
    pid_t child = fork();
    while (child == 0) send(pair.client, block, 8192, 0);
    for (int i = 0; i < 5 + round; i++) CHECK(recv(pair.server, block, sizeof block, 0) > 0);
    kill(child, SIGKILL);
    waitpid(child, NULL, 0);
  }
  pid_t child = fork();
  if (child == 0) exit(send(pair.client, "!", 1, FIN) != 1);
  ssize_t length = 0;
  for (uint32_t flags = 0; !(flags & FIN);) {
    ssize_t found = quic_recvmsg(pair.server, block, sizeof block, NULL, &flags);
    CHECK(found >= 0);
    length = found ?: length;
  }
  EQUAL(block[length - 1], '!');
  reap(child);
}

CASE(a_send_does_not_hold_back_pollout) {
  pair_t pair = warm_pair();
  for (int i = 0; i < 200; i++) {
    SEND(pair.client, "x", 0, 0);
    EQUAL(ready(pair.client, POLLOUT, 0), POLLOUT);
  }
}

CASE(a_program_that_writes_over_its_lane_ends_only_its_own_connection) {
  pair_t other = established(), pair = warm_pair();
  FILE *maps = fopen("/proc/self/maps", "r");
  for (char line[512], *start, *end; fgets(line, sizeof line, maps);)
    if (strstr(line, "quicify-lane") && sscanf(line, "%p-%p", (void **)&start, (void **)&end) == 2)
      memset(start, 0x55, end - start);
  OK(getsockopt(pair.client, SOL_SOCKET, SO_ACCEPTCONN, &(int){0}, &(socklen_t){sizeof(int)}));
  FAILS(send(pair.client, "x", 1, MSG_NOSIGNAL), ECONNRESET);
  round_trip(&other);
}

enum { WORKERS = 4, NUMBERS = 20000 };

// Two processes, of two threads each.
static void run_workers(void *(*work)(void *), pid_t *children) {
  for (intptr_t i = 0; i < WORKERS / 2; i++) {
    if ((children[i] = fork()) != 0) continue;
    pthread_t thread;
    OK(pthread_create(&thread, NULL, work, (void *)(2 * i)));
    work((void *)(2 * i + 1));
    exit(pthread_join(thread, NULL));
  }
}

static pair_t shared;
static uint8_t *times_read;

static void *write_numbers(void *worker) {
  for (uint32_t i = (intptr_t)worker; i < NUMBERS; i += WORKERS) {
    uint32_t flags = i % 97 == 0 ? NEW | UNI | FIN : 0;
    EQUAL(quic_sendmsg(shared.client, &i, sizeof i, flags ? 2 + 4 * (i / 97) : 0, flags), sizeof i);
  }
  return NULL;
}

static void *read_numbers(void *worker) {
  for (int i = (intptr_t)worker; i < NUMBERS; i += WORKERS) {
    uint32_t number = 0;
    ssize_t length;
    while ((length = recv(shared.server, &number, sizeof number, 0)) == 0) continue;
    EQUAL(length, sizeof number);
    CHECK(number < NUMBERS);
    __atomic_add_fetch(&times_read[number], 1, __ATOMIC_RELAXED);
  }
  return NULL;
}

CASE(threads_and_processes_share_both_ends_and_nothing_is_lost_or_doubled) {
  shared = prepare();

  OK(SET(shared.listener, TRANSPORT_PARAM, quic_transport_param, .max_streams_uni = 1000));
  handshake(&shared);
  OK(GET(shared.client, STREAM_OPEN, (&(struct quic_stream_info){0, 0})));
  times_read = mmap(NULL, NUMBERS, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  pid_t children[WORKERS / 2];
  run_workers(write_numbers, children);
  for (int i = 0; i < WORKERS / 2; i++) reap(children[i]);
  for (int queued = 0; queued < 4 * NUMBERS; usleep(5000)) OK(ioctl(shared.server, FIONREAD, &queued));
  run_workers(read_numbers, children);
  for (int i = 0; i < WORKERS / 2; i++) reap(children[i]);
  for (int i = 0; i < NUMBERS; i++) EQUAL(times_read[i], 1);
}

static uint8_t pattern(size_t offset) { return offset * 7 + offset / 251; }

// Both sides write and read at once, with calls of random sizes, and move only when epoll says so.
static void talk(int fd, unsigned seed, uint32_t mode) {
  enum { TOTAL = 6 << 20 };
  static uint8_t bytes[70000];
  int epoll = epoll_create1(0);
  struct epoll_event event = {.events = EPOLLIN | EPOLLOUT | mode};
  OK(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event));
  for (size_t sent = 0, received = 0; sent < TOTAL || received < TOTAL;) {
    EQUAL(epoll_wait(epoll, &event, 1, PATIENCE_MS), 1);
    if (event.events & EPOLLIN) {
      ssize_t length = recv(fd, bytes, 1 + rand_r(&seed) % (1 << rand_r(&seed) % 17), MSG_DONTWAIT);
      CHECK(length > 0);
      for (ssize_t i = 0; i < length; i++) EQUAL(bytes[i], pattern(received++));
    }
    for (ssize_t length = 1; event.events & EPOLLOUT && sent < TOTAL && length > 0;) {
      size_t size = 1 + rand_r(&seed) % (1 << rand_r(&seed) % 17);
      if (size > TOTAL - sent) size = TOTAL - sent;
      for (size_t i = 0; i < size; i++) bytes[i] = pattern(sent + i);
      CHECK((length = send(fd, bytes, size, MSG_DONTWAIT)) > 0 || errno == EAGAIN);
      if (length > 0) sent += length;
      if (sent == TOTAL)
        OK(epoll_ctl(epoll, EPOLL_CTL_MOD, fd, &(struct epoll_event){.events = EPOLLIN | mode}));
    }
  }
}

CASE(epoll_is_right_while_both_directions_are_full) {
  pair_t pair = warm_pair();
  unsigned seed = atoi(getenv("FUZZ_SEED") ?: "1");
  pid_t child = fork();
  talk(child ? pair.client : pair.server, seed + !child, child ? 0 : EPOLLET);
  if (child == 0) exit(0);
  reap(child);
}
