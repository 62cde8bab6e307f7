// Certificate path validation, by Node's own OpenSSL. node:crypto offers it only inside a TLS socket.
//
// A list of certificates arrives as one array: each in DER, behind a length of three bytes.
#include <openssl/err.h>
#include <openssl/x509v3.h>

#include "addon.h"

// This follows src/tls/verifiers.ts.
typedef enum { CLIENT, SERVER_BY_NAME, SERVER_BY_ADDRESS, SUBJECT_COUNT } subject_t;

enum { LENGTH_WIDTH = 3, MAX_NAME_SIZE = 256 };
// 112 bits: no RSA below 2048 bits, and no SHA-1 or MD5 signature.
enum { SECURITY_LEVEL = 2 };

static const napi_type_tag STORE_TAG = {0x7175696369667921, 0x7830353039737472};

// NULL unless the list is well formed and holds at least one certificate.
static STACK_OF(X509) * read_certificates(bytes_t list) {
  STACK_OF(X509) *certificates = sk_X509_new_null();
  while (certificates && list.length > LENGTH_WIDTH) {
    size_t length = list.data[0] << 16 | list.data[1] << 8 | list.data[2];
    if (length > list.length - LENGTH_WIDTH) break;
    const uint8_t *cursor = list.data + LENGTH_WIDTH;
    X509 *certificate = d2i_X509(NULL, &cursor, length);
    list.data += LENGTH_WIDTH + length;
    list.length -= LENGTH_WIDTH + length;
    if (!certificate || cursor != list.data || !sk_X509_push(certificates, certificate)) {
      X509_free(certificate);
      break;
    }
    if (list.length == 0) return certificates;
  }
  sk_X509_pop_free(certificates, X509_free);
  return NULL;
}

static void free_store(napi_env env, void *store, void *hint) {
  (void)env, (void)hint;
  X509_STORE_free(store);
}

static X509_STORE *store_argument(call_t *call, int index) {
  napi_valuetype type = napi_undefined;
  bool tagged = false;
  void *store = NULL;
  napi_typeof(call->env, call->argv[index], &type);
  if (type == napi_external) napi_check_object_type_tag(call->env, call->argv[index], &STORE_TAG, &tagged);
  if (require(call, tagged, "expected a trust store"))
    napi_get_value_external(call->env, call->argv[index], &store);
  return store;
}

static bool set_rules(X509_STORE_CTX *context, subject_t subject, const char *name, time_t now) {
  if (!X509_STORE_CTX_set_default(context, subject == CLIENT ? "ssl_client" : "ssl_server")) return false;
  X509_VERIFY_PARAM *rules = X509_STORE_CTX_get0_param(context);
  X509_VERIFY_PARAM_set_time(rules, now);
  X509_VERIFY_PARAM_set_auth_level(rules, SECURITY_LEVEL);
  X509_VERIFY_PARAM_set_flags(rules, X509_V_FLAG_PARTIAL_CHAIN);
  X509_VERIFY_PARAM_set_hostflags(rules,
                                  X509_CHECK_FLAG_NEVER_CHECK_SUBJECT | X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
  if (subject == SERVER_BY_NAME) return X509_VERIFY_PARAM_set1_host(rules, name, 0);
  return subject == CLIENT || X509_VERIFY_PARAM_set1_ip_asc(rules, name);
}

// (roots) -> store
EXPORT(createTrustStore) {
  bytes_t list = bytes_argument(call, 0);
  if (!call->ok) return NULL;
  STACK_OF(X509) *roots = read_certificates(list);
  X509_STORE *store = roots ? X509_STORE_new() : NULL;
  bool filled = store;
  for (int index = 0; filled && index < sk_X509_num(roots); index++)
    filled = X509_STORE_add_cert(store, sk_X509_value(roots, index));
  sk_X509_pop_free(roots, X509_free);
  // Node would take what is left in the queue for a failure of its own next call.
  ERR_clear_error();

  napi_value result = NULL;
  if (require(call, filled, "a certificate authority needs one or more certificates in DER") &&
      napi_create_external(call->env, store, free_store, NULL, &result) == napi_ok) {
    napi_type_tag_object(call->env, result, &STORE_TAG);
  } else {
    X509_STORE_free(store);
  }
  return result;
}

// (store, chain, subject, name, seconds since 1970) -> 0, or an X509_V_ERR_ code
EXPORT(verifyChain) {
  char name[MAX_NAME_SIZE];
  X509_STORE *store = store_argument(call, 0);
  bytes_t list = bytes_argument(call, 1);
  int32_t subject = int_argument(call, 2);
  string_argument(call, 3, name, sizeof name);
  double now = number_argument(call, 4);
  require(call, subject >= 0 && subject < SUBJECT_COUNT, "no such kind of subject");
  require(call, subject == CLIENT || name[0], "a server needs a name");
  if (!require(call, now >= 0 && now < 0x1p40, "the time is out of range")) return NULL;

  STACK_OF(X509) *chain = read_certificates(list);
  X509_STORE_CTX *context = X509_STORE_CTX_new();
  int code = X509_V_ERR_UNSPECIFIED;
  if (chain && context && X509_STORE_CTX_init(context, store, sk_X509_value(chain, 0), chain) &&
      set_rules(context, subject, name, now)) {
    if (X509_verify_cert(context) == 1) {
      code = X509_V_OK;
    } else if (X509_STORE_CTX_get_error(context) != X509_V_OK) {
      code = X509_STORE_CTX_get_error(context);
    }
  }
  X509_STORE_CTX_free(context);
  sk_X509_pop_free(chain, X509_free);
  ERR_clear_error();
  return number_result(call, code);
}

// (code) -> text
EXPORT(describeChainError) {
  int32_t code = int_argument(call, 0);
  napi_value text = NULL;
  if (call->ok)
    napi_create_string_utf8(call->env, X509_verify_cert_error_string(code), NAPI_AUTO_LENGTH, &text);
  return text;
}
