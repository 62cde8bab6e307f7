#include "unhooked.h"

#include <stdio.h>
#include <unistd.h>

#include "../escape.h"
#include "../syscall/filter.h"

static void report(const hook_config_t *config, const char *path, enum program_kind kind, const char *outcome,
                   const char *fix) {
  char reason[160];
  snprintf(reason, sizeof reason, "%s%s", program_obstacle(kind), outcome);
  const char *word = program_is_privileged(kind) ? "setuid"
                     : kind == PROGRAM_32_BIT    ? "32-bit"
                                                 : "not-hooked";
  escape_report(config, 0, STDERR_FILENO, (escape_t){word, path, reason, fix});
}

void unhooked_report(const hook_config_t *config, const char *path, enum program_kind kind, const char *fix) {
  report(config, path, kind, filter_present() == FILTER_REFUSAL ? GETS_NO_TCP : STAYS_TCP, fix);
}

void unhooked_confine(const hook_config_t *config, const char *path, enum program_kind kind,
                      const char *fix) {
  if (hook_selects_all(config) && filter_present() == FILTER_NONE) filter_install_refusal();
  unhooked_report(config, path, kind, fix);
}
