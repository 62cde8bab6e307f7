// The way from a wrapper to the call that it hides.
#pragma once
#include <errno.h>
#include <link.h>
#include <pthread.h>

#include "../native-hook/system.h"

// Only the wrappers are exported.
#define WRAPPER __attribute__((visibility("default")))

// glibc declares this from 2.34.
WRAPPER int execveat(int fd, const char *path, char *const argv[], char *const envp[], int flags);

typedef struct {
  _Alignas(32) void *function;
  const char *name;
  // The function is the C library's own, and not that of a sanitizer or another interposer.
  bool plain;
} real_t;

real_t *look_up(real_t *real);
// Looking up is not safe in a signal handler, so our constructor does it for all. Another library's
// constructor may call a wrapper earlier still, so a first use can too.
void look_up_all(void);

#define REAL_ENTRY(name)                                                                \
  ({                                                                                    \
    static real_t real __attribute__((section("quicify_real"))) = {NULL, #name, false}; \
    __atomic_load_n(&real.function, __ATOMIC_ACQUIRE) ? &real : look_up(&real);         \
  })

// REAL(connect) is the definition that ours hides.
#define REAL(name) ((__typeof__(&name))REAL_ENTRY(name)->function)

// The dlsym that ours hides.
void *real_dlsym(void);
void *next_symbol(const char *name);
// NULL if the program has no C library of the usual name.
const struct link_map *c_library(void);
bool in_c_library(const void *address);

// Turns a result of native-hook into one of the C library.
static inline long libc_result(long result) {
  if (result >= 0) return result;
  errno = -result;
  return -1;
}

// Set where the net is behind us, and lets marked calls by.
extern bool marking;

// Set once some of the C library's own functions lead back to us: see diversion.c.
extern bool diverted;

#define IS_DIRECT(name) ((marking || diverted) && REAL_ENTRY(name)->plain)
#define DIRECT(name, ...) DIRECT_PADDED(SYS_##name, __VA_ARGS__, 0, 0, 0, 0, 0, 0)
#define DIRECT_PADDED(number, a, b, c, d, e, f, ...)                                                   \
  (marking ? marked_call : system_call)(number, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), \
                                        (long)(f))

// Makes a call that we have judged, so that the net does not judge it again.
#define PASSED(name, ...) (IS_DIRECT(name) ? libc_result(DIRECT(name, __VA_ARGS__)) : REAL(name)(__VA_ARGS__))

// The same for a call at which a thread can be cancelled.
#define PASSED_WAITING(name, ...)                                     \
  (IS_DIRECT(name) ? ({                                               \
    int cancel_type;                                                  \
    pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, &cancel_type); \
    long made = DIRECT(name, __VA_ARGS__);                            \
    pthread_setcanceltype(cancel_type, NULL);                         \
    libc_result(made);                                                \
  })                                                                  \
                   : REAL(name)(__VA_ARGS__))
