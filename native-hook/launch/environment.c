#include "environment.h"

#include <stdbool.h>
#include <string.h>

char *preload_list_without_hook(char *copy, const char *list) {
  const size_t name_length = strlen(LIBRARY_NAME);
  char *end = copy;
  while (*(list += strspn(list, ": "))) {
    size_t length = strcspn(list, ": ");
    bool ours = length >= name_length && !memcmp(list + length - name_length, LIBRARY_NAME, name_length);
    if (!ours) {
      if (end != copy) *end++ = ':';
      end = mempcpy(end, list, length);
    }
    list += length;
  }
  *end = '\0';
  return end;
}
