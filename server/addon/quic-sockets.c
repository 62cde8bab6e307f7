// For protocol 261: memory shared with a program, and the UDP sockets that the server makes or copies for
// one.
#include <fcntl.h>
#include <netinet/in.h>
#include <sys/mman.h>
#include <unistd.h>

#include "../../native-hook/address.h"
#include "../../src/addon/addon.h"

static bool map_nothing(void *at, size_t length, void **mapped) {
  *mapped =
      mmap(at, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | (at ? MAP_FIXED : 0), -1, 0);
  return *mapped != MAP_FAILED;
}

// sharedReserve(length): an ArrayBuffer of whole pages, for sharedOpen. It is never freed, because V8 makes
// all typed arrays slower once one has been detached.
EXPORT(sharedReserve) {
  int length = int_argument(call, 0);
  if (!require(call, length > 0, "the length is out of range")) return NULL;
  void *mapped;
  napi_value buffer = NULL;
  if (!map_nothing(NULL, length, &mapped)) return system_result(call, -1);
  napi_create_external_arraybuffer(call->env, mapped, length, NULL, NULL, &buffer);
  return buffer;
}

static bytes_t reserved_argument(call_t *call) {
  bytes_t bytes = bytes_argument(call, 0);
  require(call, bytes.length > 0 && (uintptr_t)bytes.data % getpagesize() == 0,
          "the bytes were not reserved");
  return bytes;
}

// sharedOpen(bytes): puts a new file under the bytes, and returns it. No holder can cut it short under us.
EXPORT(sharedOpen) {
  bytes_t bytes = reserved_argument(call);
  if (!call->ok) return NULL;
  int fd = memfd_create("quicify-lane", MFD_CLOEXEC | MFD_ALLOW_SEALING);
  if (fd < 0) return system_result(call, fd);
  if (ftruncate(fd, bytes.length) == 0 &&
      fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) == 0 &&
      mmap(bytes.data, bytes.length, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, fd, 0) != MAP_FAILED)
    return number_result(call, fd);
  int error = errno;
  close(fd);
  return number_result(call, -error);
}

// sharedClose(bytes, fd): frees the file's pages, so that all who have mapped it read zeros, and lets go of
// it.
EXPORT(sharedClose) {
  bytes_t bytes = reserved_argument(call);
  int fd = int_argument(call, 1);
  if (!call->ok) return NULL;
  fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, bytes.length + getpagesize());
  close(fd);
  return system_result(call, map_nothing(bytes.data, bytes.length, &(void *){0}) ? 0 : -1);
}

// duplicate(fd)
EXPORT(duplicate) {
  int fd = int_argument(call, 0);
  return call->ok ? system_result(call, fcntl(fd, F_DUPFD_CLOEXEC, 0)) : NULL;
}

// udpWithOptions(family, endpoint, options): a bound socket. Each option is a level, a name and a value.
EXPORT(udpWithOptions) {
  size_t count;
  int family = int_argument(call, 0);
  bytes_t endpoint = bytes_argument(call, 1);
  const int32_t *options = array_argument(call, 2, napi_int32_array, &count);
  if (!require(call, endpoint.length == sizeof(endpoint_t), "that is no endpoint")) return NULL;
  int fd = socket(family, SOCK_DGRAM | SOCK_CLOEXEC, IPPROTO_UDP), result = 0;
  if (fd < 0) return system_result(call, fd);
  for (size_t at = 0; result == 0 && at + 3 <= count; at += 3)
    if (setsockopt(fd, options[at], options[at + 1], &options[at + 2], sizeof *options)) result = -errno;
  if (result == 0) result = endpoint_bind(fd, family, (const endpoint_t *)endpoint.data);
  if (result < 0) close(fd);
  return number_result(call, result < 0 ? result : fd);
}
