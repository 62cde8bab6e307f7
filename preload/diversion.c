// The C library calls its own socket functions for name lookups, interface lists and syslog. Under the net
// those calls would wait for the supervisor, and a signal in that moment makes a call fail with EINTR that
// never does otherwise. So the first instruction of each function becomes a jump to our wrapper, whose calls
// are marked.
#include <fcntl.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>

#include "front.h"

#if defined(__x86_64__)
enum { DNS_PORT = 53, JUMP = 0xe9, JUMP_LENGTH = 5, BREAKPOINT = 0xcc };

// The C library's DNS over TCP stays as it is. IPv6 has its port in the same place.
static int connect_from_within(int fd, const struct sockaddr_in *address, socklen_t length) {
  bool is_lookup = in_c_library(__builtin_return_address(0)) && address && length >= sizeof *address &&
                   (address->sin_family == AF_INET || address->sin_family == AF_INET6) &&
                   address->sin_port == htons(DNS_PORT);
  return is_lookup ? PASSED_WAITING(connect, fd, address, length) : connect(fd, address, length);
}

// Writing through /proc works where code may not be made writable.
static void write_code(int memory, uint8_t *at, const uint8_t *code) {
  if (memory >= 0 && sys(pwrite64, memory, code, JUMP_LENGTH, at) == JUMP_LENGTH) return;
  uintptr_t page = (uintptr_t)at & -getauxval(AT_PAGESZ), size = (uintptr_t)at + JUMP_LENGTH - page;
  if (sys(mprotect, page, size, PROT_READ | PROT_WRITE | PROT_EXEC) < 0) return;
  memcpy(at, code, JUMP_LENGTH);
  sys(mprotect, page, size, PROT_READ | PROT_EXEC);
}

static void divert(int memory, const real_t *real, void *wrapper) {
  uint8_t *at = real->function, code[JUMP_LENGTH] = {JUMP};
  if (!real->plain) return;
  // An indirect call must still land on its endbr64.
  if (memcmp(at, "\xf3\x0f\x1e\xfa", 4) == 0) at += 4;
  intptr_t distance = (intptr_t)wrapper - (intptr_t)(at + JUMP_LENGTH);
  // A debugger would later put back the byte that it replaced.
  if (distance != (int32_t)distance || memchr(at, BREAKPOINT, JUMP_LENGTH)) return;
  memcpy(code + 1, &(int32_t){distance}, sizeof(int32_t));
  write_code(memory, at, code);
}

// Only at the start, and only without threads, can no call be half way through those bytes.
__attribute__((constructor(102))) static void divert_all(void) {
  extern char __libc_single_threaded __attribute__((weak));
  if (!marking || !front_has_supervisor() || reserve != RESERVE_NONE) return;
  if (&__libc_single_threaded && !__libc_single_threaded) return;
  diverted = true;
  OWNED(memory, sys(openat, AT_FDCWD, "/proc/self/mem", O_WRONLY | O_CLOEXEC));
#define DIVERT(name) divert(memory, REAL_ENTRY(name), name)
  DIVERT(bind), DIVERT(getsockname), DIVERT(getpeername), DIVERT(getsockopt), DIVERT(setsockopt),
      DIVERT(sendto);
  divert(memory, REAL_ENTRY(connect), connect_from_within);
}
#endif
