// quic_handshake: GnuTLS in the program, over the raw handshake interface.
#include <errno.h>
#include <linux/tls.h>
#include <netinet/quic.h>
#include <poll.h>
#include <stdbool.h>
#include <string.h>

#include "ancillary.h"
#include "private.h"

enum { EXTENSION_TRANSPORT_PARAMETERS = 57, MAX_ALPNS = 64 };

// GnuTLS gives its callbacks no pointer of ours. They all run inside quic_handshake, on its thread.
static _Thread_local struct {
  int fd;
  int error;  // The errno behind a callback's failure.
  bool has_peer_parameters;
} current;

static const gnutls_record_encryption_level_t tls_levels[QUIC_CRYPTO_MAX] = {
    [QUIC_CRYPTO_APP] = GNUTLS_ENCRYPTION_LEVEL_APPLICATION,
    [QUIC_CRYPTO_INITIAL] = GNUTLS_ENCRYPTION_LEVEL_INITIAL,
    [QUIC_CRYPTO_HANDSHAKE] = GNUTLS_ENCRYPTION_LEVEL_HANDSHAKE,
    [QUIC_CRYPTO_EARLY] = GNUTLS_ENCRYPTION_LEVEL_EARLY,
};

static uint8_t quic_level(gnutls_record_encryption_level_t level) {
  uint8_t found = 0;
  while (found < QUIC_CRYPTO_MAX && tls_levels[found] != level) found++;
  return found;
}

static uint32_t cipher_type(gnutls_cipher_algorithm_t cipher) {
  if (cipher == GNUTLS_CIPHER_AES_128_GCM) return TLS_CIPHER_AES_GCM_128;
  if (cipher == GNUTLS_CIPHER_AES_256_GCM) return TLS_CIPHER_AES_GCM_256;
  return cipher == GNUTLS_CIPHER_CHACHA20_POLY1305 ? TLS_CIPHER_CHACHA20_POLY1305 : 0;
}

// Turns a socket call's result into a callback's.
static int checked(ssize_t result) {
  if (result >= 0) return 0;
  current.error = errno;
  return GNUTLS_E_PUSH_ERROR;
}

static int set_option(int name, const void *value, size_t size) {
  return checked(setsockopt(current.fd, SOL_QUIC, name, value, size));
}

static int on_secrets(gnutls_session_t session, gnutls_record_encryption_level_t level, const void *reading,
                      const void *writing, size_t size) {
  bool early = level == GNUTLS_ENCRYPTION_LEVEL_EARLY;
  struct quic_crypto_secret secret = {
      .level = quic_level(level),
      .type = cipher_type(early ? gnutls_early_cipher_get(session) : gnutls_cipher_get(session)),
  };
  int result = size > sizeof secret.secret ? GNUTLS_E_INTERNAL_ERROR : 0;
  for (int send = 1; send >= 0 && result == 0; send--) {
    const void *bytes = send ? writing : reading;
    if (!bytes) continue;
    secret.send = send;
    memcpy(secret.secret, bytes, size);
    result = set_option(QUIC_SOCKOPT_CRYPTO_SECRET, &secret, sizeof secret);
  }
  explicit_bzero(&secret, sizeof secret);
  return result;
}

static int on_message(gnutls_session_t session, gnutls_record_encryption_level_t level,
                      gnutls_handshake_description_t type, const void *data, size_t size) {
  if (type == GNUTLS_HANDSHAKE_CHANGE_CIPHER_SPEC) return 0;  // QUIC has none (RFC 9001 section 8.4).
  struct quic_handshake_info info = {quic_level(level)};
  int fd = gnutls_transport_get_int(session);
  return checked(send_with_info(fd, data, size, QUIC_HANDSHAKE_INFO, &info, sizeof info, MSG_NOSIGNAL));
}

static int take_parameters(gnutls_session_t session, const unsigned char *data, size_t size) {
  (void)session;
  current.has_peer_parameters = true;
  return set_option(QUIC_SOCKOPT_TRANSPORT_PARAM_EXT, data, size);
}

static int give_parameters(gnutls_session_t session, gnutls_buffer_t into) {
  (void)session;
  char bytes[1024];
  socklen_t size = sizeof bytes;
  int result = checked(getsockopt(current.fd, SOL_QUIC, QUIC_SOCKOPT_TRANSPORT_PARAM_EXT, bytes, &size));
  return result ? result : gnutls_buffer_append_data(into, bytes, size);
}

// The listener keeps the record of 0-RTT flights, so that it holds across a server's processes.
static int on_early_flight(void *unused, time_t expiry, const gnutls_datum_t *key,
                           const gnutls_datum_t *data) {
  (void)unused, (void)expiry, (void)data;
  return setsockopt(current.fd, SOL_QUIC, OPTION_FIRST_USE, key->data, key->size) ? GNUTLS_E_DB_ENTRY_EXISTS
                                                                                  : 0;
}

// Made at load time: GnuTLS refuses 0-RTT for tickets older than this, which a forked worker's would be.
static gnutls_anti_replay_t anti_replay;
__attribute__((constructor)) static void start_anti_replay(void) {
  if (gnutls_anti_replay_init(&anti_replay) == 0) {
    gnutls_anti_replay_set_add_function(anti_replay, on_early_flight);
  }
}

