#include <sys/mman.h>
#include <unistd.h>

#include "addon.h"

// releaseMemory(bytes): gives the whole pages within `bytes` back to the kernel. They then read as zeros.
EXPORT(releaseMemory) {
  bytes_t bytes = bytes_argument(call, 0);
  uintptr_t mask = (uintptr_t)sysconf(_SC_PAGESIZE) - 1;
  uintptr_t start = ((uintptr_t)bytes.data + mask) & ~mask,
            end = ((uintptr_t)bytes.data + bytes.length) & ~mask;
  if (!call->ok || start >= end) return NULL;
  return system_result(call, madvise((void *)start, end - start, MADV_DONTNEED));
}
