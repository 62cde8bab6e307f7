// Says whether it gets an io_uring. With -DSOCKETS it also makes a socket, and has no other way to connect
// it.
#include <linux/io_uring.h>
#include <stdio.h>

#include "../../../native-hook/system.h"

int main(void) {
#ifdef SOCKETS
  socket(AF_INET, SOCK_STREAM, 0);
#endif
  struct io_uring_params parameters = {0};
  long ring = system_call(SYS_io_uring_setup, 4, (long)&parameters, 0, 0, 0, 0);
  puts(ring >= 0 ? "ring" : ring == -ENOSYS ? "no ring" : "failed");
}
