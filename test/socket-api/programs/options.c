// Options and the events of a connection.
#include <linux/tls.h>

#include "../../../libquic/private.h"
#include "wire.h"

CASE(unknown_and_one_way_options_fail) {
  int fd = new_socket(), value = 0;
  FAILS(setsockopt(fd, SOL_QUIC, 99, &value, sizeof value), ENOPROTOOPT);
  FAILS(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_STREAM_OPEN, &value, sizeof value), ENOPROTOOPT);
  FAILS(GET(fd, KEY_UPDATE, &value), ENOPROTOOPT);
  FAILS(GET(fd, CRYPTO_SECRET, &value), ENOPROTOOPT);
  FAILS(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_CONFIG, NULL, 4), EFAULT);
  FAILS(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_CONFIG, &value, -1), EINVAL);
  FAILS(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_KEY_UPDATE, NULL, 0), EPIPE);
  FAILS(SET(fd, CONNECTION_ID, quic_connection_id_info, .prior_to = 1), EINVAL);
  FAILS(SET(fd, STREAM_RESET, quic_errinfo, 0, 0), EINVAL);
}

CASE(events_are_off_until_asked_for_and_are_inherited) {
  pair_t pair = prepare();
  FAILS(SET(pair.listener, EVENT, quic_event_option, QUIC_EVENT_NONE, 1), EINVAL);
  FAILS(SET(pair.listener, EVENT, quic_event_option, QUIC_EVENT_MAX, 1), EINVAL);
  ENABLE(pair.listener, KEY_UPDATE);
  handshake(&pair);
  for (int type = 1; type < QUIC_EVENT_MAX; type++) {
    struct quic_event_option event = {type, 9};
    OK(GET(pair.server, EVENT, &event));
    EQUAL(event.on, type == QUIC_EVENT_KEY_UPDATE);
  }
  OK(SET(pair.server, EVENT, quic_event_option, QUIC_EVENT_KEY_UPDATE, 0));
  SOON(setsockopt(pair.client, SOL_QUIC, QUIC_SOCKOPT_KEY_UPDATE, NULL, 0));
  round_trip(&pair);
}

CASE(transport_parameters_reach_the_peer) {
  pair_t pair = prepare();
  int fd = pair.client;
  FAILS(SET(fd, TRANSPORT_PARAM, quic_transport_param, .disable_1rtt_encryption = 1), EPERM);
  FAILS(SET(fd, TRANSPORT_PARAM, quic_transport_param, .max_streams_uni = 5, .max_udp_payload_size = 1199),
        EINVAL);
  FAILS(SET(fd, TRANSPORT_PARAM, quic_transport_param, .max_data = UINT64_MAX), EINVAL);
  OK(SET(fd, TRANSPORT_PARAM, quic_transport_param, .max_idle_timeout = 90000000, .max_streams_bidi = 7,
         .max_data = 500000, .max_stream_data_uni = 4000, .max_ack_delay = 10000, .grease_quic_bit = 1));
  // A short structure is filled with zeros, which keep what is there.
  OK(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_TRANSPORT_PARAM, (uint8_t[]){0, 1}, 2));
  handshake(&pair);
  FAILS(SET(fd, TRANSPORT_PARAM, quic_transport_param, .max_streams_uni = 5), EINVAL);
  for (int remote = 0; remote < 2; remote++) {
    struct quic_transport_param param = {.remote = remote};
    OK(GET(remote ? pair.server : fd, TRANSPORT_PARAM, &param));
    EQUAL(param.max_idle_timeout, 90000000);
    EQUAL(param.max_streams_bidi, 7);
    EQUAL(param.max_streams_uni, 100);
    EQUAL(param.max_data, 500000);
    EQUAL(param.max_stream_data_uni, 4000);
    EQUAL(param.max_stream_data_bidi_local, 262144);
    EQUAL(param.max_ack_delay, 10000);
    EQUAL(param.active_connection_id_limit, 7);
    EQUAL(param.grease_quic_bit, 1);
    EQUAL(param.disable_active_migration, 1);
  }
}

