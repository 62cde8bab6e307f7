#include "program.h"

#include <elf.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "../system.h"

#if defined(__x86_64__)
#define OWN_MACHINE EM_X86_64
#elif defined(__aarch64__)
#define OWN_MACHINE EM_AARCH64
#else
#error "quicify runs on x86-64 and arm64"
#endif

#ifdef __GLIBC__
#define OTHER_LOADER "ld-musl"
#else
#define OTHER_LOADER "ld-linux"
#endif

// The kernel reads this much of a file to choose its format, and follows this many "#!" lines.
enum { HEAD_SIZE = 256, MAX_INTERPRETERS = 5 };
enum { MAX_SEGMENTS = 128, MAX_LIBRARIES = 256, MAX_SECTION_NAMES = 2048, MAX_SYMBOL_NAMES = 16384 };

static int runnable(const char *path) {
  struct stat status;
  if (stat(path, &status) < 0) return errno;
  if (!S_ISREG(status.st_mode)) return EACCES;
  return faccessat(AT_FDCWD, path, X_OK, AT_EACCESS) < 0 ? errno : 0;
}

int program_find(const char *name, char path[PATH_MAX]) {
  size_t length = strlen(name);
  if (length == 0) return ENOENT;
  if (length >= PATH_MAX) return ENAMETOOLONG;
  if (strchr(name, '/')) return runnable(memcpy(path, name, length + 1));

  const char *folder = getenv("PATH");
  if (!folder) folder = "/bin:/usr/bin";
  for (int verdict = ENOENT;;) {
    const char *end = strchrnul(folder, ':');
    if ((size_t)(end - folder) + length + 3 <= PATH_MAX) {
      char *next = end == folder ? stpcpy(path, ".") : mempcpy(path, folder, end - folder);
      strcpy(stpcpy(next, "/"), name);
      int error = runnable(path);
      if (error == 0) return 0;
      // As in a shell, a folder that we may not search hides no program.
      if (error == EACCES && access(path, F_OK) == 0) verdict = EACCES;
    }
    if (*end == '\0') return verdict;
    folder = end + 1;
  }
}

static bool read_at(int fd, void *into, size_t size, uint64_t offset) {
  return pread(fd, into, size, (off_t)offset) == (ssize_t)size;
}

static bool holds_text(int fd, uint64_t offset, uint64_t size, const char *text) {
  char bytes[MAX_SECTION_NAMES];
  ssize_t count = pread(fd, bytes, size < sizeof bytes ? size : sizeof bytes, (off_t)offset);
  return count > 0 && memmem(bytes, count, text, strlen(text));
}

static bool section_at(int fd, const Elf64_Ehdr *header, unsigned index, Elf64_Shdr *section) {
  return index < header->e_shnum &&
         read_at(fd, section, sizeof *section, header->e_shoff + (uint64_t)index * sizeof *section);
}

static bool segment_at(int fd, const Elf64_Ehdr *header, unsigned index, Elf64_Phdr *segment) {
  return index < header->e_phnum && index < MAX_SEGMENTS &&
         read_at(fd, segment, sizeof *segment, header->e_phoff + (uint64_t)index * sizeof *segment);
}

// Go's runtime makes its own system calls even when it is linked with the C library. Stripping keeps the
// section that describes the build.
static bool is_go(int fd, const Elf64_Ehdr *header) {
  Elf64_Shdr names;
  return section_at(fd, header, header->e_shstrndx, &names) &&
         holds_text(fd, names.sh_offset, names.sh_size, ".go.buildinfo");
}

static uint64_t file_offset(int fd, const Elf64_Ehdr *header, uint64_t address) {
  Elf64_Phdr segment;
  for (unsigned i = 0; segment_at(fd, header, i, &segment); i++) {
    if (segment.p_type == PT_LOAD && address - segment.p_vaddr < segment.p_filesz)
      return address - segment.p_vaddr + segment.p_offset;
  }
  return 0;
}

typedef struct {
  Elf64_Dyn entries[MAX_LIBRARIES];
  size_t count;
  // Where the names of libraries and symbols are in the file.
  uint64_t strings, strings_size;
} dynamic_t;

static void read_dynamic(int fd, const Elf64_Ehdr *header, dynamic_t *dynamic) {
  ssize_t size = 0;
  Elf64_Phdr segment;
  for (unsigned i = 0; size == 0 && segment_at(fd, header, i, &segment); i++)
    if (segment.p_type == PT_DYNAMIC)
      size = pread(fd, dynamic->entries, sizeof dynamic->entries, segment.p_offset);
  dynamic->count = dynamic->strings = dynamic->strings_size = 0;
  for (const Elf64_Dyn *entry = dynamic->entries;
       size > 0 && dynamic->count < size / sizeof *entry && entry->d_tag != DT_NULL;
       entry++, dynamic->count++) {
    if (entry->d_tag == DT_STRTAB) dynamic->strings = file_offset(fd, header, entry->d_un.d_ptr);
    if (entry->d_tag == DT_STRSZ) dynamic->strings_size = entry->d_un.d_val;
  }
}

// The sanitizer's runtime is always the first library.
static bool links_asan(int fd, const Elf64_Ehdr *header) {
  dynamic_t dynamic;
  read_dynamic(fd, header, &dynamic);
  return dynamic.count > 0 && dynamic.entries[0].d_tag == DT_NEEDED &&
         holds_text(fd, dynamic.strings + dynamic.entries[0].d_un.d_val, 16, "asan");
}

// A name may be stored as the end of a longer one.
static bool names_any(const char *strings, size_t size, const char *const names[]) {
  for (; *names; names++)
    if (memmem(strings, size, *names, strlen(*names) + 1)) return true;
  return false;
}

