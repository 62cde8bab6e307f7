#include "objects.h"

#include <string.h>
#include <sys/param.h>

#include "front.h"
#include "net.h"
#include "ring.h"

// Reading a megabyte of code takes about a quarter of a millisecond, at every start.
enum { MAX_CODE = 16 << 20, MAX_NAMES = 256 << 10 };
enum { CALLS_SOCKET = 1, CALLS_CONNECT = 2, CALLS_RING = 4 };

typedef struct {
  // Of the loader's counts, as they were at the last look.
  unsigned long long added, removed;
  size_t seen, index;
  const char *finding;
  bool has_ring;
} survey_t;

static int kind_of_call(uint32_t number) {
  if (number == SYS_connect || number == SYS_listen) return CALLS_CONNECT;
  return number == SYS_socket ? CALLS_SOCKET : number == SYS_io_uring_setup ? CALLS_RING : 0;
}

#if defined(__x86_64__)
enum { REACH = 32, MOVE_TO_EAX = 0xb8, MOVE_TO_EDI = 0xbf, MOVE_TO_RAX = 0xc0, RETURN = 0xc3 };

// Whether the code loads (SYS_socket, AF_INET or AF_INET6, SOCK_STREAM) as the arguments of a function.
static bool passes_socket_call(const uint8_t *code, size_t size) {
  for (const uint8_t *at = code; (at = memmem(at, code + size - at, "\xbf\x29\0\0\0", 5)); at += 5) {
    const uint8_t *start = at - MIN(REACH, at - code);
    size_t length = MIN(2 * REACH, code + size - start);
    if ((memmem(start, length, "\xbe\x02\0\0\0", 5) || memmem(start, length, "\xbe\x0a\0\0\0", 5)) &&
        memmem(start, length, "\xba\x01", 2))
      return true;
  }
  return false;
}

// A call's number is loaded shortly before the instruction, or is passed to a function that has it. In much
// code these bytes also occur by chance, so there only a load of the call's own register counts.
static int calls_in(const uint8_t *code, size_t size) {
  int calls = 0, last_move = size < MAX_NAMES ? MOVE_TO_EDI : MOVE_TO_EAX;
  bool any = false;
  for (const uint8_t *at = code; (at = memmem(at, code + size - at, "\x0f\x05", 2)); at += 2) {
    any = true;
    for (const uint8_t *move = at - 5; move >= code && at - move <= REACH; move--) {
      uint32_t number;
      memcpy(&number, move + 1, sizeof number);
      bool loads = (*move >= MOVE_TO_EAX && *move <= last_move) || *move == MOVE_TO_RAX;
      if (loads && move[5] != RETURN) calls |= kind_of_call(number);
    }
  }
  return any && passes_socket_call(code, size) ? calls | CALLS_SOCKET | CALLS_CONNECT : calls;
}
#else
// A call's number is moved to x8 or w8 shortly before the instruction.
static int calls_in(const uint8_t *code, size_t size) {
  enum { REACH = 8 };
  const uint32_t SVC = 0xd4000001, MOVE_TO_8 = 0x52800008, NUMBER_AND_WIDTH = 0x801fffe0;
  const uint32_t *words = (const void *)code;
  int calls = 0;
  for (size_t at = 0; at < size / 4; at++) {
    for (size_t back = 1; words[at] == SVC && back <= REACH && back <= at; back++)
      if ((words[at - back] & ~NUMBER_AND_WIDTH) == MOVE_TO_8)
        calls |= kind_of_call(words[at - back] >> 5 & 0xffff);
  }
  return calls;
}
#endif

static bool has_go_note(const char *notes, size_t size) {
  // The type, 4, and the name of the note that holds Go's build id.
  return memmem(notes, size, "\4\0\0\0Go\0\0", 8);
}

static const char *finding_in_names(const ElfW(Dyn) * entry, uintptr_t base, bool is_program) {
  const char *names = NULL;
  size_t size = 0;
  for (; entry->d_tag != DT_NULL; entry++) {
    // The loader has added the base, except in the kernel's own library.
    if (entry->d_tag == DT_STRTAB && entry->d_un.d_ptr >= base) names = (const char *)entry->d_un.d_ptr;
    if (entry->d_tag == DT_STRSZ) size = entry->d_un.d_val;
  }
  if (!names || size > MAX_NAMES) return NULL;
#define NAMES(name) memmem(names, size, "\0" name, sizeof name + 1)
  if (NAMES("_cgo_topofstack")) return "loads a Go library";
  bool remote = is_program && (NAMES("rcmd") || NAMES("rcmd_af") || NAMES("rexec") || NAMES("rexec_af"));
  return remote ? "connects through the C library's rcmd or rexec" : NULL;
}

// The system's libraries call the C library, save those that are known here by other signs.
static bool is_systems(const char *path) {
  return strncmp(path, "/lib", 4) == 0 || strncmp(path, "/usr/lib", 8) == 0 ||
         strncmp(path, "linux-", 6) == 0;
}

static int inspect(struct dl_phdr_info *object, size_t size, void *context) {
  (void)size;
  survey_t *survey = context;
  bool is_program = survey->index++ == 0;
  if (is_program) {
    if (object->dlpi_adds == survey->added) return 1;
    if (object->dlpi_subs != survey->removed) survey->seen = 1;
    survey->added = object->dlpi_adds;
    survey->removed = object->dlpi_subs;
  }
  if (survey->index <= survey->seen) return 0;
  survey->seen = survey->index;
  const char *name = strrchr(object->dlpi_name, '/') ?: "";
  if (!strcmp(name, "/libquicify.so") || !strcmp(name, "/libc.so.6") || !strncmp(name, "/ld-linux", 9))
    return 0;
  if (!strncmp(name, "/liburing", 9)) survey->has_ring = true;

  for (const ElfW(Phdr) *segment = object->dlpi_phdr; segment < object->dlpi_phdr + object->dlpi_phnum;
       segment++) {
    const void *start = (const void *)(object->dlpi_addr + segment->p_vaddr);
    const char *finding = NULL;
    if (segment->p_type == PT_NOTE && has_go_note(start, segment->p_filesz)) finding = "loads a Go library";
    if (segment->p_type == PT_DYNAMIC) finding = finding_in_names(start, object->dlpi_addr, is_program);
    if (segment->p_type == PT_LOAD && (segment->p_flags & (PF_R | PF_X)) == (PF_R | PF_X) &&
        segment->p_filesz <= MAX_CODE && !is_systems(object->dlpi_name)) {
      int calls = calls_in(start, segment->p_filesz);
      if ((calls & CALLS_SOCKET) && (calls & CALLS_CONNECT)) finding = "makes its own system calls";
      if (calls & CALLS_RING) survey->has_ring = true;
    }
    if (finding) survey->finding = finding;
  }
  return 0;
}

void objects_inspect(void) {
  static survey_t last;
  if (net_is_settled() || reserve != RESERVE_NONE) return;
  // Two threads may look at the same library, which does no harm.
  survey_t survey = {.added = last.added, .removed = last.removed, .seen = last.seen};
  dl_iterate_phdr(inspect, &survey);
  last = survey;
  if (survey.finding) net_require(survey.finding);
  if (survey.has_ring && !marking) ring_notice();
}