CASE(the_configuration_chooses_the_version) {
  pair_t pair = prepare();
  FAILS(SET(pair.client, CONFIG, quic_config, .version = 5), EINVAL);
  FAILS(SET(pair.client, CONFIG, quic_config, .congestion_control_algo = QUIC_CONG_ALG_MAX), EINVAL);
  FAILS(SET(pair.client, CONFIG, quic_config, .payload_cipher_type = TLS_CIPHER_AES_CCM_128), EINVAL);
  OK(SET(pair.client, CONFIG, quic_config, .version = QUIC_VERSION_V2, .initial_smoothed_rtt = 100000,
         .congestion_control_algo = QUIC_CONG_ALG_CUBIC,
         .payload_cipher_type = TLS_CIPHER_CHACHA20_POLY1305));
  OK(SET(pair.client, TRANSPORT_PARAM, quic_transport_param, .disable_compatible_version = 1));
  handshake(&pair);
  round_trip(&pair);
  struct quic_config config;
  OK(GET(pair.server, CONFIG, &config));
  EQUAL(config.version, QUIC_VERSION_V2);
  OK(GET(pair.client, CONFIG, &config));
  EQUAL(config.congestion_control_algo, QUIC_CONG_ALG_CUBIC);
  EQUAL(config.initial_smoothed_rtt, 100000);
  FAILS(SET(pair.client, CONFIG, quic_config, .version = QUIC_VERSION_V1), EINVAL);
}

CASE(an_idle_connection_times_out_unless_it_is_kept_alive) {
  pair_t kept = prepare(), idle = prepare();
  OK(SET(kept.client, CONFIG, quic_config, .keepalive_probe_interval = 200000));
  OK(SET(kept.client, TRANSPORT_PARAM, quic_transport_param, .max_idle_timeout = 4000000));
  OK(SET(idle.client, TRANSPORT_PARAM, quic_transport_param, .max_idle_timeout = 4500000));
  handshake(&kept);
  handshake(&idle);
  FAILS(recv(idle.client, &(char){0}, 1, 0), ETIMEDOUT);
  FAILS(recv(idle.client, &(char){0}, 1, 0), ENOTCONN);
  CHECK(ready(idle.server, POLLRDHUP, PATIENCE_MS));
  int error;
  OK(getsockopt(idle.server, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error}));
  EQUAL(error, ETIMEDOUT);
  round_trip(&kept);
  SHOWS("SO_ERROR");
}

CASE(the_close_code_and_phrase_follow_the_data) {
  pair_t pair = established();
  ENABLE(pair.client, CONNECTION_CLOSE);
  SEND(pair.server, "before", -1, NEW | FIN);
  OK(SET(pair.server, CONNECTION_CLOSE, quic_connection_close, .errcode = 0xfffffff0, .frame = 1,
         .phrase = "enough"));
  close(pair.server);
  CHECK(ready(pair.client, POLLRDHUP, PATIENCE_MS));
  EXPECT(pair.client, "before", 1, FIN);
  struct quic_connection_close told = next_event(pair.client, QUIC_EVENT_CONNECTION_CLOSE).close, asked;
  EQUAL(told.errcode, 0xfffffff0);
  EQUAL(told.frame, 0);
  CHECK(strcmp((char *)told.phrase, "enough") == 0);
  OK(GET(pair.client, CONNECTION_CLOSE, &asked));
  CHECK(memcmp(&asked, &told, sizeof told) == 0);
  SHOWS("QUIC_SOCKOPT_CONNECTION_CLOSE QUIC_EVENT_CONNECTION_CLOSE");
}

