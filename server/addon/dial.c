// Connects to a control socket. Node pads an abstract name in some versions, and cannot tell who answers.
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "../../src/addon/addon.h"

// (name, [pid, uid, gid]) -> the connection. A name that starts with a zero byte is abstract.
EXPORT(dialControl) {
  bytes_t bytes = bytes_argument(call, 0);
  size_t count;
  int32_t *credentials = array_argument(call, 1, napi_int32_array, &count);
  if (!require(call, count == 3, "expected room for three numbers")) return NULL;
  struct sockaddr_un name = {.sun_family = AF_UNIX};
  if (bytes.length == 0 || bytes.length >= sizeof name.sun_path) return number_result(call, -ENAMETOOLONG);
  memcpy(name.sun_path, bytes.data, bytes.length);
  int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd < 0) return system_result(call, fd);
  if (connect(fd, (struct sockaddr *)&name, offsetof(struct sockaddr_un, sun_path) + bytes.length) == 0 &&
      getsockopt(fd, SOL_SOCKET, SO_PEERCRED, credentials, &(socklen_t){sizeof(struct ucred)}) == 0)
    return number_result(call, fd);
  napi_value failure = system_result(call, -1);
  close(fd);
  return failure;
}
