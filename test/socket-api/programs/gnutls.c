// The raw handshake interface, by itself and under quic_handshake. The key files are in the current folder.
#include <linux/tls.h>

#include "../../../libquic/private.h"
#include "support.h"

static const char *trusted = "ca.crt";
static char resumption[16384];
static size_t resumption_size;
static gnutls_session_t client_session;
static int (*shake)(gnutls_session_t) = quic_handshake;

static gnutls_session_t new_session(int fd, unsigned role, gnutls_certificate_credentials_t credentials) {
  gnutls_session_t session;
  OK(gnutls_init(&session, role | GNUTLS_ENABLE_EARLY_DATA | GNUTLS_NO_END_OF_EARLY_DATA));
  OK(gnutls_priority_set_direct(session, QUIC_PRIORITY, NULL));
  OK(gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, credentials));
  OK(quic_session_set_alpn(session, "spare, test", 11));
  gnutls_transport_set_int(session, fd);
  return session;
}

static gnutls_certificate_credentials_t issued(void) {
  gnutls_certificate_credentials_t credentials;
  OK(gnutls_certificate_allocate_credentials(&credentials));
  OK(gnutls_certificate_set_x509_key_file(credentials, "issued.crt", "issued.key", GNUTLS_X509_FMT_PEM));
  return credentials;
}

static int own_client(int fd) {
  gnutls_certificate_credentials_t credentials = issued();
  CHECK(gnutls_certificate_set_x509_trust_file(credentials, trusted, GNUTLS_X509_FMT_PEM) > 0);
  client_session = new_session(fd, GNUTLS_CLIENT, credentials);
  gnutls_session_set_verify_cert(client_session, "server.test", 0);
  if (resumption_size) OK(quic_session_set_data(client_session, resumption, resumption_size));
  return shake(client_session);
}

static int own_server(int fd) {
  gnutls_session_t session = new_session(fd, GNUTLS_SERVER | GNUTLS_NO_AUTO_SEND_TICKET, issued());
  unsigned char key[64];
  OK(GET(fd, SESSION_TICKET, &key));
  OK(gnutls_session_ticket_enable_server(session, &(gnutls_datum_t){key, sizeof key}));
  return shake(session);
}

static int our_client(int fd) { return quic_client_handshake(fd, NULL, "server.test", "test"); }
static int our_server(int fd) { return quic_server_handshake(fd, "issued.key", "issued.crt", NULL); }

CASE(gnutls_meets_our_tls_in_both_roles) {
  pair_t pair = prepare();
  handshake_with(&pair, own_client, our_server);
  round_trip(&pair);
  char name[8];
  size_t size = sizeof name;
  OK(quic_session_get_alpn(client_session, name, &size));
  CHECK(size == 4 && memcmp(name, "test", 4) == 0);
  pair = prepare();
  handshake_with(&pair, our_client, own_server);
  round_trip(&pair);
  SOON(setsockopt(pair.server, SOL_QUIC, QUIC_SOCKOPT_KEY_UPDATE, NULL, 0));
  round_trip(&pair);
  SHOWS("QUIC_SOCKOPT_CRYPTO_SECRET QUIC_SOCKOPT_TRANSPORT_PARAM_EXT");
}

static int keep_session(gnutls_session_t session) {
  client_session = session;
  return 0;
}

typedef struct {
  gnutls_session_t session;
  struct quic_handshake_step *step;
} stepper_t;

static stepper_t begin_steps(handshake_t *side, int fd) {
  shake = keep_session;
  OK(side(fd));
  stepper_t stepper = {client_session, NULL};
  OK(quic_handshake_init(stepper.session, &stepper.step));
  return stepper;
}

// Makes the call if it does not block. Sends go in two parts.
static void try_step(stepper_t *stepper) {
  struct quic_handshake_step *step = stepper->step;
  if (!step) return;
  int fd = gnutls_transport_get_int(stepper->session);
  if (step->op == QUIC_HANDSHAKE_STEP_OP_SENDMSG) {
    struct msghdr message = *step->s_sendmsg.msg;
    struct iovec part = *message.msg_iov;
    if (part.iov_len > 100) part.iov_len -= 100;
    message.msg_iov = &part;
    CHECK((step->s_sendmsg.retval = sendmsg(fd, &message, step->s_sendmsg.flags)) > 0);
  } else if ((step->s_recvmsg.retval = recvmsg(fd, step->s_recvmsg.msg, step->s_recvmsg.flags)) < 0) {
    EQUAL(errno, EAGAIN);
    ready(fd, POLLIN, 5);
    return;
  }
  OK(quic_handshake_step(stepper->session, &stepper->step));
}

CASE(one_thread_does_both_handshakes_in_steps) {
  pair_t pair = prepare();
  stepper_t client = begin_steps(own_client, pair.client);
  EQUAL(client.step->op, QUIC_HANDSHAKE_STEP_OP_SENDMSG);
  EQUAL(quic_handshake_init(client.session, &(struct quic_handshake_step *){NULL}), -EINVAL);
  EQUAL(quic_handshake_step(client.session, &(struct quic_handshake_step *){NULL}), -EINVAL);
  while (!ready(pair.listener, POLLIN, 0)) try_step(&client);
  pair.server = accept(pair.listener, NULL, NULL);
  stepper_t server = begin_steps(own_server, pair.server);
  EQUAL(server.step->op, QUIC_HANDSHAKE_STEP_OP_RECVMSG);
  while (client.step || server.step) try_step(&client), try_step(&server);
  quic_handshake_deinit(client.session);
  quic_handshake_deinit(server.session);
  round_trip(&pair);

  quic_set_log_level(0);
  client = begin_steps(own_client, connected_to(pair.listener));
  client.step->s_sendmsg.retval = -ENOBUFS;
  EQUAL(quic_handshake_step(client.session, &client.step), -ENOBUFS);
  CHECK(client.step == NULL);
  quic_handshake_deinit(client.session);
}

