// Echoes a line through a connection to itself: as a program, or with -shared as a library's `echo_self`.
// With -DINLINE it makes each call with an instruction of its own.
#include <netinet/in.h>
#include <stdio.h>
#include <unistd.h>

#ifdef INLINE
#include "../../../native-hook/system.h"
#define CALL(name, a, b, c) system_call(SYS_##name, a, (long)(b), (long)(c), 0, 0, 0)
#define LISTEN(fd) CALL(listen, fd, 1, 0)
#else
#define CALL(name, ...) name(__VA_ARGS__)
#define LISTEN(fd) listen(fd, 1)
#endif

int echo_self(void) {
  struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  struct sockaddr *name = (struct sockaddr *)&address;
  socklen_t length = sizeof address;
  int listener = CALL(socket, AF_INET, SOCK_STREAM, 0), client = CALL(socket, AF_INET, SOCK_STREAM, 0);
  if (listener < 0) return puts("no socket") < 0 || fflush(stdout);
  if (CALL(bind, listener, name, length) || LISTEN(listener) || CALL(getsockname, listener, name, &length) ||
      CALL(connect, client, name, length) || write(client, "echoed\n", 7) < 0)
    return 1;
  char line[16];
  return write(1, line, read(CALL(accept, listener, NULL, NULL), line, sizeof line)) != 7;
}

int main(void) { return echo_self(); }
