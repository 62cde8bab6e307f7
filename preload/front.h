// What the preload library's files share.
#pragma once
#include <errno.h>

#include "../native-hook/hook.h"

// Only the wrappers are exported.
#define WRAPPER __attribute__((visibility("default")))

// glibc declares an address argument as a union of every kind of address.
typedef __SOCKADDR_ARG address_t;
typedef __CONST_SOCKADDR_ARG const_address_t;
#define PLAIN(address) (address).__sockaddr__

typedef struct {
  _Alignas(16) void *function;
  const char *name;
} real_t;

// REAL(connect) is the definition that ours hides. Our constructor looks them all up, since that is not safe
// in a signal handler. Another library's constructor may call a wrapper earlier still, so a first use can
// too.
#define REAL(name)                                                                            \
  ({                                                                                          \
    static real_t real __attribute__((section("quicify_real"))) = {NULL, #name};              \
    (__typeof__(&name))(__atomic_load_n(&real.function, __ATOMIC_RELAXED) ?: look_up(&real)); \
  })

void *look_up(real_t *real);

// The front for calls of this process. Its settings are read at the first use.
hook_front_t *preload_front(void);

// Turns a result of native-hook into one of the C library.
static inline long libc_result(long result) {
  if (result >= 0) return result;
  errno = -result;
  return -1;
}

// Evaluates to the hook's result, or to that of `real_call` if the hook passes.
#define HOOKED(hook_call, real_call)                         \
  ({                                                         \
    int hooked = (hook_call);                                \
    hooked == HOOK_PASS ? (real_call) : libc_result(hooked); \
  })

// wait-all.c. `have` is the result of a first read into `parts`, made without MSG_WAITALL.
bool waits_for_all(int fd, int flags);
ssize_t receive_rest(int fd, const struct iovec *parts, size_t count, ssize_t have);

// descriptors.c
void note_new_socket(int fd);
int replace_descriptor(hook_front_t *front, int fd, int replacement);