CASE(connection_ids_are_retired_and_chosen) {
  pair_t pair = established();
  round_trip(&pair);
  ENABLE(pair.client, CONNECTION_ID);
  for (int dest = 0; dest < 2; dest++) {
    FAILS(SET(pair.client, CONNECTION_ID, quic_connection_id_info, .dest = dest, .prior_to = 7), EINVAL);
    FAILS(SET(pair.client, CONNECTION_ID, quic_connection_id_info, .dest = dest, .active = 7), EINVAL);
    OK(SET(pair.client, CONNECTION_ID, quic_connection_id_info, .dest = dest, .active = 3, .prior_to = 1));
    struct quic_connection_id_info info = next_event(pair.client, QUIC_EVENT_CONNECTION_ID).info;
    EQUAL(info.dest, dest);
    EQUAL(info.prior_to, 1);
    OK(GET(pair.client, CONNECTION_ID, &info));
    EQUAL(info.active, 3);
    FAILS(SET(pair.client, CONNECTION_ID, quic_connection_id_info, .dest = dest, .prior_to = 1), EINVAL);
  }
  round_trip(&pair);
  SHOWS("QUIC_SOCKOPT_CONNECTION_ID QUIC_EVENT_CONNECTION_ID");
}

static int move_to(int fd, int port) {
  struct sockaddr_in address = loopback(port);
  return setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_CONNECTION_MIGRATION, &address, sizeof address);
}

CASE(either_side_migrates) {
  pair_t pair = established();
  round_trip(&pair);
  FAILS(move_to(pair.client, 0), EINVAL);
  FAILS(move_to(pair.client, local_port(pair.client)), EINVAL);
  FAILS(move_to(pair.client, local_port(pair.listener)), EADDRINUSE);
  FAILS(move_to(pair.listener, free_port()), EPIPE);
  ENABLE(pair.client, CONNECTION_MIGRATION);
  ENABLE(pair.server, CONNECTION_MIGRATION);
  int sides[] = {pair.client, pair.server};
  for (int i = 0; i < 2; i++) {
    int mover = sides[i], other = sides[!i], port = free_port();
    SOON(move_to(mover, port));
    EQUAL(next_event(mover, QUIC_EVENT_CONNECTION_MIGRATION).local_migration, 1);
    EQUAL(next_event(other, QUIC_EVENT_CONNECTION_MIGRATION).local_migration, 0);
    EQUAL(local_port(mover), port);
    EQUAL(peer_port(other), port);
    round_trip(&pair);
  }
  SHOWS("QUIC_SOCKOPT_CONNECTION_MIGRATION QUIC_EVENT_CONNECTION_MIGRATION");
}

static int preferred_port;
static int prefers_a_port(int fd) {
  OK(move_to(fd, preferred_port));
  return plain_server(fd);
}

CASE(a_server_names_a_preferred_address) {
  pair_t pair = prepare();
  preferred_port = free_port();
  FAILS(move_to(pair.client, preferred_port), EINVAL);
  ENABLE(pair.client, CONNECTION_MIGRATION);
  handshake_with(&pair, plain_client, prefers_a_port);
  next_event(pair.client, QUIC_EVENT_CONNECTION_MIGRATION);
  EQUAL(peer_port(pair.client), preferred_port);
  round_trip(&pair);
}

static struct sockaddr_storage preferred;
static int prefers_an_address(int fd) {
  OK(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_CONNECTION_MIGRATION, &preferred, sizeof preferred));
  return plain_server(fd);
}

CASE(clients_follow_a_preferred_address_of_either_family) {
  for (int from_ipv6 = 0; from_ipv6 < 2; from_ipv6++) {
    int listener = socket(AF_INET6, SOCK_DGRAM, IPPROTO_QUIC);
    OK(setsockopt(listener, SOL_QUIC, QUIC_SOCKOPT_ALPN, "test", 4));
    OK(listen(listener, 1));
    struct sockaddr_storage first = loopback_of(from_ipv6 ? AF_INET6 : AF_INET, local_port(listener));
    preferred = loopback_of(from_ipv6 ? AF_INET : AF_INET6, free_port());
    // The second connection finds the address in use by the first.
    for (int i = 0; i < 2; i++) {
      pair_t pair = {listener, socket(AF_INET6, SOCK_DGRAM, IPPROTO_QUIC), -1};
      OK(connect(pair.client, (struct sockaddr *)&first, sizeof first));
      ENABLE(pair.client, CONNECTION_MIGRATION);
      handshake_with(&pair, plain_client, prefers_an_address);
      next_event(pair.client, QUIC_EVENT_CONNECTION_MIGRATION);
      round_trip(&pair);
      struct sockaddr_storage found = {0};
      OK(getpeername(pair.client, (struct sockaddr *)&found, &(socklen_t){sizeof found}));
      CHECK(memcmp(&found, &preferred, sizeof found) == 0);
    }
  }
}

