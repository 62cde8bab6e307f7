// Streams and datagrams.
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/uio.h>

#include "support.h"

CASE(streams_interleave_and_keep_their_ids) {
  pair_t pair = established();
  SEND(pair.client, "zero", 0, NEW);
  EXPECT(pair.server, "zero", 0, 0);
  SEND(pair.client, "two", -1, 0);
  EXPECT(pair.server, "two", 0, 0);
  SEND(pair.client, "one way", 2, NEW | FIN);
  EXPECT(pair.server, "one way", 2, FIN);
  SEND(pair.server, "one", 1, NEW | FIN);
  EXPECT(pair.client, "one", 1, FIN);
  SEND(pair.server, "three", -1, NEW | UNI | FIN);
  EXPECT(pair.client, "three", 3, FIN);
  SEND(pair.client, "", 0, FIN);
  EXPECT(pair.server, "", 0, FIN);
  SEND(pair.client, "twelve", 12, NEW | FIN);
  EXPECT(pair.server, "twelve", 12, FIN);
  SEND(pair.client, "opened with twelve", 8, FIN);
  EXPECT(pair.server, "opened with twelve", 8, FIN);
  SHOWS("MSG_QUIC_STREAM_NEW MSG_QUIC_STREAM_FIN MSG_QUIC_STREAM_UNI");
}

CASE(bad_sends_fail_and_change_nothing) {
  pair_t pair = established();
  int fd = pair.client;
  FAILS(quic_sendmsg(fd, "x", 1, 0, 0), EINVAL);
  FAILS(quic_sendmsg(fd, "x", 1, 1, NEW), EINVAL);
  FAILS(quic_sendmsg(fd, "x", 1, 3, NEW), EINVAL);
  FAILS(quic_sendmsg(fd, "x", 1, -2, NEW), EINVAL);
  FAILS(quic_sendmsg(fd, "x", 1, INT64_MAX - 3, NEW), EINVAL);
  FAILS(quic_sendmsg(fd, "x", 1, 0, NEW | MSG_OOB), EINVAL);
  FAILS(quic_sendmsg(fd, "", 0, 0, NEW), EMSGSIZE);
  FAILS(quic_sendmsg(fd, NULL, 1, 0, NEW), EFAULT);
  FAILS(quic_sendmsg(fd, "x", 1, -1, MSG_QUIC_DATAGRAM), EINVAL);
  FAILS(recv(fd, &(char){0}, 1, MSG_OOB), EINVAL);
  struct cmsghdr control = {CMSG_LEN(0), SOL_QUIC, 7};
  struct msghdr message = {.msg_iov = &(struct iovec){"x", 1},
                           .msg_iovlen = 1,
                           .msg_control = &control,
                           .msg_controllen = sizeof control};
  FAILS(sendmsg(fd, &message, NEW), EINVAL);
  control = (struct cmsghdr){CMSG_LEN(99), SOL_QUIC, QUIC_STREAM_INFO};
  FAILS(sendmsg(fd, &message, NEW), EINVAL);

  SEND(fd, "first", -1, NEW);
  FAILS(quic_sendmsg(fd, "x", 1, -1, NEW), EINVAL);
  SEND(fd, "", 0, FIN);
  FAILS(quic_sendmsg(fd, "x", 1, 0, 0), EINVAL);
  EXPECT(pair.server, "first", 0, FIN);
  SEND(pair.server, "done", 0, FIN);
  EXPECT(fd, "done", 0, FIN);
  round_trip(&pair);
  FAILS(quic_sendmsg(fd, "x", 1, 0, NEW), ENOSTR);
}

