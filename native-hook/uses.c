// Finds every descriptor and epoll registration of one socket in a process, by reading /proc.
#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "hook.h"
#include "system.h"

typedef struct {
  int process;
  unsigned long long inode, device;
  hook_visit_t *visit;
  void *context;
} search_t;

typedef void line_reader_t(const search_t *search, hook_use_t *use, const char *line);

static unsigned long long value_after(const char *line, const char *label, int base) {
  const char *found = strstr(line, label);
  return found ? strtoull(found + strlen(label), NULL, base) : 0;
}

static void read_flags(const search_t *search, hook_use_t *use, const char *line) {
  if (strncmp(line, "flags:", 6) != 0) return;
  use->close_on_exec = value_after(line, "flags:", 8) & O_CLOEXEC;
  search->visit(search->context, use);
}

static void read_registration(const search_t *search, hook_use_t *use, const char *line) {
  if (strncmp(line, "tfd:", 4) != 0) return;
  if (value_after(line, " ino:", 16) != search->inode || value_after(line, " sdev:", 16) != search->device)
    return;
  use->fd = value_after(line, "tfd:", 10);
  use->event.events = value_after(line, "events:", 16);
  use->event.data.u64 = value_after(line, "data:", 16);
  search->visit(search->context, use);
}

// The kernel composes the whole file at the first read, so a visitor may change what it describes.
static void read_info(const search_t *search, const char *number, hook_use_t use, line_reader_t *reader) {
  char text[2048];
  snprintf(text, sizeof text, "fdinfo/%s", number);
  OWNED(file, sys(openat, search->process, text, O_RDONLY | O_CLOEXEC));
  size_t have = 0;
  for (long got; (got = sys(read, file, text + have, sizeof text - have)) > 0;) {
    char *line = text, *end = text + have + got;
    for (char *stop; (stop = memchr(line, '\n', end - line)); line = stop + 1) {
      *stop = 0;
      reader(search, &use, line);
    }
    have = end - line;
    memmove(text, line, have);
  }
}

int hook_find_uses(pid_t pid, int fd, hook_visit_t *visit, void *context) {
  struct stat status = {0};
  int result = sys(fstat, fd, &status);
  if (result < 0) return result;
  char path[32] = "/proc/thread-self", wanted[32];
  if (pid) snprintf(path, sizeof path, "/proc/%d", pid);
  snprintf(wanted, sizeof wanted, "socket:[%llu]", (unsigned long long)status.st_ino);
  OWNED(process, sys(openat, AT_FDCWD, path, O_PATH | O_DIRECTORY | O_CLOEXEC));
  if (process < 0) return process;
  OWNED(folder, sys(openat, process, "fd", O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (folder < 0) return folder;
  // fdinfo gives the device in the kernel's own encoding.
  search_t search = {process, status.st_ino, major(status.st_dev) << 20 | minor(status.st_dev), visit,
                     context};

  _Alignas(struct dirent64) char entries[2048] = {0};
  for (long size; (size = sys(getdents64, folder, entries, sizeof entries)) > 0;) {
    for (long at = 0; at < size;) {
      unsigned short length;
      memcpy(&length, entries + at + offsetof(struct dirent64, d_reclen), sizeof length);
      const char *name = entries + at + offsetof(struct dirent64, d_name);
      at += length;
      char target[32] = "";
      if (sys(readlinkat, folder, name, target, sizeof target - 1) < 0) continue;
      if (strcmp(target, wanted) == 0) {
        read_info(&search, name, (hook_use_t){.fd = atoi(name), .epoll_fd = -1}, read_flags);
      } else if (strcmp(target, "anon_inode:[eventpoll]") == 0) {
        read_info(&search, name, (hook_use_t){.epoll_fd = atoi(name)}, read_registration);
      }
    }
  }
  return 0;
}
