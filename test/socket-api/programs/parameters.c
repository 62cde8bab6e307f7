// What each field of quic_transport_param and quic_config does on the wire.
#include <linux/tls.h>
#include <sys/ioctl.h>

#include "wire.h"

#define PARAM(fd, ...) OK(SET(fd, TRANSPORT_PARAM, quic_transport_param, __VA_ARGS__))
#define CONFIG(fd, ...) OK(SET(fd, CONFIG, quic_config, __VA_ARGS__))

static char block[65536];

static const struct quic_transport_param UNUSUAL = {.disable_active_migration = 1,
                                                    .grease_quic_bit = 1,
                                                    .active_connection_id_limit = 4,
                                                    .ack_delay_exponent = 5,
                                                    .max_datagram_frame_size = 900,
                                                    .max_udp_payload_size = 1350,
                                                    .max_idle_timeout = 77000000,
                                                    .max_ack_delay = 11000,
                                                    .max_streams_bidi = 3,
                                                    .max_streams_uni = 2,
                                                    .max_data = 100001,
                                                    .max_stream_data_bidi_local = 10002,
                                                    .max_stream_data_bidi_remote = 10003,
                                                    .max_stream_data_uni = 10004};

static void unusual(int fd) {
  OK(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_TRANSPORT_PARAM, &UNUSUAL, sizeof UNUSUAL));
}

EFFECT(
    the_peer_is_told_each_transport_parameter,
    "QUIC_SOCKOPT_TRANSPORT_PARAM remote disable_active_migration grease_quic_bit active_connection_id_limit "
    "ack_delay_exponent max_datagram_frame_size max_udp_payload_size max_idle_timeout max_ack_delay "
    "max_streams_bidi max_streams_uni") {
  trial_t *trial = run_trial(new_trial(role, unusual));
  struct quic_transport_param told = {.remote = 1};
  OK(GET(trial->theirs, TRANSPORT_PARAM, &told));
  told.remote = 0;
  CHECK(memcmp(&told, &UNUSUAL, sizeof told) == 0);
}

static void small_total(int fd) { PARAM(fd, .max_data = 4096); }
static void small_local(int fd) { PARAM(fd, .max_stream_data_bidi_local = 4096); }
static void small_remote(int fd) { PARAM(fd, .max_stream_data_bidi_remote = 4096); }
static void small_one_way(int fd) { PARAM(fd, .max_stream_data_uni = 4096); }
// The kernel doubles it.
static void small_buffer(int fd) { OK(SET_INT(fd, SOL_SOCKET, SO_RCVBUF, 2048)); }

// However fast we read, no more than the window is ever here at once.
static void stays_small(role_t role, void (*choose)(int), bool we_open, uint32_t kind) {
  enum { TOTAL = 200000 };
  trial_t *trial = run_trial(new_trial(role, choose));
  if (we_open) SEND(trial->ours, "x", -1, NEW);
  if (we_open) EQUAL(recv(trial->theirs, block, 1, 0), 1);
  if (fork() == 0) {
    static char all[TOTAL];
    exit(send(trial->theirs, all, TOTAL, we_open ? 0 : NEW | kind) != TOTAL);
  }
  for (int total = 0, length; total < TOTAL; total += length) {
    length = recv(trial->ours, block, sizeof block, 0);
    CHECK(length > 0 && length <= 4096);
  }
  wait(NULL);
}

EFFECT(a_chosen_window_does_not_grow,
       "max_data max_stream_data_bidi_local max_stream_data_bidi_remote max_stream_data_uni SO_RCVBUF") {
  stays_small(role, small_total, false, 0);
  stays_small(role, small_local, true, 0);
  stays_small(role, small_remote, false, 0);
  stays_small(role, small_one_way, false, UNI);
  stays_small(role, small_buffer, false, 0);
}

static void second_version(int fd) { CONFIG(fd, .version = QUIC_VERSION_V2); }
static void no_change_of_version(int fd) { PARAM(fd, .disable_compatible_version = 1); }

static uint32_t last_version(role_t role, void (*choose)(int), void (*choose_theirs)(int)) {
  trial_t *trial = new_trial(role, choose);
  trial->choose_theirs = choose_theirs;
  exchange(run_trial(trial));
  int last = trial->count - 1;
  while (!trial->sent[last].version) last--;
  return trial->sent[last].version;
}

EFFECT(the_version_is_chosen_and_can_be_kept, "QUIC_SOCKOPT_CONFIG version disable_compatible_version") {
  bool is_client = role == CLIENT;
  EQUAL(last_version(role, second_version, is_client ? no_change_of_version : NULL), QUIC_VERSION_V2);
  // A server moves a client to its own version, unless either forbids it.
  EQUAL(last_version(role, NULL, second_version), is_client ? QUIC_VERSION_V2 : QUIC_VERSION_V1);
  EQUAL(last_version(role, no_change_of_version, second_version),
        is_client ? QUIC_VERSION_V1 : QUIC_VERSION_V2);
}

static void short_round_trip(int fd) { CONFIG(fd, .initial_smoothed_rtt = 1000); }
static void long_round_trip(int fd) { CONFIG(fd, .initial_smoothed_rtt = 6000000); }

EFFECT(the_first_flight_is_repeated_by_the_initial_round_trip, "initial_smoothed_rtt") {
  trial_t *trials[] = {new_trial(role, NULL), new_trial(role, short_round_trip)};
  for (int i = 0; i < 2; i++) {
    trials[i]->largest = 1;
    // A server may send only three times what it has received.
    trials[i]->repeats = 20;
    trials[i]->choose_theirs = long_round_trip;
    begin_trial(trials[i]);
    AWAIT(trials[i]->count > 0);
  }
  AWAIT(trials[1]->count >= trials[0]->count + 8);
}

static void chacha(int fd) { CONFIG(fd, .payload_cipher_type = TLS_CIPHER_CHACHA20_POLY1305); }
static void aes(int fd) { CONFIG(fd, .payload_cipher_type = TLS_CIPHER_AES_GCM_128); }

EFFECT(only_the_chosen_cipher_is_agreed_to, "payload_cipher_type") {
  exchange(run_trial(new_trial(role, chacha)));
  trial_t *trial = new_trial(role, chacha);
  trial->choose_theirs = aes;
  try_trial(trial);
  CHECK(trial->results[0] < 0 && trial->results[1] < 0);
}

static void brief(int fd) { PARAM(fd, .max_idle_timeout = 4500000); }
static void probing(int fd) {
  PARAM(fd, .max_idle_timeout = 4000000);
  CONFIG(fd, .keepalive_probe_interval = 200000);
}
static void keeping_alive(int fd) {
  PARAM(fd, .max_idle_timeout = 4000000);
  OK(SET_INT(fd, SOL_SOCKET, SO_KEEPALIVE, 1));
}

EFFECT(pings_keep_an_idle_connection, "keepalive_probe_interval SO_KEEPALIVE") {
  trial_t *kept[] = {run_trial(new_trial(role, probing)), run_trial(new_trial(role, keeping_alive))};
  FAILS(recv(run_trial(new_trial(role, brief))->theirs, block, 1, 0), ETIMEDOUT);
  for (int i = 0; i < 2; i++) exchange(kept[i]);
  EQUAL(get_int(kept[1]->ours, SOL_SOCKET, SO_KEEPALIVE), 1);
}