CASE(plain_calls_use_the_latest_stream) {
  pair_t pair = established();
  char first[4], second[8] = "";
  EQUAL(send(pair.client, "ab", 2, NEW), 2);
  EQUAL(write(pair.client, "cd", 2), 2);
  struct iovec letters[20];
  for (int i = 0; i < 20; i++) letters[i] = (struct iovec){"efghijklmnopqrstuvwx" + i, 1};
  EQUAL(writev(pair.client, letters, 20), 20);
  int file = memfd_create("text", 0);
  EQUAL(write(file, "..yz", 4), 4);
  off_t offset = 2;
  EQUAL(sendfile(pair.client, file, &offset, 100), 2);
  EQUAL(offset, 4);
  EQUAL(sendto(pair.client, "!", 1, FIN, NULL, 0), 1);
  OK(shutdown(pair.client, SHUT_WR));
  CHECK(ready(pair.server, POLLRDHUP, PATIENCE_MS));

  EQUAL(recv(pair.server, first, 3, MSG_PEEK), 3);
  EQUAL(read(pair.server, first, 1), 1);
  EQUAL(first[0], 'a');
  EQUAL(readv(pair.server, (struct iovec[]){{first, 4}, {second, 7}}, 2), 11);
  CHECK(memcmp(first, "bcde", 4) == 0 && strcmp(second, "fghijkl") == 0);
  EQUAL(recvfrom(pair.server, second, 7, 0, NULL, NULL), 7);
  // With no room for the control message, the stream's end shows in msg_flags.
  struct msghdr message = {.msg_iov = &(struct iovec){second, 8}, .msg_iovlen = 1};
  EQUAL(recvmsg(pair.server, &message, 0), 8);
  CHECK(memcmp(second, "tuvwxyz!", 8) == 0);
  EQUAL(message.msg_flags, FIN | MSG_CTRUNC);
  SHOWS("MSG_PEEK");
}

CASE(stream_open_reserves_ids_within_the_limit) {
  pair_t pair = prepare();
  OK(SET(pair.listener, TRANSPORT_PARAM, quic_transport_param, .max_streams_bidi = 2, .max_streams_uni = 1));
  handshake(&pair);
  ENABLE(pair.client, STREAM_MAX_STREAM);
  struct quic_stream_info stream = {-1, UNI};
  OK(GET(pair.client, STREAM_OPEN, &stream));
  EQUAL(stream.stream_id, 2);
  OK(GET(pair.client, STREAM_OPEN, (&(struct quic_stream_info){4, 0})));
  FAILS(GET(pair.client, STREAM_OPEN, (&(struct quic_stream_info){-1, 1})), EINVAL);
  FAILS(GET(pair.client, STREAM_OPEN, (&(struct quic_stream_info){-1, MSG_QUIC_STREAM_DONTWAIT})), EAGAIN);
  FAILS(quic_sendmsg(pair.client, "x", 1, 6, NEW | MSG_QUIC_STREAM_DONTWAIT | MSG_QUIC_STREAM_SNDBLOCK),
        EAGAIN);

  SEND(pair.client, "makes room", 2, FIN);
  pid_t child = fork();
  if (child == 0) {
    SEND(pair.client, "waited", 6, NEW);
    exit(0);
  }
  EXPECT(pair.server, "makes room", 2, FIN);
  EXPECT(pair.server, "waited", 6, 0);
  EQUAL(next_event(pair.client, QUIC_EVENT_STREAM_MAX_STREAM).max_stream, 6);
  reap(child);
  SHOWS("QUIC_SOCKOPT_STREAM_OPEN MSG_QUIC_STREAM_DONTWAIT QUIC_EVENT_STREAM_MAX_STREAM");
}

static struct quic_stream_update update(int fd, int64_t id, int state) {
  struct quic_stream_update found = next_event(fd, QUIC_EVENT_STREAM_UPDATE).update;
  EQUAL(found.id, id);
  EQUAL(found.state, state);
  return found;
}

CASE(a_stream_reports_its_states) {
  pair_t pair = established();
  ENABLE(pair.client, STREAM_UPDATE);
  ENABLE(pair.server, STREAM_UPDATE);
  SEND(pair.client, "whole", 2, NEW | FIN);
  update(pair.client, 2, QUIC_STREAM_SEND_STATE_RECVD);
  update(pair.server, 2, QUIC_STREAM_RECV_STATE_RECV);
  EQUAL(update(pair.server, 2, QUIC_STREAM_RECV_STATE_RECVD).finalsz, 5);
  EXPECT(pair.server, "whole", 2, FIN);
  SHOWS("QUIC_SOCKOPT_EVENT QUIC_EVENT_STREAM_UPDATE MSG_QUIC_NOTIFICATION");
}