CASE(a_preferred_port_is_freed_with_its_connection) {
  pair_t pair = prepare();
  preferred_port = free_port();
  handshake_with(&pair, plain_client, prefers_a_port);
  close(pair.server);
  struct sockaddr_in address = loopback(preferred_port);
  int udp = socket(AF_INET, SOCK_DGRAM, 0);
  AWAIT(bind(udp, (struct sockaddr *)&address, sizeof address) == 0);
}

CASE(keys_update) {
  pair_t pair = established();
  round_trip(&pair);
  // The event may come before any data under the new keys, so the stream opens first.
  SEND(pair.client, "under old keys", 4, NEW);
  EXPECT(pair.server, "under old keys", 4, 0);
  ENABLE(pair.server, KEY_UPDATE);
  SOON(setsockopt(pair.client, SOL_QUIC, QUIC_SOCKOPT_KEY_UPDATE, NULL, 0));
  SEND(pair.client, "under new keys", 4, 0);
  EQUAL(next_event(pair.server, QUIC_EVENT_KEY_UPDATE).key_update_phase, 1);
  // The side that began hears of it once the old keys have gone.
  ENABLE(pair.client, KEY_UPDATE);
  uint32_t flags = 0;
  char bytes[8];
  while (!(flags & MSG_QUIC_NOTIFICATION)) {
    usleep(20000);
    SEND(pair.server, "x", 4, 0);
    CHECK(quic_recvmsg(pair.client, bytes, sizeof bytes, NULL, &flags) > 0);
  }
  EQUAL(bytes[0], QUIC_EVENT_KEY_UPDATE);
  EQUAL(bytes[1], 1);
  SHOWS("QUIC_SOCKOPT_KEY_UPDATE QUIC_EVENT_KEY_UPDATE");
}

CASE(a_server_issues_tokens) {
  pair_t pair = established();
  round_trip(&pair);
  char token[512];
  FAILS(GET(pair.server, TOKEN, &token), EINVAL);
  FAILS(setsockopt(pair.client, SOL_QUIC, QUIC_SOCKOPT_TOKEN, NULL, 0), EINVAL);
  ENABLE(pair.client, NEW_TOKEN);
  OK(setsockopt(pair.server, SOL_QUIC, QUIC_SOCKOPT_TOKEN, NULL, 0));
  union quic_event event = next_event(pair.client, QUIC_EVENT_NEW_TOKEN);
  FAILS(GET(pair.client, TOKEN, token), EINVAL);
  OK(GET(pair.client, TOKEN, &token));
  CHECK(memcmp(token, &event, 16) == 0);
}

CASE(alpn_is_checked_and_read_back) {
  int fd = new_socket();
  char text[300];
  memset(text, 'a', sizeof text);
  FAILS(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_ALPN, text, sizeof text), EINVAL);
  FAILS(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_ALPN, "", 0), EINVAL);
  FAILS(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_ALPN, "a,,b", 4), EINVAL);
  OK(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_ALPN, "smbd, h3", sizeof "smbd, h3"));
  socklen_t length = sizeof text;
  OK(getsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_ALPN, text, &length));
  CHECK(length == 7 && memcmp(text, "smbd,h3", 7) == 0);
  FAILS(setsockopt(listening("h3"), SOL_QUIC, QUIC_SOCKOPT_ALPN, "x", 1), EINVAL);
}

