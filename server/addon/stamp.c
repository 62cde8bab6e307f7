// Whether a file has changed, at a fraction of the cost of Node's stat.
#include <string.h>
#include <sys/stat.h>

#include "../../src/addon/addon.h"

typedef struct {
  int64_t error, device, inode, size, seconds, nanoseconds;
} stamp_t;

// (path with its zero byte, stamp) -> 1 unless the file is as the stamp says, which then says how it is now.
EXPORT_QUICK(fileChanged) {
  bytes_t path = bytes_argument(call, 0), kept = bytes_argument(call, 1);
  require(call, path.length > 0 && path.data[path.length - 1] == 0, "the path has no end");
  if (!require(call, kept.length == sizeof(stamp_t), "the stamp has the wrong size")) return NULL;
  struct stat file = {0};
  int error = stat((const char *)path.data, &file) < 0 ? errno : 0;
  stamp_t stamp = {error, file.st_dev, file.st_ino, file.st_size, file.st_ctim.tv_sec, file.st_ctim.tv_nsec};
  bool changed = memcmp(&stamp, kept.data, sizeof stamp) != 0;
  memcpy(kept.data, &stamp, sizeof stamp);
  return number_result(call, changed);
}
