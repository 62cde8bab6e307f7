// One BoringSSL handshake on P-521, as QUIC would carry it. Each line in and out is a level and the bytes in
// hex. Usage: boringssl-peer client|server CERT KEY brotli|zlib
#include <brotli/decode.h>
#include <brotli/encode.h>
#include <openssl/bytestring.h>
#include <openssl/err.h>
#include <openssl/pool.h>
#include <openssl/ssl.h>
#include <stdio.h>
#include <string.h>
#include <zlib.h>

static int brotli;
static uint8_t scratch[1 << 16];

static int shrink(SSL *ssl, CBB *out, const uint8_t *bytes, size_t length) {
  size_t size = sizeof scratch;
  int done = brotli ? BrotliEncoderCompress(11, 22, BROTLI_MODE_GENERIC, length, bytes, &size, scratch)
                    : compress(scratch, &size, bytes, length) == Z_OK;
  return done && CBB_add_bytes(out, scratch, size);
}

static int expand(SSL *ssl, CRYPTO_BUFFER **out, size_t stated, const uint8_t *bytes, size_t length) {
  size_t size = sizeof scratch;
  int done = brotli ? BrotliDecoderDecompress(length, bytes, &size, scratch) == BROTLI_DECODER_RESULT_SUCCESS
                    : uncompress(scratch, &size, bytes, length) == Z_OK;
  return done && size == stated && (*out = CRYPTO_BUFFER_new(scratch, size, NULL));
}

static int on_secret(SSL *ssl, enum ssl_encryption_level_t level, const SSL_CIPHER *cipher,
                     const uint8_t *secret, size_t length) {
  return 1;
}

static int on_bytes(SSL *ssl, enum ssl_encryption_level_t level, const uint8_t *bytes, size_t length) {
  printf("%d ", level);
  for (size_t i = 0; i < length; i++) printf("%02x", bytes[i]);
  return puts("") >= 0;
}

static int on_flush(SSL *ssl) { return fflush(stdout) == 0; }

static int on_alert(SSL *ssl, enum ssl_encryption_level_t level, uint8_t alert) { return 1; }

static int choose_alpn(SSL *ssl, const uint8_t **name, uint8_t *length, const uint8_t *offer, unsigned size,
                       void *unused) {
  *name = offer + 1;
  *length = offer[0];
  return SSL_TLSEXT_ERR_OK;
}

int main(int count, char **arguments) {
  static const SSL_QUIC_METHOD quic = {on_secret, on_secret, on_bytes, on_flush, on_alert};
  if (count != 5) return 2;
  brotli = !strcmp(arguments[4], "brotli");
  SSL_CTX *context = SSL_CTX_new(TLS_method());
  SSL_CTX_set_quic_method(context, &quic);
  SSL_CTX_set1_curves_list(context, "P-521");
  SSL_CTX_add_cert_compression_alg(context, brotli ? 2 : 1, shrink, expand);
  SSL_CTX_use_certificate_chain_file(context, arguments[2]);
  SSL_CTX_use_PrivateKey_file(context, arguments[3], SSL_FILETYPE_PEM);
  SSL_CTX_set_alpn_protos(context, (const uint8_t *)"\4test", 5);
  SSL_CTX_set_alpn_select_cb(context, choose_alpn, NULL);
  SSL *ssl = SSL_new(context);
  SSL_set_quic_use_legacy_codepoint(ssl, 0);
  SSL_set_quic_transport_params(ssl, (const uint8_t *)"none", 4);
  (strcmp(arguments[1], "server") ? SSL_set_connect_state : SSL_set_accept_state)(ssl);

  static char text[2 * sizeof scratch + 1];
  for (int result, level; (result = SSL_do_handshake(ssl)) != 1;) {
    if (SSL_get_error(ssl, result) != SSL_ERROR_WANT_READ || scanf("%d %131072s", &level, text) != 2) {
      ERR_print_errors_fp(stderr);
      return 1;
    }
    size_t length = strlen(text) / 2;
    for (size_t i = 0; i < length; i++) sscanf(text + 2 * i, "%2hhx", scratch + i);
    SSL_provide_quic_data(ssl, level, scratch, length);
  }
  return 0;
}
