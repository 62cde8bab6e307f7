#include "child-environment.h"

#include <string.h>

#include "../native-hook/launch/environment.h"
#include "../native-hook/launch/program.h"
#include "front.h"
#include "settings.h"

#define PRELOAD_PREFIX "LD_PRELOAD="
#define ASAN_PREFIX ASAN_VARIABLE "="

// Besides the settings: LD_PRELOAD, the sanitizer's options, the words of the net and of a sandbox, and the
// end.
enum { MAX_ADDED = MAX_SETTINGS + 5 };

static bool starts_with(const char *string, const char *prefix) {
  return strncmp(string, prefix, strlen(prefix)) == 0;
}

size_t count_of(char *const list[]) {
  size_t count = 0;
  while (list && list[count]) count++;
  return count;
}

// Empty if there is no such entry.
static const char *value_of(char *const envp[], const char *prefix) {
  for (; envp && *envp; envp++)
    if (starts_with(*envp, prefix)) return *envp + strlen(prefix);
  return "";
}

bool child_environment_has_hook(char *const envp[], const char *library) {
  return strstr(value_of(envp, PRELOAD_PREFIX), library) && *value_of(envp, HOOK_ENV_SOCKET "=");
}

size_t child_environment_size(char *const envp[]) {
  return (count_of(envp) + MAX_ADDED) * sizeof(char *) + sizeof PRELOAD_PREFIX +
         strlen(value_of(envp, PRELOAD_PREFIX)) + 1 + PATH_MAX + sizeof ASAN_PREFIX ASAN_ANY_ORDER ":" +
         strlen(value_of(envp, ASAN_PREFIX));
}

char **child_environment(void *room, char *const envp[], const char *library, bool links_asan) {
  char **result = room;
  char *preload = (char *)(result + count_of(envp) + MAX_ADDED);
  char *list = stpcpy(preload, PRELOAD_PREFIX);
  char *end = preload_list_without_hook(list, value_of(envp, PRELOAD_PREFIX));
  if (library) end = stpcpy(stpcpy(end, end == list ? "" : ":"), library);
  // Settings that the program passes on itself are kept as they are, unless they would turn the hook off.
  bool keeps_settings = *value_of(envp, HOOK_ENV_SOCKET "=");
  bool tells_asan = library && links_asan && !strstr(value_of(envp, ASAN_PREFIX), ASAN_ANY_ORDER);

  size_t count = 0;
  for (char *const *entry = envp; entry && *entry; entry++) {
    bool replaced = starts_with(*entry, PRELOAD_PREFIX) || (tells_asan && starts_with(*entry, ASAN_PREFIX)) ||
                    (!keeps_settings && starts_with(*entry, HOOK_ENV_PREFIX));
    if (!replaced) result[count++] = *entry;
  }
  if (*list) result[count++] = preload;
  if (tells_asan) {
    result[count++] = end + 1;
    strcpy(stpcpy(end + 1, ASAN_PREFIX ASAN_ANY_ORDER ":"), value_of(envp, ASAN_PREFIX));
  }
  for (char *const *setting = settings_entries(); !keeps_settings && *setting; setting++)
    result[count++] = *setting;
  result[count] = NULL;
  if (marking && !*value_of(result, NET_VARIABLE "=")) result[count++] = NET_VARIABLE "=1";
  result[count] = NULL;
  if (library && reserve != RESERVE_NONE && !*value_of(result, RESERVE_VARIABLE "="))
    result[count++] = reserve == RESERVE_BLIND ? RESERVE_VARIABLE "=blind" : RESERVE_VARIABLE "=unasked";
  result[count] = NULL;
  return result;
}