// Forwards a client's datagrams, and says whether the server's first was a Retry (RFC 9000 section 17.2.5).
static bool is_retried(int listener, const void *token, socklen_t length) {
  int relay = socket(AF_INET, SOCK_DGRAM, 0);
  struct sockaddr_in address = loopback(0), server = loopback(local_port(listener)), from;
  OK(bind(relay, (struct sockaddr *)&address, sizeof address));
  int client = connected_to(relay);
  if (length > 0) OK(setsockopt(client, SOL_QUIC, QUIC_SOCKOPT_TOKEN, token, length));
  pid_t child = fork();
  if (child == 0) exit(plain_client(client));
  for (uint8_t packet[2048];;) {
    ssize_t size =
        recvfrom(relay, packet, sizeof packet, 0, (struct sockaddr *)&from, &(socklen_t){sizeof from});
    if (from.sin_port != server.sin_port) {
      EQUAL(sendto(relay, packet, size, 0, (struct sockaddr *)&server, sizeof server), size);
      continue;
    }
    kill(child, SIGKILL);
    return (packet[0] & 0xb0) == 0xb0;
  }
}

CASE(a_listener_that_validates_addresses_retries_clients_without_a_token) {
  pair_t pair = prepare();
  OK(SET(pair.listener, CONFIG, quic_config, .validate_peer_address = 1));
  ENABLE(pair.client, NEW_TOKEN);
  handshake(&pair);
  next_event(pair.client, QUIC_EVENT_NEW_TOKEN);
  char token[512];
  socklen_t length = sizeof token;
  OK(getsockopt(pair.client, SOL_QUIC, QUIC_SOCKOPT_TOKEN, token, &length));
  CHECK(is_retried(pair.listener, NULL, 0));
  CHECK(!is_retried(pair.listener, token, length));
  CHECK(!is_retried(listening("test"), NULL, 0));
  SHOWS("QUIC_SOCKOPT_TOKEN QUIC_EVENT_NEW_TOKEN");
  SHOWS_ON("listener", "validate_peer_address");
}

// Mostly zeros and small numbers, which get further than noise. FUZZ_SEED gives other values.
CASE(random_options_in_every_state_get_an_errno) {
  unsigned seed = atoi(getenv("FUZZ_SEED") ?: "1");
  const int private[] = {QUIC_SOCKOPT_EARLY_DATA, OPTION_HANDSHAKE_START, OPTION_FIRST_USE,
                         OPTION_SEND_ALERT};
  for (int round = 0; round < 4; round++) {
    pair_t pair = established();
    int fds[] = {new_socket(), pair.listener, pair.client, pair.server, connected_to(pair.listener)};
    for (int i = 0; i < 400; i++) {
      uint8_t value[80] = {0};
      for (int n = rand_r(&seed) % 4; n > 0; n--) {
        value[rand_r(&seed) % (n * 20)] = rand_r(&seed) % 2 ? rand_r(&seed) % 5 : rand_r(&seed);
      }
      int fd = fds[rand_r(&seed) % 5], name = rand_r(&seed) % 19;
      if (name > QUIC_SOCKOPT_TRANSPORT_PARAM_EXT)
        name = private[name - QUIC_SOCKOPT_TRANSPORT_PARAM_EXT - 1];
      socklen_t length = rand_r(&seed) % sizeof value;
      // No stray address, and no waiting for a stream.
      if (name == QUIC_SOCKOPT_CONNECTION_MIGRATION) length %= sizeof(struct sockaddr_in);
      if (name == QUIC_SOCKOPT_STREAM_OPEN) value[10] |= MSG_QUIC_STREAM_DONTWAIT >> 16, length |= 16;
      if (length > sizeof value) length = sizeof value;
      int result = rand_r(&seed) % 2 ? setsockopt(fd, SOL_QUIC, name, value, length)
                                     : getsockopt(fd, SOL_QUIC, name, value, &length);
      CHECK(result == 0 || (errno != EIO && errno != ENETDOWN));
    }
  }
  pair_t pair = established();
  round_trip(&pair);
}
