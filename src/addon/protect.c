// Packet protection for a batch of packets, in place (RFC 9001 section 5), with Node's own OpenSSL,
// or for AES-GCM with the multi-buffer library.
//
// OpenSSL's ciphers are called through their provider's dispatch table (provider-cipher(7)). The EVP layer
// above it looks up the IV length and other parameters by name on every packet.
#include <openssl/core_dispatch.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/provider.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "addon.h"
#include "ipsec-mb.h"

enum { TAG_LENGTH = 16, IV_LENGTH = 12, SAMPLE_LENGTH = 16, SAMPLE_OFFSET = 4, MASK_LENGTH = 5 };
enum { MASKS_AT_ONCE = 64 };
// These two follow src/crypto/openssl.ts.
enum { AES_128, AES_256, CHACHA20, FAMILY_COUNT };
typedef enum { SEAL, OPEN, HEADER, USE_COUNT } use_t;

// A row of src/crypto/packet-protection.ts, and the same once it is known to lie inside the buffer.
typedef struct {
  double start, number_offset, end, number;
} row_t;
typedef struct {
  uint8_t *start, *number, *end;
} packet_t;

typedef struct {
  const char *name;
  size_t key_length;
  void *provider;
  OSSL_FUNC_cipher_newctx_fn *create;
  OSSL_FUNC_cipher_freectx_fn *destroy;
  OSSL_FUNC_cipher_encrypt_init_fn *begin_encrypt;
  OSSL_FUNC_cipher_decrypt_init_fn *begin_decrypt;
  OSSL_FUNC_cipher_update_fn *update;
  OSSL_FUNC_cipher_final_fn *finish;
  OSSL_FUNC_cipher_get_ctx_params_fn *get;
} cipher_t;

static cipher_t aeads[FAMILY_COUNT] = {{.name = "AES-128-GCM", .key_length = 16},
                                       {.name = "AES-256-GCM", .key_length = 32},
                                       {.name = "ChaCha20-Poly1305", .key_length = 32}};
static cipher_t maskers[FAMILY_COUNT] = {{.name = "AES-128-ECB", .key_length = 16},
                                         {.name = "AES-256-ECB", .key_length = 32},
                                         {.name = "ChaCha20", .key_length = 32}};

typedef struct {
  const cipher_t *cipher;  // NULL while the slot is free
  // With `gcm`, the context is a gcm_key_t.
  const gcm_t *gcm;
  void *context;
  use_t use;
  int32_t next_free;
  uint8_t iv[IV_LENGTH];
} slot_t;

// A key is named by its index here, which is cheaper to pass and to check than a wrapped pointer.
static _Thread_local struct {
  slot_t *slots;
  int32_t capacity, first_free, live;
} keys;

static void take_functions(cipher_t *cipher, const OSSL_DISPATCH *entry) {
  for (; entry->function_id; entry++) {
    int id = entry->function_id;
    if (id == OSSL_FUNC_CIPHER_NEWCTX) cipher->create = OSSL_FUNC_cipher_newctx(entry);
    if (id == OSSL_FUNC_CIPHER_FREECTX) cipher->destroy = OSSL_FUNC_cipher_freectx(entry);
    if (id == OSSL_FUNC_CIPHER_ENCRYPT_INIT) cipher->begin_encrypt = OSSL_FUNC_cipher_encrypt_init(entry);
    if (id == OSSL_FUNC_CIPHER_DECRYPT_INIT) cipher->begin_decrypt = OSSL_FUNC_cipher_decrypt_init(entry);
    if (id == OSSL_FUNC_CIPHER_UPDATE) cipher->update = OSSL_FUNC_cipher_update(entry);
    if (id == OSSL_FUNC_CIPHER_FINAL) cipher->finish = OSSL_FUNC_cipher_final(entry);
    if (id == OSSL_FUNC_CIPHER_GET_CTX_PARAMS) cipher->get = OSSL_FUNC_cipher_get_ctx_params(entry);
  }
}

