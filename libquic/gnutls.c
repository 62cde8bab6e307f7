// quic_handshake and its steps: GnuTLS in the program, over the raw handshake interface.
#include <errno.h>
#include <linux/tls.h>
#include <netinet/quic.h>
#include <poll.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "ancillary.h"
#include "private.h"

enum { EXTENSION_TRANSPORT_PARAMETERS = 57, MAX_ALPNS = 64 };

// What GnuTLS has produced and the socket has yet to get. Secrets keep their place among the messages, so
// that no packet leaves ahead of the message that lets the peer read it.
typedef struct output {
  struct output *next;
  bool is_secret, is_optional;
  uint8_t level;
  size_t size, sent;
  char bytes[];
} output_t;

typedef struct handshake {
  struct handshake *next;
  gnutls_session_t session;
  int fd, is_server;
  int error;  // The errno behind a failure.
  bool has_peer_parameters, is_complete, is_over;
  output_t *output, **output_end;
  struct quic_handshake_step step;
  struct msghdr message;
  struct iovec part;
  ancillary_t control;
  char input[8192];
} handshake_t;

// A session's own pointers are the program's, so ours are on a list.
static handshake_t *handshakes;
static pthread_mutex_t handshakes_lock = PTHREAD_MUTEX_INITIALIZER;
// The callbacks run inside a step, on its thread.
static _Thread_local handshake_t *current;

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
  current->error = errno;
  return GNUTLS_E_PUSH_ERROR;
}

static int set_option(int name, const void *value, size_t size) {
  return checked(setsockopt(current->fd, SOL_QUIC, name, value, size));
}

static int add_output(bool is_secret, uint8_t level, const void *bytes, size_t size) {
  output_t *output = malloc(sizeof *output + size);
  if (!output) return GNUTLS_E_MEMORY_ERROR;
  *output =
      (output_t){.is_secret = is_secret, .is_optional = current->is_complete, .level = level, .size = size};
  memcpy(output->bytes, bytes, size);
  *current->output_end = output;
  current->output_end = &output->next;
  return 0;
}

static void drop_output(handshake_t *handshake) {
  output_t *output = handshake->output;
  if (!(handshake->output = output->next)) handshake->output_end = &handshake->output;
  explicit_bzero(output->bytes, output->size);
  free(output);
}

static int on_secrets(gnutls_session_t session, gnutls_record_encryption_level_t level, const void *reading,
                      const void *writing, size_t size) {
  bool early = level == GNUTLS_ENCRYPTION_LEVEL_EARLY;
  struct quic_crypto_secret secret = {
      .level = quic_level(level),
      .type = cipher_type(early ? gnutls_early_cipher_get(session) : gnutls_cipher_get(session)),
  };
  int result = !current || size > sizeof secret.secret ? GNUTLS_E_INTERNAL_ERROR : 0;
  for (int send = 1; send >= 0 && result == 0; send--) {
    const void *bytes = send ? writing : reading;
    if (!bytes) continue;
    secret.send = send;
    memcpy(secret.secret, bytes, size);
    result = add_output(true, secret.level, &secret, sizeof secret);
  }
  explicit_bzero(&secret, sizeof secret);
  return result;
}

static int on_message(gnutls_session_t session, gnutls_record_encryption_level_t level,
                      gnutls_handshake_description_t type, const void *data, size_t size) {
  if (type == GNUTLS_HANDSHAKE_CHANGE_CIPHER_SPEC) return 0;  // QUIC has none (RFC 9001 section 8.4).
  struct quic_handshake_info info = {quic_level(level)};
  if (current) return add_output(false, info.crypto_level, data, size);
  // A ticket that the program sends after the handshake.
  int fd = gnutls_transport_get_int(session);
  ssize_t sent = send_with_info(fd, data, size, QUIC_HANDSHAKE_INFO, &info, sizeof info, MSG_NOSIGNAL);
  return sent < 0 ? GNUTLS_E_PUSH_ERROR : 0;
}

static int take_parameters(gnutls_session_t session, const unsigned char *data, size_t size) {
  (void)session;
  if (!current) return GNUTLS_E_INVALID_REQUEST;
  current->has_peer_parameters = true;
  return set_option(QUIC_SOCKOPT_TRANSPORT_PARAM_EXT, data, size);
}

