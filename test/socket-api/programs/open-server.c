// For a server with little memory, which admits anyone.
#include <sys/ioctl.h>

#include "wire.h"

static char block[65536];

static pair_t roomy_pair(void) {
  pair_t pair = prepare();
  OK(SET(pair.client, TRANSPORT_PARAM, quic_transport_param, .max_data = 64 << 20,
         .max_stream_data_uni = 64 << 20));
  handshake(&pair);
  return pair;
}

CASE(a_connection_that_holds_too_much_is_ended_and_no_other) {
  pair_t modest = established(), greedy = roomy_pair();
  for (uint32_t flags = NEW | UNI; send(greedy.server, block, sizeof block, flags | MSG_NOSIGNAL) > 0;
       flags = 0) {
    int queued;
    OK(ioctl(greedy.client, FIONREAD, &queued));
    if (queued > 2 << 20) break;
  }
  CHECK(ready(greedy.client, POLLRDHUP, PATIENCE_MS / 2));
  FAILS(recv(greedy.client, block, 1, 0), ECONNRESET);
  round_trip(&modest);
}

static void requiring(int fd) { OK(SET(fd, CONFIG, quic_config, .certificate_request = 2)); }

static int without_certificate(int fd) {
  gnutls_certificate_credentials_t none;
  gnutls_session_t session;
  OK(gnutls_certificate_allocate_credentials(&none));
  OK(gnutls_init(&session, GNUTLS_CLIENT));
  OK(gnutls_priority_set_direct(session, QUIC_PRIORITY, NULL));
  OK(gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, none));
  OK(quic_session_set_alpn(session, "test", 4));
  gnutls_transport_set_int(session, fd);
  return quic_handshake(session);
}

EFFECT_IN(LISTENER, ACCEPTED, a_program_can_require_a_certificate_where_the_server_does_not,
          "certificate_request") {
  for (int required = 0; required < 2; required++) {
    trial_t *trial = new_trial(role, required ? requiring : NULL);
    trial->client_handshake = without_certificate;
    try_trial(trial);
    EQUAL(trial->results[1], required ? -EACCES : 0);
  }
}
