// Handshakes that the quicify server carries out. The program reads the key files, with its own rights.
#include <errno.h>
#include <fcntl.h>
#include <netinet/quic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "private.h"

static int too_large(const char *what) {
  quicify_log(LOG_ERR, "%s does not fit: keys, certificates and names may take %zu bytes together", what,
              sizeof((struct handshake_request *)0)->bytes);
  return -EFBIG;
}

// These two return the length that they put in `into`, or a negative errno.
static ssize_t copy_text(const char *text, char *into, size_t room) {
  size_t length = strlen(text);
  if (length > room) return too_large("a name");
  memcpy(into, text, length);
  return length;
}

static ssize_t copy_file(const char *path, char *into, size_t room) {
  int fd = open(path, O_RDONLY | O_CLOEXEC);
  size_t length = 0;
  ssize_t count = -1;
  while (fd >= 0 && (count = TEMP_FAILURE_RETRY(read(fd, into + length, room - length))) > 0) length += count;
  int error = errno;
  if (fd >= 0) close(fd);
  if (count < 0) {
    quicify_log(LOG_ERR, "cannot read %s: %s", path, strerror(error));
    return -error;
  }
  if (length == room) return too_large(path);
  if (length > 0) return length;
  quicify_log(LOG_ERR, "%s is empty", path);
  return -EINVAL;
}

static int call_failed(void) {
  int error = errno;
  quicify_log(LOG_ERR, "the handshake failed: %s", strerror(error));
  return -error;
}

static int start(int fd, struct handshake_request *request, const char *fields[FIELD_COUNT]) {
  size_t used = 0;
  for (int i = 0; i < FIELD_COUNT; i++) {
    if (!fields[i]) continue;
    ssize_t length = (i < FIELD_KEY ? copy_text : copy_file)(fields[i], request->bytes + used,
                                                             sizeof request->bytes - used);
    if (length < 0) return length;
    request->lengths[i] = length;
    used += length;
  }
  socklen_t size = offsetof(struct handshake_request, bytes) + used;
  return setsockopt(fd, SOL_QUIC, OPTION_HANDSHAKE_START, request, size) ? call_failed() : 0;
}

static int finish(int fd) {
  struct handshake_result result = {0};
  socklen_t size = sizeof result - 1;
  if (TEMP_FAILURE_RETRY(getsockopt(fd, SOL_QUIC, OPTION_HANDSHAKE_RESULT, &result, &size))) {
    return call_failed();
  }
  if (result.error) {
    quicify_log(LOG_ERR, "the handshake failed: %s", result.cause);
  } else {
    quicify_log(LOG_DEBUG, "the handshake is complete");
  }
  return -result.error;
}

static int handshake(int fd, unsigned is_server, const char *fields[FIELD_COUNT]) {
  struct handshake_request *request = calloc(1, sizeof *request);
  if (!request) return -ENOMEM;
  request->is_server = is_server;
  int result = start(fd, request, fields);
  explicit_bzero(request, sizeof *request);
  free(request);
  if (result == 0) result = finish(fd);
  if (result < 0) errno = -result;
  return result;
}

QUIC_PUBLIC int quic_client_handshake(int sockfd, const char *psk_file, const char *hostname,
                                      const char *alpns) {
  const char *fields[FIELD_COUNT] = {
      [FIELD_ALPNS] = alpns, [FIELD_HOSTNAME] = hostname, [FIELD_PSKS] = psk_file};
  return handshake(sockfd, 0, fields);
}

QUIC_PUBLIC int quic_server_handshake(int sockfd, const char *key_file, const char *cert_file,
                                      const char *alpns) {
  const char *fields[FIELD_COUNT] = {[FIELD_ALPNS] = alpns, [FIELD_CERTIFICATE] = cert_file};
  fields[cert_file ? FIELD_KEY : FIELD_PSKS] = key_file;
  return handshake(sockfd, 1, fields);
}
