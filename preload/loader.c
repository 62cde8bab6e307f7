// The calls by which new code comes into a program, or gets at the C library behind our back.
#include <dlfcn.h>

#include "front.h"
#include "net.h"
#include "objects.h"
#include "symbols.h"

static bool started, has_loaded;

// The loader goes by its caller's address, for search paths and RTLD_NEXT. So each of these wrappers calls
// `before` with the same arguments, and jumps to the function that it returns.
#if defined(__x86_64__)
#define JUMP_AFTER(before)                                                             \
  "endbr64; push %rdi; push %rsi; push %rdx; .cfi_adjust_cfa_offset 24; call " #before \
  "; pop %rdx; pop %rsi; pop %rdi; .cfi_adjust_cfa_offset -24; jmp *%rax"
#else
#define JUMP_AFTER(before)                                                                                   \
  "hint 34; stp x0, x1, [sp, -32]!; stp x2, x30, [sp, 16]; .cfi_adjust_cfa_offset 32; .cfi_offset x30, -8; " \
  "bl " #before                                                                                              \
  "; mov x16, x0; ldp x2, x30, [sp, 16]; ldp x0, x1, [sp], 32; .cfi_adjust_cfa_offset -32; .cfi_restore "    \
  "x30; br x16"
#endif
#define JUMPING_WRAPPER(name, before)                                                            \
  __asm__(".pushsection .text; .balign 16; .globl " #name "; .type " #name ", %function; " #name \
          ": .cfi_startproc; " JUMP_AFTER(before) "; .cfi_endproc; .size " #name ", . - " #name  \
                                                  "; .popsection")

static bool is_hooked(void) { return preload_front()->config->socket[0]; }

__attribute__((used)) static void *before_dlopen(const char *file, int flags) {
  (void)file;
  void *real = REAL(dlopen);
  has_loaded = true;
  if (is_hooked() && !symbols_redirect() && (flags & RTLD_DEEPBIND))
    net_require("loads a library with RTLD_DEEPBIND");
  return real;
}

__attribute__((used)) static void *before_dlmopen(Lmid_t namespace) {
  has_loaded = true;
  if (namespace != LM_ID_BASE) net_require("loads a second C library with dlmopen");
  return REAL(dlmopen);
}

// Allocators and sanitizers call this before the C library is ready.
__attribute__((used, no_sanitize("address", "undefined"))) static void *before_dlsym(void) {
  if (started && reserve == RESERVE_NONE && is_hooked()) symbols_redirect();
  if (started && has_loaded) objects_inspect();
  return real_dlsym();
}

JUMPING_WRAPPER(dlopen, before_dlopen);
JUMPING_WRAPPER(dlmopen, before_dlmopen);
JUMPING_WRAPPER(dlsym, before_dlsym);

// A Go library starts its runtime this way while it is being loaded.
WRAPPER int pthread_create(pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *),
                           void *argument) {
  if (started && has_loaded) objects_inspect();
  return REAL(pthread_create)(thread, attributes, run, argument);
}

__attribute__((constructor(103))) static void start(void) {
  started = true;
  objects_inspect();
}