static void find_cipher(cipher_t *cipher) {
  // Never freed: the reference keeps the provider loaded.
  EVP_CIPHER *fetched = EVP_CIPHER_fetch(NULL, cipher->name, NULL);
  if (!fetched) return;
  const OSSL_PROVIDER *provider = EVP_CIPHER_get0_provider(fetched);
  cipher->provider = OSSL_PROVIDER_get0_provider_ctx(provider);
  size_t length = strlen(cipher->name);
  int uncached;
  const OSSL_ALGORITHM *all = OSSL_PROVIDER_query_operation(provider, OSSL_OP_CIPHER, &uncached);
  for (const OSSL_ALGORITHM *one = all; one && one->algorithm_names; one++) {
    const char *names = one->algorithm_names;
    if (strncasecmp(names, cipher->name, length) == 0 && (names[length] == ':' || names[length] == 0))
      take_functions(cipher, one->implementation);
  }
  OSSL_PROVIDER_unquery_operation(provider, OSSL_OP_CIPHER, all);
}

static void find_ciphers(void) {
  for (int family = 0; family < FAMILY_COUNT; family++) {
    find_cipher(&aeads[family]);
    find_cipher(&maskers[family]);
  }
}

static bool ensure_free_slot(void) {
  if (keys.first_free < keys.capacity) return true;
  if (keys.capacity > INT32_MAX / 2) return false;
  int32_t capacity = keys.capacity ? keys.capacity * 2 : 64;
  slot_t *slots = realloc(keys.slots, capacity * sizeof *slots);
  if (!slots) return false;
  for (int32_t index = keys.capacity; index < capacity; index++)
    slots[index] = (slot_t){.next_free = index + 1};
  keys.slots = slots;
  keys.capacity = capacity;
  return true;
}

// USE_COUNT stands for any use.
static slot_t *key_argument(call_t *call, int index, use_t use) {
  int32_t handle = int_argument(call, index);
  slot_t *key = handle >= 0 && handle < keys.capacity ? &keys.slots[handle] : NULL;
  bool usable = key && key->cipher && (use == USE_COUNT || key->use == use);
  return require(call, usable, "the key is disposed of, or is for another use") ? key : NULL;
}

static row_t *rows_argument(call_t *call, int index, int32_t first, int32_t last) {
  size_t cells;
  row_t *rows = array_argument(call, index, napi_float64_array, &cells);
  size_t count = cells * sizeof(double) / sizeof(row_t);
  require(call, first >= 0 && first <= last && (size_t)last <= count, "the batch has no such rows");
  return rows;
}

// Checked at every use, because the rows could share memory with the buffer that is being written.
static bool locate(call_t *call, bytes_t buffer, row_t row, packet_t *packet) {
  bool inside = row.start >= 0 && row.start + 1 <= row.number_offset &&
                row.number_offset + SAMPLE_OFFSET + SAMPLE_LENGTH <= row.end && row.end <= buffer.length;
  if (!inside) return require(call, false, "a packet is too short, or lies outside the buffer");
  packet->start = buffer.data + (size_t)row.start;
  packet->number = buffer.data + (size_t)row.number_offset;
  packet->end = buffer.data + (size_t)row.end;
  return true;
}

static size_t number_length(const packet_t *packet) { return (*packet->start & 3) + 1; }

static bool make_nonce(call_t *call, const slot_t *key, double number, uint8_t *nonce) {
  if (!(number >= 0 && number < 0x1p62)) return require(call, false, "a packet number is out of range");
  memcpy(nonce, key->iv, IV_LENGTH);
  for (uint64_t rest = number, at = IV_LENGTH - 1; rest; rest >>= 8) nonce[at--] ^= (uint8_t)rest;
  return true;
}

static bool transform_gcm(const slot_t *key, const packet_t *packet, const uint8_t *nonce) {
  uint8_t *payload = packet->number + number_length(packet), *tag = packet->end - TAG_LENGTH, due[TAG_LENGTH];
  bool sealing = key->use == SEAL;
  gcm_scratch_t scratch;
  (sealing ? key->gcm->seal : key->gcm->open)(key->context, &scratch, payload, payload, tag - payload, nonce,
                                              packet->start, payload - packet->start, sealing ? tag : due,
                                              TAG_LENGTH);
  return sealing || CRYPTO_memcmp(tag, due, TAG_LENGTH) == 0;
}

