// AES-GCM from Intel's multi-buffer library (libIPSec_MB), where the host has it. It is loaded at run time,
// so building needs neither the library nor its header.
#pragma once
#include <stddef.h>
#include <stdint.h>

// Larger than the library's own structures, which took 1,264 and 88 bytes in its version 2.
typedef struct {
  _Alignas(64) uint8_t bytes[1536];
} gcm_key_t;
typedef struct {
  _Alignas(64) uint8_t bytes[256];
} gcm_scratch_t;

// Opening also only computes the tag: the caller compares it.
typedef void gcm_transform_t(const gcm_key_t *key, gcm_scratch_t *scratch, uint8_t *to, const uint8_t *from,
                             uint64_t length, const uint8_t *nonce, const uint8_t *header,
                             uint64_t header_length, uint8_t *tag, uint64_t tag_length);

typedef struct {
  void (*expand)(const void *secret, gcm_key_t *key);
  gcm_transform_t *seal, *open;
} gcm_t;

typedef struct {
  // The best that both the processor and the library have, and the best that the processor alone allows. Each
  // is the library's name for a set of instructions, or NULL.
  const char *instructions, *possible;
  // Why a library that is installed could not be used, or empty.
  char fault[512];
  gcm_t aes_128, aes_256;
} ipsec_mb_t;

const ipsec_mb_t *ipsec_mb(void);
