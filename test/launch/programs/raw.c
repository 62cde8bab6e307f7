// Echoes a line through a connection to itself, with no C library: every call is an inline instruction.
#include <netinet/in.h>

#include "../../../native-hook/system.h"

// Without the mark that lets our own calls by.
#define is_netted(number) false

static long checked(long result) {
  if (result < 0) sys(exit, -result);
  return result;
}

#ifdef __x86_64__
__attribute__((force_align_arg_pointer))
#endif
void _start(void) {
  struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {__builtin_bswap32(INADDR_LOOPBACK)}};
  socklen_t length = sizeof address;
  int listener = checked(sys(socket, AF_INET, SOCK_STREAM));
  checked(sys(bind, listener, &address, length));
  checked(sys(listen, listener, 1));
  checked(sys(getsockname, listener, &address, &length));
  int client = checked(sys(socket, AF_INET, SOCK_STREAM));
  checked(sys(connect, client, &address, length));
  int accepted = checked(sys(accept, listener));
  checked(sys(write, client, "raw calls\n", 10));
  char line[16];
  long size = checked(sys(read, accepted, line, sizeof line));
  checked(sys(write, 1, line, size));
  sys(exit, 0);
}