// Seals or opens one packet, as the key's use says.
static bool transform(const slot_t *key, const packet_t *packet, const uint8_t *nonce) {
  if (key->gcm) return transform_gcm(key, packet, nonce);
  const cipher_t *cipher = key->cipher;
  uint8_t *payload = packet->number + number_length(packet), *tag = packet->end - TAG_LENGTH;
  size_t header_length = payload - packet->start, length = tag - payload, written;
  OSSL_PARAM tag_only[] = {OSSL_PARAM_octet_string(OSSL_CIPHER_PARAM_AEAD_TAG, tag, TAG_LENGTH),
                           OSSL_PARAM_END};
  bool begun = key->use == SEAL ? cipher->begin_encrypt(key->context, NULL, 0, nonce, IV_LENGTH, NULL)
                                : cipher->begin_decrypt(key->context, NULL, 0, nonce, IV_LENGTH, tag_only);
  return begun && cipher->update(key->context, NULL, &written, header_length, packet->start, header_length) &&
         cipher->update(key->context, payload, &written, length, payload, length) &&
         cipher->finish(key->context, tag, &written, 0) &&
         (key->use == OPEN || cipher->get(key->context, tag_only));
}

// Replaces each sample with its mask (RFC 9001 sections 5.4.3 and 5.4.4).
static bool make_masks(const slot_t *key, uint8_t (*blocks)[SAMPLE_LENGTH], int count) {
  const cipher_t *cipher = key->cipher;
  size_t length = (size_t)count * SAMPLE_LENGTH, written;
  if (cipher != &maskers[CHACHA20])
    return cipher->update(key->context, *blocks, &written, length, *blocks, length);
  static const uint8_t zeros[MASK_LENGTH];
  for (int index = 0; index < count; index++) {
    if (!cipher->begin_encrypt(key->context, NULL, 0, blocks[index], SAMPLE_LENGTH, NULL) ||
        !cipher->update(key->context, blocks[index], &written, MASK_LENGTH, zeros, MASK_LENGTH))
      return false;
  }
  return true;
}

static void flip_headers(call_t *call, const slot_t *key, bytes_t buffer, const row_t *rows, int32_t count,
                         bool masked) {
  packet_t packets[MASKS_AT_ONCE];
  uint8_t masks[MASKS_AT_ONCE][SAMPLE_LENGTH];
  for (; count > 0; count -= MASKS_AT_ONCE, rows += MASKS_AT_ONCE) {
    int now = count < MASKS_AT_ONCE ? count : MASKS_AT_ONCE;
    for (int index = 0; index < now; index++) {
      if (!locate(call, buffer, rows[index], &packets[index])) return;
      memcpy(masks[index], packets[index].number + SAMPLE_OFFSET, SAMPLE_LENGTH);
    }
    if (!require(call, make_masks(key, masks, now), "OpenSSL could not make a header mask")) return;
    for (int index = 0; index < now; index++) {
      const packet_t *packet = &packets[index];
      size_t length = number_length(packet);
      *packet->start ^= masks[index][0] & (*packet->start & 0x80 ? 0x0f : 0x1f);
      if (masked) length = number_length(packet);
      // Always four bytes, so that the time taken does not give the length away (RFC 9001 section 9.5).
      for (size_t at = 0; at < SAMPLE_OFFSET; at++)
        packet->number[at] ^= masks[index][at + 1] & -(at < length);
    }
  }
}

static void *gcm_context(call_t *call, const gcm_t *gcm, bytes_t secret) {
  gcm_key_t *context = aligned_alloc(_Alignof(gcm_key_t), sizeof *context);
  if (require(call, context, "out of memory for keys")) gcm->expand(secret.data, context);
  return context;
}

static void *openssl_context(call_t *call, const cipher_t *cipher, use_t use, bytes_t secret) {
  void *context = cipher->create(cipher->provider);
  if (!require(call, context, "out of memory for keys")) return NULL;
  OSSL_FUNC_cipher_encrypt_init_fn *begin = use == OPEN ? cipher->begin_decrypt : cipher->begin_encrypt;
  if (!require(call, begin(context, secret.data, secret.length, NULL, 0, NULL), "OpenSSL refused the key"))
    cipher->destroy(context);
  return context;
}

// (possible) -> the instructions that the multi-buffer library uses here, or could at best; or undefined.
EXPORT(ipsecMbInstructions) {
  const char *name = int_argument(call, 0) ? ipsec_mb()->possible : ipsec_mb()->instructions;
  napi_value text = NULL;
  if (name) napi_create_string_utf8(call->env, name, NAPI_AUTO_LENGTH, &text);
  return text;
}

