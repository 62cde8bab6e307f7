#include "symbols.h"

#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>

#include "real.h"

extern const ElfW(Ehdr) __ehdr_start __attribute__((visibility("hidden")));

// A library's symbols, with its GNU hash table: a list of buckets, each the start of a run of symbols whose
// last has the low bit of its hash set.
typedef struct {
  uintptr_t base;
  ElfW(Sym) * symbols;
  const char *names;
  const uint32_t *buckets, *hashes;
  uint32_t bucket_count;
} table_t;

static bool read_table(uintptr_t base, const ElfW(Dyn) * entry, table_t *table) {
  *table = (table_t){.base = base};
  for (; entry->d_tag != DT_NULL; entry++) {
    void *at = (void *)entry->d_un.d_ptr;
    if (entry->d_tag == DT_SYMTAB) table->symbols = at;
    if (entry->d_tag == DT_STRTAB) table->names = at;
    if (entry->d_tag != DT_GNU_HASH) continue;
    const uint32_t *header = at;
    table->bucket_count = header[0];
    table->buckets = header + 4 + header[2] * sizeof(uintptr_t) / sizeof *header;
    table->hashes = table->buckets + header[0] - header[1];
  }
  return table->symbols && table->names && table->bucket_count;
}

static int protection_at(uintptr_t base, uintptr_t address) {
  const ElfW(Ehdr) *header = (const void *)base;
  const ElfW(Phdr) *segment = (const void *)(base + header->e_phoff);
  for (int i = 0; i < header->e_phnum; i++, segment++) {
    if (segment->p_type == PT_LOAD && address - base - segment->p_vaddr < segment->p_memsz)
      return PROT_READ | (segment->p_flags & PF_W ? PROT_WRITE : 0) |
             (segment->p_flags & PF_X ? PROT_EXEC : 0);
  }
  return PROT_READ;
}

// Every version of the name, as with any preloaded definition.
static void redirect(const table_t *libc, const char *name, uintptr_t wrapper) {
  uint32_t hash = 5381;
  for (const char *letter = name; *letter; letter++) hash = hash * 33 + (unsigned char)*letter;
  for (uint32_t i = libc->buckets[hash % libc->bucket_count]; i; i = libc->hashes[i] & 1 ? 0 : i + 1) {
    ElfW(Sym) *symbol = &libc->symbols[i];
    if (ELF64_ST_TYPE(symbol->st_info) == STT_FUNC && strcmp(libc->names + symbol->st_name, name) == 0)
      __atomic_store_n(&symbol->st_value, wrapper - libc->base, __ATOMIC_RELAXED);
  }
}

static uint32_t symbol_count(const table_t *table) {
  uint32_t last = 0;
  for (uint32_t bucket = 0; bucket < table->bucket_count; bucket++)
    if (table->buckets[bucket] > last) last = table->buckets[bucket];
  while (last && !(table->hashes[last] & 1)) last++;
  return last + 1;
}

static bool redirect_all(void) {
  const struct link_map *map = c_library();
  table_t libc, ours;
  if (!map || !read_table(map->l_addr, map->l_ld, &libc) ||
      !read_table((uintptr_t)&__ehdr_start, _DYNAMIC, &ours))
    return false;
  look_up_all();
  bool connect_is_plain = in_c_library(next_symbol("connect"));
  uintptr_t start = (uintptr_t)libc.symbols & -getauxval(AT_PAGESZ);
  size_t size = (uintptr_t)(libc.symbols + symbol_count(&libc)) - start;
  int protection = protection_at(libc.base, (uintptr_t)libc.symbols);
  if (sys(mprotect, start, size, protection | PROT_WRITE) < 0) return false;
  for (const ElfW(Sym) *symbol = ours.symbols, *end = symbol + symbol_count(&ours); symbol < end; symbol++) {
    const char *name = ours.names + symbol->st_name;
    // An interposer behind us would come back to us for ever.
    if (symbol->st_shndx != SHN_UNDEF && ELF64_ST_TYPE(symbol->st_info) == STT_FUNC &&
        in_c_library(next_symbol(name)))
      redirect(&libc, name, ours.base + symbol->st_value);
  }
  sys(mprotect, start, size, protection);
  return connect_is_plain;
}

static bool redirected;

static void redirect_once(void) { redirected = redirect_all(); }

bool symbols_redirect(void) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, redirect_once);
  return redirected;
}
