// What the preload library's wrappers share.
#pragma once
#include "../native-hook/hook.h"
#include "hints.h"
#include "real.h"

// glibc declares an address argument as a union of every kind of address.
typedef __SOCKADDR_ARG address_t;
typedef __CONST_SOCKADDR_ARG const_address_t;
#define PLAIN(address) (address).__sockaddr__

// The front for calls of this process. Its settings are read at the first use.
hook_front_t *preload_front(void);

// How far the hook keeps out of the program's way. It only ever rises: see sandbox.c.
typedef enum {
  RESERVE_NONE,
  // The program's seccomp filter forbids some of our calls, so we make none that it has not asked for.
  RESERVE_UNASKED,
  // It forbids even asking what a descriptor is.
  RESERVE_BLIND,
  // The net does all the work.
  RESERVE_PASSIVE,
} reserve_t;
extern reserve_t reserve;
void front_keep_reserve(reserve_t least);

// Asks the kernel which of our filters the process is under, and marks calls or stands aside accordingly.
void front_follow_filter(void);
// As it was at that time.
bool front_has_supervisor(void);

// Whether to bring a socket call on `fd` to the hook.
static inline bool may_be_ours(int fd) {
  return reserve < RESERVE_BLIND && hint_origin(fd) != ORIGIN_FOREIGN;
}
// Whether the hook may make system calls of its own around a read or a write of `fd`.
static inline bool may_look_into(int fd) { return reserve == RESERVE_NONE && may_be_ours(fd); }

// Evaluates to the hook's result, or to that of `real_call` if the hook passes.
#define HOOKED(hook_call, real_call)                         \
  ({                                                         \
    int hooked = (hook_call);                                \
    hooked == HOOK_PASS ? (real_call) : libc_result(hooked); \
  })

// wait-all.c. `have` is the result of a first read into `parts`, made without MSG_WAITALL.
bool waits_for_all(int fd, int flags);
ssize_t receive_rest(int fd, const struct iovec *parts, size_t count, ssize_t have);
