// system and popen start the shell from inside the C library, with `environ`. If the program has taken the
// hook out of that, the command becomes one that starts a second shell with the hook put back.
#include <alloca.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "../native-hook/launch/unhooked.h"
#include "child-environment.h"
#include "front.h"
#include "settings.h"

// The library to put back, or NULL if the command is to run as it is.
static const char *library_to_restore(void) {
  if (!settings_entries()[0] || reserve == RESERVE_PASSIVE) return NULL;
  const char *library = settings_library();
  bool same_user = geteuid() == getuid() && getegid() == getgid();
  if (library && same_user) return child_environment_has_hook(environ, library) ? NULL : library;
  if (!front_has_supervisor())
    unhooked_report(preload_front()->config, "/bin/sh", same_user ? PROGRAM_DYNAMIC : PROGRAM_CHANGED_USER,
                    STRICT_FIX);
  return NULL;
}

static char *append_quoted(char *end, const char *word) {
  end = stpcpy(end, "'");
  for (; *word; word++) end = *word == '\'' ? stpcpy(end, "'\\''") : mempcpy(end, word, 1);
  return stpcpy(end, "'");
}

#define QUOTED_SIZE(length) (4 * (length) + 4)
#define EXPORT_WORD "export"
#define PRELOAD_WORD " LD_PRELOAD=\"${LD_PRELOAD:+$LD_PRELOAD:}\""
#define SHELL_WORDS "; exec /bin/sh -c --"

static size_t command_size(const char *command, const char *library) {
  size_t size = sizeof EXPORT_WORD PRELOAD_WORD SHELL_WORDS + QUOTED_SIZE(strlen(library)) +
                QUOTED_SIZE(strlen(command)) + sizeof " sh";
  for (char *const *setting = settings_entries(); *setting; setting++) size += QUOTED_SIZE(strlen(*setting));
  return size;
}

static const char *hooked_command(char *room, const char *command, const char *library) {
  char *end = stpcpy(room, EXPORT_WORD);
  for (char *const *setting = settings_entries(); *setting; setting++)
    end = append_quoted(stpcpy(end, " "), *setting);
  end = append_quoted(stpcpy(end, PRELOAD_WORD), library);
  strcpy(append_quoted(stpcpy(end, SHELL_WORDS " "), command), " sh");
  return room;
}

WRAPPER int system(const char *command) {
  const char *library = command ? library_to_restore() : NULL;
  return REAL(system)(library ? hooked_command(alloca(command_size(command, library)), command, library)
                              : command);
}

WRAPPER FILE *popen(const char *command, const char *mode) {
  const char *library = library_to_restore();
  return REAL(popen)(
      library ? hooked_command(alloca(command_size(command, library)), command, library) : command, mode);
}
