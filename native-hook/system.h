// System calls made directly, so that they reach the kernel rather than our own wrappers and leave `errno`
// alone. A failure returns -errno.
#pragma once
#include <errno.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>

// The net (syscall/filter.c) lets a call by if the high half of its sixth argument is this number XOR the low
// half of the address after the instruction. The address is in it because the register keeps its value, and
// would otherwise mark the program's own next call too.
enum { CALL_MARK = 0x51c1f7a9 };

#if defined(__x86_64__)
#define PLAIN_INSTRUCTION "syscall"
#define MARKED_INSTRUCTION                                                                       \
  "lea 1f(%%rip), %%r11; xor %[mark], %%r11d; shl $32, %%r11; mov %%r9d, %%r9d; or %%r11, %%r9;" \
  "syscall; 1:"
#define SYSTEM_CALL(instruction)                                                      \
  register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = f;   \
  __asm__ volatile(instruction                                                        \
                   : "+a"(number), "+r"(r9)                                           \
                   : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), [mark] "i"(CALL_MARK) \
                   : "rcx", "r11", "memory", "cc");                                   \
  return number
#elif defined(__aarch64__)
#define PLAIN_INSTRUCTION "svc 0"
#define MARKED_INSTRUCTION "adr x9, 1f; eor x9, x9, x10; bfi x5, x9, 32, 32; svc 0; 1:"
#define SYSTEM_CALL(instruction)                                                                             \
  register long x8 __asm__("x8") = number, x0 __asm__("x0") = a, x1 __asm__("x1") = b, x2 __asm__("x2") = c, \
                   x3 __asm__("x3") = d, x4 __asm__("x4") = e, x5 __asm__("x5") = f,                         \
                   x10 __asm__("x10") = CALL_MARK;                                                           \
  __asm__ volatile(instruction                                                                               \
                   : "+r"(x0), "+r"(x5)                                                                      \
                   : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x10)                                   \
                   : "x9", "memory");                                                                        \
  return x0
#else
#error "quicify runs on x86-64 and arm64"
#endif

// As the program itself would make it.
static inline long system_call(long number, long a, long b, long c, long d, long e, long f) {
  SYSTEM_CALL(PLAIN_INSTRUCTION);
}

static inline long marked_call(long number, long a, long b, long c, long d, long e, long f) {
  SYSTEM_CALL(MARKED_INSTRUCTION);
}

// The calls that the net may trap. None has a sixth argument of more than 32 bits.
static inline bool is_netted(long number) {
  switch (number) {
#ifdef SYS_dup2
    case SYS_dup2:
#endif
    case SYS_socket:
    case SYS_bind:
    case SYS_connect:
    case SYS_listen:
    case SYS_accept:
    case SYS_accept4:
    case SYS_shutdown:
    case SYS_getsockname:
    case SYS_getpeername:
    case SYS_getsockopt:
    case SYS_setsockopt:
    case SYS_sendto:
    case SYS_ioctl:
    case SYS_dup:
    case SYS_dup3:
    case SYS_fcntl:
    case SYS_epoll_ctl:
    case SYS_io_uring_setup:
      return true;
    default:
      return false;
  }
}

// sys(close, fd) makes the call of that name, with up to six arguments. The net lets it by.
#define sys(name, ...) SYS_PADDED(SYS_##name, ##__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0)
#define SYS_PADDED(number, a, b, c, d, e, f, ...)                                                     \
  (is_netted(number) ? marked_call : system_call)(number, (long)(a), (long)(b), (long)(c), (long)(d), \
                                                  (long)(e), (long)(f))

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

// Zero unless `fd` is an open socket.
static inline uint64_t socket_inode(int fd) {
  struct stat status = {0};
  return sys(fstat, fd, &status) == 0 && S_ISSOCK(status.st_mode) ? status.st_ino : 0;
}

static inline void close_owned(const int *fd) {
  if (*fd >= 0) sys(close, *fd);
}

typedef struct owned {
  int *fd;
  struct owned *outer;
} owned_t;

#ifdef HOOK_GUEST
// Inside another's program a scope can be left in more ways than by returning: see preload/guard.c.
void owned_enter(owned_t *scope);
void owned_leave(owned_t *scope);
// To be called when a wait that should be short is not, so that the user can still end the program.
void owned_stalled(void);
#else
static inline void owned_stalled(void) {}
static inline void owned_enter(owned_t *scope) { (void)scope; }
static inline void owned_leave(owned_t *scope) { close_owned(scope->fd); }
#endif

// Declares a descriptor that is closed when it goes out of scope. A negative value stands for none.
#define OWNED(name, value)                                                    \
  int name = -1;                                                              \
  __attribute__((cleanup(owned_leave))) owned_t name##_scope = {.fd = &name}; \
  owned_enter(&name##_scope);                                                 \
  name = (value)

// Takes a descriptor out of an OWNED variable.
static inline int disown(int *fd) {
  int taken = *fd;
  *fd = -1;
  return taken;
}
