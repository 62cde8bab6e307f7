// Certificate path validation, by Node's own OpenSSL. node:crypto offers it only inside a TLS socket.
//
// Several certificates or revocation lists arrive as one array: each in DER, behind a length of three bytes.
#include <math.h>
#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <stdlib.h>

#include "addon.h"

// This follows src/tls/chains.ts.
typedef enum { CLIENT, SERVER_BY_NAME, SERVER_BY_ADDRESS, ANY_SERVER, SUBJECT_COUNT } subject_t;

enum { LENGTH_WIDTH = 3, MAX_NAME_SIZE = 256, MAX_LISTS = 1024 };
// 112 bits: no RSA below 2048 bits, and no SHA-1 or MD5 signature.
enum { SECURITY_LEVEL = 2 };

static const napi_type_tag STORE_TAG = {0x7175696369667921, 0x7830353039737472};

typedef struct {
  X509_STORE *roots;
  STACK_OF(X509_CRL) * lists;
  // For each list, the certificate under which OpenSSL last accepted it.
  X509 *signers[MAX_LISTS];
  X509_STORE_CTX_check_crl_fn check_list;
} store_t;

// NULL unless the array is well formed and holds at least one certificate. A root may be followed by the uses
// that it is trusted for, as in a TRUSTED CERTIFICATE block.
static STACK_OF(X509) * read_certificates(bytes_t list, bool roots) {
  STACK_OF(X509) *certificates = sk_X509_new_null();
  while (certificates && list.length > LENGTH_WIDTH) {
    size_t length = list.data[0] << 16 | list.data[1] << 8 | list.data[2];
    if (length > list.length - LENGTH_WIDTH) break;
    const uint8_t *cursor = list.data + LENGTH_WIDTH;
    X509 *certificate = (roots ? d2i_X509_AUX : d2i_X509)(NULL, &cursor, length);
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

static void free_store(napi_env env, void *data, void *hint) {
  (void)env, (void)hint;
  store_t *store = data;
  if (!store) return;
  for (int index = 0; index < MAX_LISTS; index++) X509_free(store->signers[index]);
  sk_X509_CRL_pop_free(store->lists, X509_CRL_free);
  X509_STORE_free(store->roots);
  free(store);
}

static store_t *store_argument(call_t *call, int index) {
  napi_valuetype type = napi_undefined;
  bool tagged = false;
  void *store = NULL;
  napi_typeof(call->env, call->argv[index], &type);
  if (type == napi_external) napi_check_object_type_tag(call->env, call->argv[index], &STORE_TAG, &tagged);
  if (require(call, tagged, "expected a trust store"))
    napi_get_value_external(call->env, call->argv[index], &store);
  return store;
}

// OpenSSL hashes a whole list to check its signature, for every chain. Once for each signer is enough.
static int check_list_once(X509_STORE_CTX *context, X509_CRL *list) {
  store_t *store = X509_STORE_CTX_get_app_data(context);
  X509 *signer = X509_STORE_CTX_get0_current_issuer(context);
  int index = 0;
  while (index < sk_X509_CRL_num(store->lists) && sk_X509_CRL_value(store->lists, index) != list) index++;
  if (!signer || index == sk_X509_CRL_num(store->lists)) return store->check_list(context, list);

  time_t now = X509_VERIFY_PARAM_get_time(X509_STORE_CTX_get0_param(context));
  const ASN1_TIME *end = X509_CRL_get0_nextUpdate(list);
  bool in_date = !end || X509_cmp_time(end, &now) > 0;
  if (in_date && store->signers[index] && X509_cmp(store->signers[index], signer) == 0) return 1;
  if (!store->check_list(context, list) || !X509_up_ref(signer)) return 0;
  X509_free(store->signers[index]);
  store->signers[index] = signer;
  return 1;
}

// A peer's own issuer must have a list; those above it need none. A list from a clock that is ahead is no
// worse.
static int excuse(int ok, X509_STORE_CTX *context) {
  int code = X509_STORE_CTX_get_error(context);
  bool is_issued_leaf =
      X509_STORE_CTX_get_error_depth(context) == 0 && sk_X509_num(X509_STORE_CTX_get0_chain(context)) > 1;
  return ok || code == X509_V_ERR_CRL_NOT_YET_VALID ||
         (code == X509_V_ERR_UNABLE_TO_GET_CRL && !is_issued_leaf);
}

// OpenSSL consults one list of each issuer, and only while that is in date. Any list may revoke.
static bool is_revoked(const store_t *store, STACK_OF(X509) * chain) {
  for (int list = 0; list < sk_X509_CRL_num(store->lists); list++) {
    for (int depth = 0; depth < sk_X509_num(chain); depth++) {
      X509_REVOKED *entry;
      if (X509_CRL_get0_by_cert(sk_X509_CRL_value(store->lists, list), &entry, sk_X509_value(chain, depth)) ==
          1)
        return true;
    }
  }
  return false;
}

static bool set_rules(X509_STORE_CTX *context, store_t *store, subject_t subject, const char *name,
                      double now) {
  if (!X509_STORE_CTX_set_default(context, subject == CLIENT ? "ssl_client" : "ssl_server")) return false;
  X509_VERIFY_PARAM *rules = X509_STORE_CTX_get0_param(context);
  if (isnan(now)) {
    X509_VERIFY_PARAM_set_flags(rules, X509_V_FLAG_NO_CHECK_TIME);
  } else {
    X509_VERIFY_PARAM_set_time(rules, now);
  }
  if (!isnan(now) && sk_X509_CRL_num(store->lists) > 0) {
    X509_VERIFY_PARAM_set_flags(rules, X509_V_FLAG_CRL_CHECK | X509_V_FLAG_CRL_CHECK_ALL);
    X509_STORE_CTX_set0_crls(context, store->lists);
    X509_STORE_CTX_set_verify_cb(context, excuse);
    if (!X509_STORE_CTX_set_app_data(context, store)) return false;
  }
  X509_VERIFY_PARAM_set_auth_level(rules, SECURITY_LEVEL);
  X509_VERIFY_PARAM_set_flags(rules, X509_V_FLAG_PARTIAL_CHAIN);
  X509_VERIFY_PARAM_set_hostflags(rules,
                                  X509_CHECK_FLAG_NEVER_CHECK_SUBJECT | X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
  if (subject == SERVER_BY_NAME) return X509_VERIFY_PARAM_set1_host(rules, name, 0);
  return subject != SERVER_BY_ADDRESS || X509_VERIFY_PARAM_set1_ip_asc(rules, name);
}

static bool prepare_store(store_t *store) {
  X509_STORE_CTX *usual = X509_STORE_CTX_new();
  store->roots = X509_STORE_new();
  store->lists = sk_X509_CRL_new_null();
  if (usual && store->roots && store->lists && X509_STORE_CTX_init(usual, store->roots, NULL, NULL)) {
    store->check_list = X509_STORE_CTX_get_check_crl(usual);
    X509_STORE_set_check_crl(store->roots, check_list_once);
  }
  X509_STORE_CTX_free(usual);
  return store->check_list;
}

// (roots) -> store
EXPORT(createTrustStore) {
  bytes_t list = bytes_argument(call, 0);
  if (!call->ok) return NULL;
  STACK_OF(X509) *roots = read_certificates(list, true);
  store_t *store = calloc(1, sizeof *store);
  bool filled = roots && store && prepare_store(store);
  for (int index = 0; filled && index < sk_X509_num(roots); index++)
    filled = X509_STORE_add_cert(store->roots, sk_X509_value(roots, index));
  sk_X509_pop_free(roots, X509_free);
  // Node would take what is left in the queue for a failure of its own next call.
  ERR_clear_error();

  napi_value result = NULL;
  if (require(call, filled, "a certificate authority needs one or more certificates in DER") &&
      napi_create_external(call->env, store, free_store, NULL, &result) == napi_ok) {
    napi_type_tag_object(call->env, result, &STORE_TAG);
  } else {
    free_store(NULL, store, NULL);
  }
  return result;
}

// A list may come from an authority that only peers show. But if roots have its issuer's name, one must have
// signed it.
static bool is_forged(const store_t *store, X509_CRL *list) {
  STACK_OF(X509_OBJECT) *objects = X509_STORE_get0_objects(store->roots);
  bool named = false;
  for (int index = 0; index < sk_X509_OBJECT_num(objects); index++) {
    X509 *root = X509_OBJECT_get0_X509(sk_X509_OBJECT_value(objects, index));
    if (!root || X509_NAME_cmp(X509_get_subject_name(root), X509_CRL_get_issuer(list)) != 0) continue;
    if (X509_CRL_verify(list, X509_get0_pubkey(root)) == 1) return false;
    named = true;
  }
  return named;
}

// (store, one list in DER) -> when it expires, in seconds since 1970
EXPORT(addRevocationList) {
  store_t *store = store_argument(call, 0);
  bytes_t der = bytes_argument(call, 1);
  if (!call->ok) return NULL;
  const uint8_t *cursor = der.data;
  X509_CRL *list = der.length > 0 ? d2i_X509_CRL(NULL, &cursor, der.length) : NULL;
  bool added =
      require(call, list && cursor == der.data + der.length, "this revocation list is damaged") &&
      require(call, !is_forged(store, list),
              "this revocation list was not signed by the authority that it names") &&
      require(call, sk_X509_CRL_num(store->lists) < MAX_LISTS && sk_X509_CRL_push(store->lists, list),
              "there are over 1024 revocation lists");
  struct tm end;
  bool ends =
      added && X509_CRL_get0_nextUpdate(list) && ASN1_TIME_to_tm(X509_CRL_get0_nextUpdate(list), &end);
  if (!added) X509_CRL_free(list);
  ERR_clear_error();
  return added ? number_result(call, ends ? (double)timegm(&end) : INFINITY) : NULL;
}

// (store) -> a hash of the name of the issuer of the list that was added last
EXPORT(lastListIssuer) {
  store_t *store = store_argument(call, 0);
  if (!call->ok || !require(call, sk_X509_CRL_num(store->lists) > 0, "the store has no list")) return NULL;
  X509_CRL *list = sk_X509_CRL_value(store->lists, sk_X509_CRL_num(store->lists) - 1);
  return number_result(call, X509_NAME_hash_ex(X509_CRL_get_issuer(list), NULL, NULL, NULL));
}

static napi_value verify(call_t *call, bool dated) {
  char name[MAX_NAME_SIZE];
  store_t *store = store_argument(call, 0);
  bytes_t list = bytes_argument(call, 1);
  int32_t subject = int_argument(call, 2);
  string_argument(call, 3, name, sizeof name);
  double now = dated ? number_argument(call, 4) : NAN;
  require(call, subject >= 0 && subject < SUBJECT_COUNT, "no such kind of subject");
  require(call, subject == CLIENT || subject == ANY_SERVER || name[0], "a server needs a name");
  if (!require(call, !dated || (now >= 0 && now < 0x1p40), "the time is out of range")) return NULL;

  STACK_OF(X509) *chain = read_certificates(list, false);
  X509_STORE_CTX *context = X509_STORE_CTX_new();
  int code = X509_V_ERR_UNSPECIFIED;
  if (chain && context && X509_STORE_CTX_init(context, store->roots, sk_X509_value(chain, 0), chain) &&
      set_rules(context, store, subject, name, now)) {
    if (X509_verify_cert(context) == 1) {
      code = X509_V_OK;
    } else if (X509_STORE_CTX_get_error(context) != X509_V_OK) {
      code = X509_STORE_CTX_get_error(context);
    }
    if (is_revoked(store, X509_STORE_CTX_get0_chain(context))) code = X509_V_ERR_CERT_REVOKED;
  }
  X509_STORE_CTX_free(context);
  sk_X509_pop_free(chain, X509_free);
  ERR_clear_error();
  return number_result(call, code);
}

// (store, chain, subject, name, seconds since 1970) -> 0, or an X509_V_ERR_ code
EXPORT(verifyChain) { return verify(call, true); }

// (store, chain, subject, name) -> the same, with no date checked
EXPORT(verifyUndatedChain) { return verify(call, false); }

// (code) -> text
EXPORT(describeChainError) {
  int32_t code = int_argument(call, 0);
  napi_value text = NULL;
  if (call->ok)
    napi_create_string_utf8(call->env, X509_verify_cert_error_string(code), NAPI_AUTO_LENGTH, &text);
  return text;
}

// (certificate) -> [is a URI, text, ...] for each of its DNS and URI alternative names
EXPORT(alternativeNames) {
  bytes_t der = bytes_argument(call, 0);
  napi_value result = NULL;
  if (!call->ok || napi_create_array(call->env, &result) != napi_ok) return NULL;
  const uint8_t *cursor = der.data;
  X509 *certificate = d2i_X509(NULL, &cursor, der.length);
  GENERAL_NAMES *names = certificate ? X509_get_ext_d2i(certificate, NID_subject_alt_name, NULL, NULL) : NULL;
  uint32_t count = 0;
  for (int index = 0; index < sk_GENERAL_NAME_num(names); index++) {
    int type;
    const ASN1_STRING *name = GENERAL_NAME_get0_value(sk_GENERAL_NAME_value(names, index), &type);
    if (type != GEN_DNS && type != GEN_URI) continue;
    napi_value is_uri = NULL, text = NULL;
    napi_get_boolean(call->env, type == GEN_URI, &is_uri);
    napi_create_string_latin1(call->env, (const char *)ASN1_STRING_get0_data(name), ASN1_STRING_length(name),
                              &text);
    napi_set_element(call->env, result, count++, is_uri);
    napi_set_element(call->env, result, count++, text);
  }
  GENERAL_NAMES_free(names);
  X509_free(certificate);
  ERR_clear_error();
  return result;
}
