#include "ipsec-mb.h"

#include <dlfcn.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

// The versions whose functions are known to have the shapes in our header.
static const char *const FILES[] = {"libIPSec_MB.so.2", "libIPSec_MB.so.1"};

static ipsec_mb_t found;

static void *function(void *library, const char *step, int bits, const char *instructions) {
  char name[64];
  snprintf(name, sizeof name, "aes_gcm_%s_%d_%s", step, bits, instructions);
  return dlsym(library, name);
}

static bool take(gcm_t *gcm, void *library, int bits, const char *instructions) {
  *(void **)&gcm->expand = function(library, "pre", bits, instructions);
  *(void **)&gcm->seal = function(library, "enc", bits, instructions);
  *(void **)&gcm->open = function(library, "dec", bits, instructions);
  return gcm->expand && gcm->seal && gcm->open;
}

#ifdef __x86_64__
#include <cpuid.h>

// Older compilers cannot ask for this one by name.
static bool has_vaes(void) {
  unsigned a, b, c, d;
  return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (c & bit_VAES);
}
#endif

// Fills `names`, the fastest first, and returns how many there are.
static int instruction_sets(const char *names[3]) {
  int count = 0;
#ifdef __x86_64__
#define HAS __builtin_cpu_supports
  bool avx2 = HAS("avx2") && HAS("bmi2") && HAS("aes") && HAS("pclmul");
  bool vaes = avx2 && HAS("vpclmulqdq") && has_vaes();
  bool avx512 = HAS("avx512f") && HAS("avx512dq") && HAS("avx512cd") && HAS("avx512bw") && HAS("avx512vl") &&
                HAS("avx512ifma") && HAS("gfni");
  if (vaes && avx512) names[count++] = "vaes_avx512";
  if (vaes) names[count++] = "vaes_avx2";
  if (avx2) names[count++] = "avx_gen4";
#else
  (void)names;
#endif
  return count;
}

static void try_file(const char *file, const char *const *names, int count) {
  // A symbol that was found missing only in a call would end the process.
  void *library = dlopen(file, RTLD_NOW);
  if (!library) {
    const char *cause = dlerror();
    // The loader gives a path where it has found a file, and the bare name or a dependency's otherwise.
    bool absent = strncmp(cause, file, strlen(file)) == 0;
    if (!absent) snprintf(found.fault, sizeof found.fault, "%s", cause);
    return;
  }
  for (int i = 0; !found.instructions && i < count; i++)
    if (take(&found.aes_128, library, 128, names[i]) && take(&found.aes_256, library, 256, names[i]))
      found.instructions = names[i];
  if (found.instructions) return;
  snprintf(found.fault, sizeof found.fault, "%s has no AES-GCM for this processor", file);
  dlclose(library);
}

static void load(void) {
  const char *names[3];
  int count = instruction_sets(names);
  if (count == 0) return;
  found.possible = names[0];
  for (size_t i = 0; !found.instructions && i < sizeof FILES / sizeof *FILES; i++)
    try_file(FILES[i], names, count);
}

const ipsec_mb_t *ipsec_mb(void) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, load);
  return &found;
}