bool program_connects_by_ring(const char *path) {
  OWNED(fd, open(path, O_RDONLY | O_CLOEXEC));
  Elf64_Ehdr header;
  if (fd < 0 || !read_at(fd, &header, sizeof header, 0)) return false;
  dynamic_t dynamic;
  read_dynamic(fd, &header, &dynamic);
  char strings[MAX_SYMBOL_NAMES];
  size_t size = dynamic.strings_size;
  return size <= sizeof strings && read_at(fd, strings, size, dynamic.strings) &&
         names_any(strings, size, (const char *[]){"socket", "listen", NULL}) &&
         !names_any(strings, size, (const char *[]){"connect", "accept", "accept4", "sendto", "ioctl", NULL});
}

static struct program inspect_elf(int fd, const Elf64_Ehdr *header) {
  if (header->e_ident[EI_CLASS] == ELFCLASS32) return (struct program){.kind = PROGRAM_32_BIT};
  if (header->e_machine != OWN_MACHINE) return (struct program){.kind = PROGRAM_OTHER_MACHINE};
  if (is_go(fd, header)) return (struct program){.kind = PROGRAM_GO};

  struct program program = {.kind = PROGRAM_STATIC};
  Elf64_Phdr segment;
  for (unsigned i = 0; segment_at(fd, header, i, &segment); i++) {
    if (segment.p_type == PT_INTERP) {
      bool other = holds_text(fd, segment.p_offset, segment.p_filesz, OTHER_LOADER);
      program.kind = other ? PROGRAM_OTHER_LIBC : PROGRAM_DYNAMIC;
    }
  }
  program.links_asan = program.kind == PROGRAM_DYNAMIC && links_asan(fd, header);
  return program;
}

// The loader ignores LD_PRELOAD only where exec really grants something.
static enum program_kind privilege_of(const char *path) {
  struct stat file;
  struct statvfs mount;
  if (stat(path, &file) < 0) return PROGRAM_DYNAMIC;
  enum program_kind kind = PROGRAM_DYNAMIC;
  if ((file.st_mode & S_ISUID) && file.st_uid != getuid())
    kind = PROGRAM_SETUID;
  else if ((file.st_mode & S_ISGID) && (file.st_mode & S_IXGRP) && file.st_gid != getgid())
    kind = PROGRAM_SETGID;
  else if (getuid() != 0 && getxattr(path, "security.capability", NULL, 0) > 0)
    kind = PROGRAM_CAPABILITIES;
  if (kind == PROGRAM_DYNAMIC || (statvfs(path, &mount) == 0 && (mount.f_flag & ST_NOSUID)))
    return PROGRAM_DYNAMIC;
  bool granted = kind == PROGRAM_CAPABILITIES || prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) != 1;
  return granted ? kind : PROGRAM_DYNAMIC;
}

static struct program inspect(const char *path, int interpreters_left) {
  union {
    Elf64_Ehdr elf;
    char text[HEAD_SIZE + 1];
  } head = {0};
  struct program program = {.kind = PROGRAM_DYNAMIC};
  if (runnable(path) != 0) return program;

  int fd = open(path, O_RDONLY | O_CLOEXEC);
  program.unreadable = fd < 0;
  if (fd >= 0) {
    if (pread(fd, head.text, HEAD_SIZE, 0) >= (ssize_t)sizeof head.elf && !memcmp(head.text, ELFMAG, SELFMAG))
      program = inspect_elf(fd, &head.elf);
    close(fd);
  }
  if (head.text[0] == '#' && head.text[1] == '!' && interpreters_left > 0) {
    char *interpreter = head.text + 2 + strspn(head.text + 2, " \t");
    interpreter[strcspn(interpreter, " \t\n")] = '\0';
    return inspect(interpreter, interpreters_left - 1);
  }
  enum program_kind privilege = privilege_of(path);
  if (privilege != PROGRAM_DYNAMIC) program.kind = privilege;
  if (program.kind == PROGRAM_DYNAMIC && (geteuid() != getuid() || getegid() != getgid()))
    program.kind = PROGRAM_CHANGED_USER;
  return program;
}

struct program program_inspect(const char *path) {
  if (runnable(path) != 0) return (struct program){.kind = PROGRAM_DYNAMIC};
  struct program program = inspect(path, MAX_INTERPRETERS);
  program.runnable = true;
  return program;
}

bool program_needs_supervisor(enum program_kind kind) {
  return kind == PROGRAM_STATIC || kind == PROGRAM_GO || kind == PROGRAM_OTHER_LIBC ||
         kind == PROGRAM_CHANGED_USER;
}

bool program_is_privileged(enum program_kind kind) {
  return kind == PROGRAM_SETUID || kind == PROGRAM_SETGID || kind == PROGRAM_CAPABILITIES;
}

const char *program_obstacle(enum program_kind kind) {
  static const char *const OBSTACLES[] = {
      [PROGRAM_DYNAMIC] = "may be out of the preload hook's reach",
      [PROGRAM_CHANGED_USER] = "starts with a changed effective user or group",
      [PROGRAM_STATIC] = "is statically linked",
      [PROGRAM_GO] = "is a Go program",
      [PROGRAM_OTHER_LIBC] = "uses another C library",
      [PROGRAM_SETUID] = "is setuid",
      [PROGRAM_SETGID] = "is setgid",
      [PROGRAM_CAPABILITIES] = "has file capabilities",
      [PROGRAM_32_BIT] = "is a 32-bit program",
      [PROGRAM_OTHER_MACHINE] = "is built for another processor",
  };
  return OBSTACLES[kind];
}