CASE(a_reset_drops_unread_bytes_and_gives_no_end) {
  pair_t pair = established();
  FAILS(SET(pair.client, STREAM_RESET, quic_errinfo, 0, 7), EINVAL);
  SEND(pair.client, "unread", 0, NEW);
  CHECK(ready(pair.server, POLLIN, PATIENCE_MS));
  ENABLE(pair.client, STREAM_UPDATE);
  ENABLE(pair.server, STREAM_UPDATE);
  OK(SET(pair.client, STREAM_RESET, quic_errinfo, 0, 7));
  FAILS(quic_sendmsg(pair.client, "x", 1, 0, 0), EINVAL);
  FAILS(SET(pair.client, STREAM_RESET, quic_errinfo, 0, 7), EINVAL);
  EQUAL(update(pair.client, 0, QUIC_STREAM_SEND_STATE_RESET_RECVD).errcode, 7);
  struct quic_stream_update reset = update(pair.server, 0, QUIC_STREAM_RECV_STATE_RESET_RECVD);
  EQUAL(reset.errcode, 7);
  EQUAL(reset.finalsz, 6);
  FAILS(recv(pair.server, &(char){0}, 1, MSG_DONTWAIT), EAGAIN);
  SHOWS("QUIC_SOCKOPT_STREAM_RESET");
}

CASE(a_reset_does_not_overtake_the_send_before_it) {
  pair_t pair = established();
  round_trip(&pair);
  ENABLE(pair.server, STREAM_UPDATE);
  SEND(pair.client, "brief", 2, NEW);
  OK(SET(pair.client, STREAM_RESET, quic_errinfo, 2, 7));
  struct quic_stream_update last;
  do {
    last = next_event(pair.server, QUIC_EVENT_STREAM_UPDATE).update;
  } while (last.state != QUIC_STREAM_RECV_STATE_RESET_RECVD);
  EQUAL(last.finalsz, 5);
}

CASE(stop_sending_resets_the_writer) {
  pair_t pair = established();
  ENABLE(pair.client, STREAM_UPDATE);
  SEND(pair.client, "too much", 2, NEW);
  EXPECT(pair.server, "too much", 2, 0);
  FAILS(SET(pair.client, STREAM_STOP_SENDING, quic_errinfo, 2, 9), EINVAL);
  OK(SET(pair.server, STREAM_STOP_SENDING, quic_errinfo, 2, 9));
  EQUAL(update(pair.client, 2, QUIC_STREAM_SEND_STATE_RESET_SENT).errcode, 9);
  update(pair.client, 2, QUIC_STREAM_SEND_STATE_RESET_RECVD);
  FAILS(quic_sendmsg(pair.client, "x", 1, 2, 0), ENOSTR);
  SHOWS("QUIC_SOCKOPT_STREAM_STOP_SENDING");
}

CASE(the_errno_of_a_finished_stream_does_not_depend_on_what_has_arrived) {
  pair_t pair = established();
  enum { RESET_TWO_WAY = 0, ENDED_TWO_WAY = 4, RESET_ONE_WAY = 2, ENDED_ONE_WAY = 6 };
  for (int id = 0; id < 8; id += 2) {
    SEND(pair.client, "x", id, NEW | (id < 4 ? 0 : FIN));
    EXPECT(pair.server, "x", id, id < 4 ? 0 : FIN);
    if (id < 4) OK(SET(pair.client, STREAM_RESET, quic_errinfo, id, 7));
    FAILS(quic_sendmsg(pair.client, "x", 1, id, 0), id & 2 ? ENOSTR : EINVAL);
  }
  OK(SET(pair.server, STREAM_RESET, quic_errinfo, RESET_TWO_WAY, 7));
  SEND(pair.server, "", ENDED_TWO_WAY, FIN);
  for (int look = 0; look < 20; look++, usleep(5000)) {
    for (int id = 0; id < 8; id += 2)
      FAILS(quic_sendmsg(pair.client, "x", 1, id, 0), id & 2 ? ENOSTR : EINVAL);
    FAILS(SET(pair.client, STREAM_RESET, quic_errinfo, RESET_TWO_WAY, 7), EINVAL);
    FAILS(SET(pair.client, STREAM_RESET, quic_errinfo, RESET_ONE_WAY, 7), ENOSTR);
  }
  EXPECT(pair.client, "", ENDED_TWO_WAY, FIN);
  FAILS(quic_sendmsg(pair.client, "x", 1, ENDED_TWO_WAY, 0), ENOSTR);
}

