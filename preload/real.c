#include "real.h"

#include <dlfcn.h>
#include <string.h>

// The linker marks the ends of the section that REAL fills.
extern real_t __start_quicify_real[] __attribute__((visibility("hidden")));
extern real_t __stop_quicify_real[] __attribute__((visibility("hidden")));

bool marking, diverted;

const struct link_map *c_library(void) {
  static const struct link_map *found;
  for (const struct link_map *map = _r_debug.r_map; map && !found; map = map->l_next) {
    const char *name = strrchr(map->l_name, '/');
    if (name && strcmp(name, "/libc.so.6") == 0) found = map;
  }
  return found;
}

// A library's code comes before its dynamic section.
bool in_c_library(const void *address) {
  const struct link_map *libc = c_library();
  return libc && (uintptr_t)address >= libc->l_addr && (uintptr_t)address < (uintptr_t)libc->l_ld;
}

__attribute__((no_sanitize("address", "undefined"))) void *real_dlsym(void) {
  static const char *const VERSIONS[] = {"GLIBC_2.34", "GLIBC_2.17", "GLIBC_2.2.5"};
  static void *found;
  for (size_t i = 0; !found && i < LENGTH_OF(VERSIONS); i++) found = dlvsym(RTLD_NEXT, "dlsym", VERSIONS[i]);
  return found;
}

void *next_symbol(const char *name) {
  int saved = errno;
  void *function = ((__typeof__(&dlsym))real_dlsym())(RTLD_NEXT, name);
  errno = saved;
  return function;
}

real_t *look_up(real_t *real) {
  void *function = next_symbol(real->name);
  real->plain = in_c_library(function);
  __atomic_store_n(&real->function, function, __ATOMIC_RELEASE);
  return real;
}

void look_up_all(void) {
  for (real_t *real = __start_quicify_real; real < __stop_quicify_real; real++)
    if (!real->function) look_up(real);
}