EXPORT(ipsecMbFault) {
  napi_value text = NULL;
  napi_create_string_utf8(call->env, ipsec_mb()->fault, NAPI_AUTO_LENGTH, &text);
  return text;
}

// (family, use, key, iv, whether AES-GCM is the multi-buffer library's) -> handle
EXPORT(createKey) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, find_ciphers);
  int32_t family = int_argument(call, 0), use = int_argument(call, 1);
  bytes_t secret = bytes_argument(call, 2), iv = bytes_argument(call, 3);
  if (!require(call, family >= 0 && family < FAMILY_COUNT && use >= 0 && use < USE_COUNT, "no such cipher"))
    return NULL;
  const cipher_t *cipher = use == HEADER ? &maskers[family] : &aeads[family];
  require(call, secret.length == cipher->key_length, "the key has the wrong length");
  require(call, iv.length == (use == HEADER ? 0 : IV_LENGTH), "the IV has the wrong length");
  require(call, cipher->create, "this Node's OpenSSL lacks the cipher");
  const gcm_t *gcm = NULL;
  if (int_argument(call, 4) && use != HEADER && family != CHACHA20) {
    require(call, ipsec_mb()->instructions, "the multi-buffer library is not loaded");
    gcm = family == AES_128 ? &ipsec_mb()->aes_128 : &ipsec_mb()->aes_256;
  }
  if (!require(call, ensure_free_slot(), "out of memory for keys")) return NULL;

  void *context = gcm ? gcm_context(call, gcm, secret) : openssl_context(call, cipher, use, secret);
  if (!call->ok) return NULL;
  int32_t handle = keys.first_free;
  slot_t *key = &keys.slots[handle];
  keys.first_free = key->next_free;
  keys.live++;
  *key = (slot_t){.cipher = cipher, .gcm = gcm, .context = context, .use = use};
  if (iv.length) memcpy(key->iv, iv.data, IV_LENGTH);
  return number_result(call, handle);
}

// (handle)
EXPORT(destroyKey) {
  slot_t *key = key_argument(call, 0, USE_COUNT);
  if (!call->ok) return NULL;
  if (key->gcm) {
    explicit_bzero(key->context, sizeof(gcm_key_t));
    free(key->context);
  } else {
    key->cipher->destroy(key->context);
  }
  *key = (slot_t){.next_free = keys.first_free};
  keys.first_free = key - keys.slots;
  keys.live--;
  return NULL;
}

EXPORT(countKeys) { return number_result(call, keys.live); }

// (key, header key, buffer, rows, count)
EXPORT_QUICK(sealPackets) {
  const slot_t *key = key_argument(call, 0, SEAL), *header = key_argument(call, 1, HEADER);
  bytes_t buffer = bytes_argument(call, 2);
  int32_t count = int_argument(call, 4);
  const row_t *rows = rows_argument(call, 3, 0, count);
  for (int32_t index = 0; call->ok && index < count; index++) {
    packet_t packet;
    uint8_t nonce[IV_LENGTH];
    if (locate(call, buffer, rows[index], &packet) && make_nonce(call, key, rows[index].number, nonce))
      require(call, transform(key, &packet, nonce), "OpenSSL could not seal a packet");
  }
  if (call->ok) flip_headers(call, header, buffer, rows, count, false);
  return NULL;
}

// (header key, buffer, rows, count)
EXPORT_QUICK(unmaskPackets) {
  const slot_t *header = key_argument(call, 0, HEADER);
  bytes_t buffer = bytes_argument(call, 1);
  int32_t count = int_argument(call, 3);
  const row_t *rows = rows_argument(call, 2, 0, count);
  if (call->ok) flip_headers(call, header, buffer, rows, count, true);
  return NULL;
}

// (key, buffer, rows, first, last)
EXPORT_QUICK(openPackets) {
  const slot_t *key = key_argument(call, 0, OPEN);
  bytes_t buffer = bytes_argument(call, 1);
  int32_t first = int_argument(call, 3), last = int_argument(call, 4);
  row_t *rows = rows_argument(call, 2, first, last);
  for (int32_t index = first; call->ok && index < last; index++) {
    packet_t packet;
    uint8_t nonce[IV_LENGTH];
    if (locate(call, buffer, rows[index], &packet) && make_nonce(call, key, rows[index].number, nonce) &&
        !transform(key, &packet, nonce))
      rows[index].number = -1;
  }
  return NULL;
}