static int give_parameters(gnutls_session_t session, gnutls_buffer_t into) {
  (void)session;
  if (!current) return GNUTLS_E_INVALID_REQUEST;
  char bytes[1024];
  socklen_t size = sizeof bytes;
  int result = checked(getsockopt(current->fd, SOL_QUIC, QUIC_SOCKOPT_TRANSPORT_PARAM_EXT, bytes, &size));
  return result ? result : gnutls_buffer_append_data(into, bytes, size);
}

// The listener keeps the record of 0-RTT flights, so that it holds across a server's processes.
static int on_early_flight(void *unused, time_t expiry, const gnutls_datum_t *key,
                           const gnutls_datum_t *data) {
  (void)unused, (void)expiry, (void)data;
  return setsockopt(current->fd, SOL_QUIC, OPTION_FIRST_USE, key->data, key->size) ? GNUTLS_E_DB_ENTRY_EXISTS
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

// Lets GnuTLS get as far as it can.
static int advance(void) {
  int result = gnutls_handshake(current->session);
  if (result < 0) return gnutls_error_is_fatal(result) ? result : 0;
  if (!current->has_peer_parameters) return GNUTLS_E_MISSING_EXTENSION;
  current->is_complete = true;
  // Programs for the kernel module turn GnuTLS's own tickets off and expect one from here. For a session
  // that has no ticket key this fails, harmlessly.
  if (current->is_server) gnutls_session_ticket_send(current->session, 1, 0);
  return 0;
}

static int step_failed(ssize_t retval) {
  current->error = -retval;
  return GNUTLS_E_PUSH_ERROR;
}

static int after_sending(ssize_t retval) {
  output_t *output = current->output;
  if (retval < 0 && !output->is_optional) return step_failed(retval);
  if (retval < 0 || (output->sent += retval) >= output->size) drop_output(current);
  return 0;
}

static int after_receiving(ssize_t retval) {
  if (retval < 0) return step_failed(retval);
  if ((size_t)retval > sizeof current->input) return step_failed(-EINVAL);
  const struct cmsghdr *header = CMSG_FIRSTHDR(&current->message);
  uint8_t level = current->control.room[CMSG_LEN(0)];
  // Anything else is the event of a close, and its error is next.
  if (!header || header->cmsg_level != SOL_QUIC || header->cmsg_type != QUIC_HANDSHAKE_INFO ||
      level >= QUIC_CRYPTO_MAX)
    return 0;
  int result = gnutls_handshake_write(current->session, tls_levels[level], current->input, retval);
  return gnutls_error_is_fatal(result) ? result : advance();
}

static int choose_step(struct quic_handshake_step **step) {
  for (; current->output && current->output->is_secret; drop_output(current)) {
    int result = set_option(QUIC_SOCKOPT_CRYPTO_SECRET, current->output->bytes, current->output->size);
    if (result < 0) return result;
  }
  output_t *output = current->output;
  current->is_over = !output && current->is_complete;
  if (current->is_over) return 0;
  struct msghdr *message = &current->message;
  *message = (struct msghdr){.msg_iov = &current->part, .msg_iovlen = 1, .msg_control = &current->control};
  memset(&current->control, 0, sizeof current->control);
  if (output) {
    current->part = (struct iovec){output->bytes + output->sent, output->size - output->sent};
    current->control.header = (struct cmsghdr){
        .cmsg_len = CMSG_LEN(sizeof output->level), .cmsg_level = SOL_QUIC, .cmsg_type = QUIC_HANDSHAKE_INFO};
    current->control.room[CMSG_LEN(0)] = output->level;
    message->msg_controllen = CMSG_SPACE(sizeof output->level);
    current->step = (struct quic_handshake_step){QUIC_HANDSHAKE_STEP_OP_SENDMSG,
                                                 .s_sendmsg = {message, MSG_NOSIGNAL, -EINVAL}};
  } else {
    current->part = (struct iovec){current->input, sizeof current->input};
    message->msg_controllen = sizeof current->control;
    current->step = (struct quic_handshake_step){QUIC_HANDSHAKE_STEP_OP_RECVMSG,
                                                 .s_recvmsg = {message, MSG_DONTWAIT, -EINVAL}};
  }
  *step = &current->step;
  return 0;
}

// Ends a call, whose work so far had that result.
static int leave(int result, struct quic_handshake_step **step) {
  *step = NULL;
  if (result == 0) result = choose_step(step);
  handshake_t *handshake = current;
  current = NULL;
  if (result == 0) return 0;
  handshake->is_over = true;
  uint8_t alert = gnutls_error_to_alert(result, NULL);
  setsockopt(handshake->fd, SOL_QUIC, OPTION_SEND_ALERT, &alert, sizeof alert);
  quicify_log(LOG_ERR, "the handshake failed: %s",
              handshake->error ? strerror(handshake->error) : gnutls_strerror(result));
  return handshake->error ? -handshake->error : result;
}

static handshake_t *find(gnutls_session_t session, bool unlist) {
  pthread_mutex_lock(&handshakes_lock);
  handshake_t **link = &handshakes;
  while (*link && (*link)->session != session) link = &(*link)->next;
  handshake_t *found = *link;
  if (found && unlist) *link = found->next;
  pthread_mutex_unlock(&handshakes_lock);
  return found;
}

static void lock_handshakes(void) { pthread_mutex_lock(&handshakes_lock); }
static void unlock_handshakes(void) { pthread_mutex_unlock(&handshakes_lock); }
__attribute__((constructor)) static void watch_forks(void) {
  pthread_atfork(lock_handshakes, unlock_handshakes, unlock_handshakes);
}

QUIC_PUBLIC int quic_handshake_init(gnutls_session_t session, struct quic_handshake_step **pstep) {
  if (!session || !pstep || *pstep) return -EINVAL;
  if (find(session, false)) return -EINVAL;
  if (!(current = calloc(1, sizeof *current))) return -ENOMEM;
  current->session = session;
  current->fd = gnutls_transport_get_int(session);
  current->output_end = &current->output;
  lock_handshakes();
  current->next = handshakes;
  handshakes = current;
  unlock_handshakes();
  int result = checked(
      getsockopt(current->fd, SOL_QUIC, OPTION_IS_SERVER, &current->is_server, &(socklen_t){sizeof(int)}));
  if (result == 0) result = prepare(session, current->is_server);
  if (result == 0 && !current->is_server) result = advance();
  result = leave(result, pstep);
  if (result < 0) quic_handshake_deinit(session);
  return result;
}

QUIC_PUBLIC int quic_handshake_step(gnutls_session_t session, struct quic_handshake_step **pstep) {
  handshake_t *handshake = find(session, false);
  if (!handshake || handshake->is_over || !pstep || *pstep != &handshake->step) return -EINVAL;
  current = handshake;
  const struct quic_handshake_step *step = *pstep;
  return leave(
      handshake->output ? after_sending(step->s_sendmsg.retval) : after_receiving(step->s_recvmsg.retval),
      pstep);
}

QUIC_PUBLIC void quic_handshake_deinit(gnutls_session_t session) {
  handshake_t *handshake = find(session, true);
  while (handshake && handshake->output) drop_output(handshake);
  free(handshake);
}

static void carry_out(int fd, struct quic_handshake_step *step) {
  bool sends = step->op == QUIC_HANDSHAKE_STEP_OP_SENDMSG;
  for (;;) {
    ssize_t result = sends ? sendmsg(fd, step->s_sendmsg.msg, step->s_sendmsg.flags)
                           : recvmsg(fd, step->s_recvmsg.msg, step->s_recvmsg.flags);
    *(sends ? &step->s_sendmsg.retval : &step->s_recvmsg.retval) = result < 0 ? -errno : result;
    if (result >= 0 || (errno != EAGAIN && errno != EINTR)) return;
    poll(&(struct pollfd){.fd = fd, .events = sends ? POLLOUT : POLLIN}, 1, -1);
  }
}

static void abandon(void *session) { quic_handshake_deinit(session); }

static int take_steps(gnutls_session_t session, struct quic_handshake_step *step) {
  int result = 0;
  while (result == 0 && step) {
    carry_out(gnutls_transport_get_int(session), step);
    result = quic_handshake_step(session, &step);
  }
  return result;
}

QUIC_PUBLIC int quic_handshake(gnutls_session_t session) {
  struct quic_handshake_step *step = NULL;
  // A signal handler may have jumped out of a call for an earlier session at this address.
  quic_handshake_deinit(session);
  volatile int result = quic_handshake_init(session, &step);
  pthread_cleanup_push(abandon, session);
  if (result == 0) result = take_steps(session, step);
  pthread_cleanup_pop(true);
  return result;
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
