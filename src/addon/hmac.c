// HMAC on a context that is reused. A handshake needs dozens, and node:crypto builds a stream for each.
#include <openssl/core_names.h>
#include <openssl/evp.h>

#include "addon.h"

enum { SHA256_LENGTH = 32, SHA384_LENGTH = 48 };

static EVP_MAC_CTX *create_context(char *digest) {
  EVP_MAC *mac = EVP_MAC_fetch(NULL, OSSL_MAC_NAME_HMAC, NULL);
  EVP_MAC_CTX *context = mac ? EVP_MAC_CTX_new(mac) : NULL;
  EVP_MAC_free(mac);
  OSSL_PARAM choice[] = {OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, digest, 0), OSSL_PARAM_END};
  if (context && EVP_MAC_CTX_set_params(context, choice)) return context;
  EVP_MAC_CTX_free(context);
  return NULL;
}

// (key, data, output), whose length chooses between SHA-256 and SHA-384
EXPORT(hmac) {
  static _Thread_local EVP_MAC_CTX *contexts[2];
  bytes_t key = bytes_argument(call, 0), data = bytes_argument(call, 1), output = bytes_argument(call, 2);
  bool wide = output.length == SHA384_LENGTH;
  if (!require(call, wide || output.length == SHA256_LENGTH, "no hash has that length")) return NULL;

  if (!contexts[wide]) contexts[wide] = create_context(wide ? "SHA384" : "SHA256");
  EVP_MAC_CTX *context = contexts[wide];
  // An empty array may have no address, and without one OpenSSL would keep the previous key.
  const uint8_t *secret = key.length ? key.data : (const uint8_t *)"";
  size_t written;
  bool done = context && EVP_MAC_init(context, secret, key.length, NULL) &&
              EVP_MAC_update(context, data.data, data.length) &&
              EVP_MAC_final(context, output.data, &written, output.length);
  require(call, done, "OpenSSL could not compute an HMAC");
  return NULL;
}