static int prepare(gnutls_session_t session, bool is_server) {
  gnutls_handshake_set_secret_function(session, on_secrets);
  gnutls_handshake_set_read_function(session, on_message);
  gnutls_handshake_set_timeout(session, 0);  // The connection has its own.
  if (is_server && anti_replay) {
    gnutls_anti_replay_enable(session, anti_replay);
    gnutls_record_set_max_early_data_size(session, UINT32_MAX);  // RFC 9001 section 4.6.1.
  }
  return gnutls_session_ext_register(session, "quic_transport_parameters", EXTENSION_TRANSPORT_PARAMETERS,
                                     GNUTLS_EXT_TLS, take_parameters, give_parameters, NULL, NULL, NULL,
                                     GNUTLS_EXT_FLAG_TLS | GNUTLS_EXT_FLAG_CLIENT_HELLO | GNUTLS_EXT_FLAG_EE);
}

// Waits for handshake bytes, and gives them to GnuTLS.
static int feed(gnutls_session_t session) {
  for (;;) {
    char bytes[8192];
    struct quic_handshake_info info = {QUIC_CRYPTO_MAX};
    int flags = MSG_DONTWAIT;
    ssize_t size =
        receive_with_info(current.fd, bytes, sizeof bytes, QUIC_HANDSHAKE_INFO, &info, sizeof info, &flags);
    if (size >= 0 && info.crypto_level >= QUIC_CRYPTO_MAX)
      continue;  // The event of a close; its error is next.
    if (size >= 0) return gnutls_handshake_write(session, tls_levels[info.crypto_level], bytes, size);
    if (errno != EAGAIN && errno != EINTR) return checked(size);
    poll(&(struct pollfd){.fd = current.fd, .events = POLLIN}, 1, -1);
  }
}

static int exchange(gnutls_session_t session, bool is_server) {
  int result = is_server ? feed(session) : 0;
  while (!gnutls_error_is_fatal(result) && (result = gnutls_handshake(session)) < 0) {
    if (!gnutls_error_is_fatal(result)) result = feed(session);
  }
  if (result < 0) return result;
  if (!current.has_peer_parameters) return GNUTLS_E_MISSING_EXTENSION;
  // Programs for the kernel module turn GnuTLS's own tickets off and expect one from here. For a session
  // that has no ticket key this fails, harmlessly.
  if (is_server) gnutls_session_ticket_send(session, 1, 0);
  return 0;
}

QUIC_PUBLIC int quic_handshake(gnutls_session_t session) {
  current.fd = gnutls_transport_get_int(session);
  current.error = 0;
  current.has_peer_parameters = false;
  int is_server = 0;
  int result =
      checked(getsockopt(current.fd, SOL_QUIC, OPTION_IS_SERVER, &is_server, &(socklen_t){sizeof(int)}));
  if (result == 0) result = prepare(session, is_server);
  if (result == 0) result = exchange(session, is_server);
  if (result == 0) return 0;
  uint8_t alert = gnutls_error_to_alert(result, NULL);
  setsockopt(current.fd, SOL_QUIC, OPTION_SEND_ALERT, &alert, sizeof alert);
  quicify_log(LOG_ERR, "the handshake failed: %s",
              current.error ? strerror(current.error) : gnutls_strerror(result));
  return current.error ? -current.error : result;
}

QUIC_PUBLIC int quic_session_get_data(gnutls_session_t session, void *data, size_t *size) {
  char ticket[16384];
  socklen_t length = sizeof ticket;
  if (getsockopt(gnutls_transport_get_int(session), SOL_QUIC, QUIC_SOCKOPT_SESSION_TICKET, ticket, &length)) {
    return -errno;
  }
  if (length == 0) {
    *size = 0;
    return 0;
  }
  int result = gnutls_handshake_write(session, GNUTLS_ENCRYPTION_LEVEL_APPLICATION, ticket, length);
  return gnutls_error_is_fatal(result) ? result : gnutls_session_get_data(session, data, size);
}

QUIC_PUBLIC int quic_session_set_data(gnutls_session_t session, const void *data, size_t size) {
  return gnutls_session_set_data(session, data, size);
}

QUIC_PUBLIC int quic_session_get_alpn(gnutls_session_t session, void *data, size_t *size) {
  gnutls_datum_t name;
  int result = gnutls_alpn_get_selected_protocol(session, &name);
  if (result < 0) return result;
  if (name.size > *size) return -EINVAL;
  memcpy(data, name.data, name.size);
  *size = name.size;
  return 0;
}

QUIC_PUBLIC int quic_session_set_alpn(gnutls_session_t session, const void *data, size_t size) {
  gnutls_datum_t names[MAX_ALPNS];
  unsigned count = 0;
  const char *next = data;
  const char *end = next + strnlen(data, size);
  while (next <= end) {
    while (next < end && *next == ' ') next++;
    const char *comma = memchr(next, ',', end - next);
    size_t length = (comma ? comma : end) - next;
    if (length == 0 || count == MAX_ALPNS) return -EINVAL;
    names[count++] = (gnutls_datum_t){(unsigned char *)next, length};
    next += length + 1;
  }
  return gnutls_alpn_set_protocols(session, names, count, GNUTLS_ALPN_MANDATORY);
}