CASE(datagrams_keep_their_bounds) {
  pair_t pair = prepare();
  OK(SET(pair.listener, TRANSPORT_PARAM, quic_transport_param, .max_datagram_frame_size = 1000));
  handshake(&pair);
  static char large[70000];
  FAILS(send(pair.client, large, 1000, MSG_QUIC_DATAGRAM), EMSGSIZE);
  FAILS(send(pair.client, large, sizeof large, MSG_QUIC_DATAGRAM), EMSGSIZE);
  FAILS(send(pair.server, "x", 1, MSG_QUIC_DATAGRAM), EINVAL);
  struct iovec parts[] = {{"first", 5}, {"second", 6}};
  struct mmsghdr batch[] = {{.msg_hdr = {.msg_iov = parts, .msg_iovlen = 1}},
                            {.msg_hdr = {.msg_iov = parts + 1, .msg_iovlen = 1}}};
  EQUAL(sendmmsg(pair.client, batch, 2, MSG_QUIC_DATAGRAM), 2);
  uint32_t flags = 0;
  EQUAL(quic_recvmsg(pair.server, large, 3, NULL, &flags), 3);
  EQUAL(flags, MSG_QUIC_DATAGRAM);
  parts[0] = (struct iovec){large + 3, 100};
  parts[1] = (struct iovec){large + 5, 100};
  EQUAL(recvmmsg(pair.server, batch, 2, 0, NULL), 2);
  EQUAL(batch[0].msg_len, 2);
  EQUAL(batch[1].msg_hdr.msg_flags, MSG_QUIC_DATAGRAM | MSG_EOR);
  CHECK(strcmp(large, "firstsecond") == 0);
  SHOWS("MSG_QUIC_DATAGRAM");
}

enum { WRITERS = 4, EACH = 3 << 20 };
static int shared_client;

static uint8_t pattern(int64_t id, size_t offset) { return offset * 7 + offset / 251 + id; }

static void *write_stream(void *number) {
  int64_t id = 4 * (intptr_t)number;
  uint8_t *bytes = malloc(EACH);
  for (size_t i = 0; i < EACH; i++) bytes[i] = pattern(id, i);
  EQUAL(quic_sendmsg(shared_client, bytes, EACH, id, NEW | FIN), EACH);
  return NULL;
}

CASE(threads_write_at_once_and_exit_loses_nothing) {
  pair_t pair = established();
  shared_client = pair.client;
  pid_t child = fork();
  if (child == 0) {
    pthread_t threads[WRITERS];
    for (intptr_t i = 0; i < WRITERS; i++) OK(pthread_create(&threads[i], NULL, write_stream, (void *)i));
    for (int i = 0; i < WRITERS; i++) pthread_join(threads[i], NULL);
    exit(0);
  }
  close(pair.client);
  size_t lengths[WRITERS] = {0};
  static uint8_t bytes[100000];
  for (int ended = 0; ended < WRITERS;) {
    int64_t id;
    uint32_t flags = 0;
    ssize_t count = quic_recvmsg(pair.server, bytes, sizeof bytes, &id, &flags);
    CHECK(count >= 0);
    for (ssize_t i = 0; i < count; i++) EQUAL(bytes[i], pattern(id, lengths[id / 4]++));
    if (flags & FIN) EQUAL(lengths[id / 4], EACH);
    ended += !!(flags & FIN);
  }
  FAILS(recv(pair.server, bytes, 1, 0), ENOTCONN);
  reap(child);
}
