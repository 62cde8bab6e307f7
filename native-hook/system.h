// System calls made directly, so that they reach the kernel rather than our own wrappers and leave `errno`
// alone. A failure returns -errno.
#pragma once
#include <errno.h>
#include <sys/socket.h>
#include <sys/syscall.h>

static inline long system_call(long number, long a, long b, long c, long d, long e, long f) {
#if defined(__x86_64__)
  register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = f;
  __asm__ volatile("syscall"
                   : "+a"(number)
                   : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                   : "rcx", "r11", "memory");
  return number;
#elif defined(__aarch64__)
  register long x8 __asm__("x8") = number, x0 __asm__("x0") = a, x1 __asm__("x1") = b, x2 __asm__("x2") = c,
                   x3 __asm__("x3") = d, x4 __asm__("x4") = e, x5 __asm__("x5") = f;
  __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5) : "memory");
  return x0;
#else
#error "quicify runs on x86-64 and arm64"
#endif
}

// sys(close, fd) makes the call of that name, with up to six arguments.
#define sys(name, ...) SYS_PADDED(SYS_##name, ##__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0)
#define SYS_PADDED(number, a, b, c, d, e, f, ...) \
  system_call(number, (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f))

#define LENGTH_OF(array) (sizeof(array) / sizeof(array)[0])

// For options that are never negative, so that -errno stands apart.
static inline int get_option(int fd, int level, int name) {
  int value = 0;
  socklen_t length = sizeof value;
  int result = sys(getsockopt, fd, level, name, &value, &length);
  return result < 0 ? result : value;
}

static inline int set_option(int fd, int level, int name, int value) {
  return sys(setsockopt, fd, level, name, &value, sizeof value);
}

static inline void close_owned(const int *fd) {
  if (*fd >= 0) sys(close, *fd);
}

// Declares a descriptor that is closed when it goes out of scope. A negative value stands for none.
#define OWNED __attribute__((cleanup(close_owned)))

// Takes a descriptor out of an OWNED variable.
static inline int disown(int *fd) {
  int taken = *fd;
  *fd = -1;
  return taken;
}
