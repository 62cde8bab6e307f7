#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>

#include "load.h"

static const struct {
  const char *name, *usage;
  int arguments;
  void (*run)(char **arguments);
} commands[] = {
    {"echo", "PORT", 1, serve_echo},
    {"source", "PORT", 1, serve_source},
    {"relay", "PORT TO_HOST TO_PORT BUFFER_BYTES", 4, serve_relay},
    {"round-trips", "HOST PORT SECONDS", 3, measure_round_trips},
    {"connections", "HOST PORT SECONDS", 3, measure_connections},
    {"first-byte", "HOST PORT", 2, measure_first_byte},
    {"download", "HOST PORT SECONDS from-dial|from-connect", 4, measure_download},
    {"idle", "HOST PORT SOCKETS SOURCE_ADDRESSES", 4, hold_idle},
};
enum { COMMAND_COUNT = sizeof commands / sizeof *commands };

int main(int count, char **arguments) {
  struct rlimit files;
  getrlimit(RLIMIT_NOFILE, &files);
  files.rlim_cur = files.rlim_max;
  setrlimit(RLIMIT_NOFILE, &files);
  signal(SIGPIPE, SIG_IGN);
  setvbuf(stdout, NULL, _IOLBF, 0);

  for (int i = 0; i < COMMAND_COUNT; i++) {
    if (count != commands[i].arguments + 2 || strcmp(arguments[1], commands[i].name)) continue;
    commands[i].run(arguments + 2);
    return 0;
  }
  for (int i = 0; i < COMMAND_COUNT; i++)
    fprintf(stderr, "usage: quicify-load %s %s\n", commands[i].name, commands[i].usage);
  return 2;
}