CASE(trust_is_the_programs_own) {
  trusted = "stranger.crt";
  pair_t pair = prepare();
  int results[2];
  quic_set_log_level(0);
  try_handshakes(&pair, own_client, own_server, results);
  EQUAL(results[0], GNUTLS_E_CERTIFICATE_VERIFICATION_ERROR);
  EQUAL(results[1], -EACCES);
}

CASE(a_session_resumes_with_0rtt) {
  pair_t pair = prepare();
  ENABLE(pair.client, NEW_SESSION_TICKET);
  handshake_with(&pair, own_client, own_server);
  next_event(pair.client, QUIC_EVENT_NEW_SESSION_TICKET);
  resumption_size = sizeof resumption;
  OK(quic_session_get_data(client_session, resumption, &resumption_size));
  struct quic_transport_param remembered = {.remote = 1};
  OK(GET(pair.client, TRANSPORT_PARAM, &remembered));

  // Another listener has another key, so there the data has to be sent again.
  int listeners[] = {pair.listener, listening("test")};
  for (int i = 0; i < 2; i++) {
    pair = (pair_t){listeners[i], connected_to(listeners[i]), -1};
    OK(setsockopt(pair.client, SOL_QUIC, QUIC_SOCKOPT_TRANSPORT_PARAM, &remembered, sizeof remembered));
    SEND(pair.client, "early", 2, NEW | FIN);
    handshake_with(&pair, own_client, own_server);
    EXPECT(pair.server, "early", 2, FIN);
    int accepted;
    OK(GET(pair.server, EARLY_DATA, &accepted));
    EQUAL(accepted, i == 0);
  }
}

CASE(a_listener_remembers_0rtt_flights_for_all_its_connections) {
  pair_t first = established(), second = {first.listener, connected_to(first.listener), -1};
  handshake(&second);
  OK(setsockopt(first.server, SOL_QUIC, OPTION_FIRST_USE, "flight", 6));
  FAILS(setsockopt(second.server, SOL_QUIC, OPTION_FIRST_USE, "flight", 6), EEXIST);
  OK(setsockopt(second.server, SOL_QUIC, OPTION_FIRST_USE, "another", 7));
}

CASE(raw_calls_out_of_turn_fail) {
  pair_t pair = prepare();
  int fd = pair.client;
  const uint32_t aes = TLS_CIPHER_AES_GCM_128;
  FAILS(SET(pair.listener, CRYPTO_SECRET, quic_crypto_secret, .level = QUIC_CRYPTO_HANDSHAKE, .type = aes),
        EINVAL);
  FAILS(SET(fd, CRYPTO_SECRET, quic_crypto_secret, .level = QUIC_CRYPTO_INITIAL, .type = aes), EINVAL);
  FAILS(SET(fd, CRYPTO_SECRET, quic_crypto_secret, .level = QUIC_CRYPTO_MAX, .type = aes), EINVAL);
  FAILS(SET(fd, CRYPTO_SECRET, quic_crypto_secret, .level = QUIC_CRYPTO_HANDSHAKE, .type = 1), EINVAL);
  FAILS(SET(fd, CRYPTO_SECRET, quic_crypto_secret, .level = QUIC_CRYPTO_APP, .type = aes), EINVAL);
  char bytes[4096];
  FAILS(GET(fd, TRANSPORT_PARAM_EXT, bytes), EINVAL);
  OK(GET(fd, TRANSPORT_PARAM_EXT, &bytes));
  FAILS(setsockopt(fd, SOL_QUIC, QUIC_SOCKOPT_TRANSPORT_PARAM_EXT, "\x01\x09", 2), EINVAL);
  FAILS(recv(fd, bytes, 1, 0), EPROTO);

  pair.client = connected_to(pair.listener);
  if (fork() == 0) {
    quic_set_log_level(0);
    exit(plain_client(pair.client));
  }
  fd = accept(pair.listener, NULL, NULL);
  FAILS(recv(fd, bytes, sizeof bytes, 0), EINVAL);
  FAILS(GET(fd, TRANSPORT_PARAM_EXT, &bytes), EINVAL);
  union {
    struct cmsghdr header;
    unsigned char room[CMSG_SPACE(sizeof(struct quic_handshake_info))];
  } control;
  struct msghdr message = {.msg_iov = &(struct iovec){bytes, 4},
                           .msg_iovlen = 1,
                           .msg_control = &control,
                           .msg_controllen = sizeof control};
  EQUAL(recvmsg(fd, &message, 0), 4);
  EQUAL(bytes[0], GNUTLS_HANDSHAKE_CLIENT_HELLO);
  EQUAL(control.header.cmsg_type, QUIC_HANDSHAKE_INFO);
  EQUAL(control.room[CMSG_LEN(0)], QUIC_CRYPTO_INITIAL);
  control.room[CMSG_LEN(0)] = QUIC_CRYPTO_HANDSHAKE;
  FAILS(sendmsg(fd, &message, 0), EINVAL);
  close(fd);
  wait(NULL);
}
