#include "spare.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <time.h>
#include <unistd.h>

#include "../system.h"
#include "environment.h"
#include "process.h"

// Programs that are older than this go back to the installed files.
enum { KEPT_SECONDS = 30 * 24 * 3600 };

static bool copy(const char *name, const char *folder) {
  const char *target = text("%s/%s", folder, name), *draft = text("%s.%d", target, getpid());
  OWNED(from, open(text("%s/%s", native_folder(), name), O_RDONLY | O_CLOEXEC));
  OWNED(to, from < 0 ? -1 : open(draft, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0755));
  if (to < 0) return false;
  ssize_t count;
  while ((count = sendfile(to, from, NULL, 1 << 24)) > 0) continue;
  // A file that a crash left empty would be ignored by the loader.
  if (count == 0 && fsync(to) == 0 && close(disown(&to)) == 0 && rename(draft, target) == 0) return true;
  unlink(draft);
  return false;
}

static void remove_old(const char *parent) {
  DIR *list = opendir(parent);
  for (struct dirent *entry; list && (entry = readdir(list));) {
    const char *folder = text("%s/%s", parent, entry->d_name);
    struct stat status;
    if (entry->d_name[0] == '.' || lstat(folder, &status) < 0 || time(NULL) - status.st_mtime < KEPT_SECONDS)
      continue;
    unlink(text("%s/" LIBRARY_NAME, folder));
    unlink(text("%s/" LAUNCHER_NAME, folder));
    rmdir(folder);
  }
  if (list) closedir(list);
}

// Code is loaded from here, so nobody else may be able to replace any part of the path.
static bool is_safe(char *path) {
  for (char *slash = path + strlen(path); slash > path; slash--) {
    if (*slash && *slash != '/') continue;
    char kept = *slash;
    *slash = '\0';
    struct stat status;
    bool safe = stat(path, &status) < 0 || ((status.st_uid == 0 || status.st_uid == geteuid()) &&
                                            (!(status.st_mode & S_IWOTH) || (status.st_mode & S_ISVTX)));
    *slash = kept;
    if (!safe) return false;
  }
  return true;
}

char *spare_library(const char *state) {
  struct stat library, launcher;
  if (stat(text("%s/" LIBRARY_NAME, native_folder()), &library) < 0 || stat("/proc/self/exe", &launcher) < 0)
    return NULL;
  char *folder =
      text("%s/hook/%llx-%llx-%llx", state, (long long)library.st_ino,
           library.st_ctim.tv_sec * 1000000000ll + library.st_ctim.tv_nsec, (long long)launcher.st_ino);
  char *spare = text("%s/" LIBRARY_NAME, folder);
  if (strpbrk(spare, ": $") || !is_safe(spare)) return NULL;
  if (access(spare, R_OK) < 0) {
    remove_old(text("%s/hook", state));
    if (!make_parents(spare) || !copy(LAUNCHER_NAME, folder) || !copy(LIBRARY_NAME, folder)) return NULL;
  }
  utimensat(AT_FDCWD, folder, NULL, 0);
  struct statvfs mount;
  return statvfs(spare, &mount) == 0 && !(mount.f_flag & ST_NOEXEC) && is_safe(spare) ? spare : NULL;
}
