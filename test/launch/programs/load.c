// load HOW LIBRARY: loads a library in that way, and calls its `echo_self`.
#include <dlfcn.h>
#include <err.h>
#include <string.h>

int main(int argc, char **argv) {
  if (argc != 3) errx(1, "expected HOW LIBRARY");
  int flags = RTLD_NOW | (strcmp(argv[1], "deep") ? 0 : RTLD_DEEPBIND);
  void *library = strcmp(argv[1], "apart") ? dlopen(argv[2], flags) : dlmopen(LM_ID_NEWLM, argv[2], flags);
  if (!library) errx(1, "%s", dlerror());
  return ((int (*)(void))dlsym(library, "echo_self"))();
}
