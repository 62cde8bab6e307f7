#include "ask.h"

#include <dirent.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <unistd.h>

#include "../control.h"
#include "../system.h"
#include "process.h"

// Beyond these, Node is started.
enum {
  MAX_WORDS = 1200,
  MAX_FILE = 64 << 10,
  MAX_REQUEST = 120 << 10,
  MAX_ANSWER = 128 << 10,
  PATIENCE_MS = 2000
};

static const char *const VARIABLES[] = {"HOME", "QUICIFY_HOME", "XDG_CONFIG_HOME", "XDG_STATE_HOME",
                                        "QUICLY_HOOK_ARGS"};

typedef struct {
  int count;
  char **words;
} launch_t;

static void put_string(FILE *json, const char *before, const char *text, size_t length) {
  fprintf(json, "%s\"", before);
  for (const unsigned char *byte = (const void *)text; length-- > 0; byte++)
    fprintf(json, *byte < ' ' || *byte == '"' || *byte == '\\' ? "\\u%04x" : "%c", *byte);
  fputc('"', json);
}

// The flags end at the latest with "--", and the word after that shows that there is a program.
static int words_to_send(launch_t launch) {
  int sent = 0;
  while (sent < launch.count && strcmp(launch.words[sent], "--") != 0) sent++;
  return MIN(MIN(sent + 2, launch.count), MAX_WORDS);
}

static void put_surroundings(FILE *json, launch_t launch, const char *cwd) {
  int sent = words_to_send(launch);
  fprintf(json, "{\"command\":\"plan\",\"unsent\":%d,\"words\":[", launch.count - sent);
  for (int i = 0; i < sent; i++) put_string(json, i ? "," : "", launch.words[i], strlen(launch.words[i]));
  put_string(json, "],\"cwd\":", cwd, strlen(cwd));
  for (size_t i = 0; i < LENGTH_OF(VARIABLES); i++) {
    const char *value = getenv(VARIABLES[i]) ?: "";
    put_string(json, text("%s\"%s\":", i ? "," : ",\"environment\":{", VARIABLES[i]), value, strlen(value));
  }
  fputc('}', json);
}

// A pipe can be read only once, and a file that is not UTF-8 needs Node's own decoding.
static bool put_file(FILE *json, const char *path) {
  struct stat status;
  if (lstat(path, &status) < 0) return fputs(",\"file\":null", json) >= 0;
  // A link that leads nowhere is an error, and not the absence of a file.
  if (stat(path, &status) < 0) return false;
  static char bytes[MAX_FILE];
  OWNED(fd, S_ISREG(status.st_mode) ? open(path, O_RDONLY | O_CLOEXEC) : -1);
  ssize_t size = fd < 0 ? -1 : read(fd, bytes, sizeof bytes);
  if (size < 0 || size == sizeof bytes || memchr(bytes, 0, size)) return false;
  put_string(json, ",\"file\":", bytes, size);
  return true;
}

// The answer is a JSON string, whose only escapes in a usual plan are these.
static char *unquote(char *json, size_t length, size_t *size) {
  char *end = json;
  if (length < 3 || json[0] != '"') return NULL;
  for (const char *at = json + 1; at < json + length - 1; at++) {
    if (*at != '\\')
      *end++ = *at;
    else if (strncmp(at, "\\u0000", 6) == 0)
      *end++ = '\0', at += 5;
    else if (at[1] == '"' || at[1] == '\\')
      *end++ = *++at;
    else
      return NULL;
  }
  *size = end - json;
  return end[-1] == '\0' ? json : NULL;
}

static char *exchange(const hook_config_t *server, launch_t launch, const char *file, size_t *size) {
  char *request = NULL, *cwd = getcwd(NULL, 0);
  size_t length;
  FILE *json = cwd ? open_memstream(&request, &length) : NULL;
  if (!json) return NULL;
  put_surroundings(json, launch, cwd);
  bool whole = (!file || put_file(json, file)) && fputc('}', json) > 0;
  if (fclose(json) != 0 || !whole || length > MAX_REQUEST) return NULL;
  OWNED(connection, control_send(server, 0, REQUEST_COMMAND, &(struct iovec){request, length}, 1, NULL, 0));
  reply_t reply = {.body = calloc(MAX_ANSWER + 1, 1), .length = MAX_ANSWER};
  if (connection < 0 || !reply.body || poll(&(struct pollfd){connection, POLLIN, 0}, 1, PATIENCE_MS) <= 0)
    return NULL;
  return control_receive(connection, &reply) == 0 && reply.length < MAX_ANSWER
             ? unquote(reply.body, reply.length, size)
             : NULL;
}

// The server may be another user's, and is shown no file but one that the user named, or a home's.
static bool may_show(launch_t launch, const char *file) {
  for (int i = 0; i < words_to_send(launch); i++) {
    const char *word = launch.words[i];
    if (strncmp(word, "--config=", 9) == 0 && strcmp(word + 9, file) == 0) return true;
    if (i > 0 && strcmp(launch.words[i - 1], "--config") == 0 && strcmp(word, file) == 0) return true;
  }
  const char *home = getenv("QUICIFY_HOME");
  if (home && *home) return strcmp(file, text("%s/config.toml", home)) == 0;
  const char *folder = getenv("XDG_CONFIG_HOME");
  return strcmp(file, text("%s/quicify/config.toml",
                           folder && *folder ? folder : text("%s/.config", getenv("HOME") ?: ""))) == 0;
}

// A plan sets the program's environment, so it is taken only from root's server or our own.
static char *ask_at(const char *path, launch_t launch, size_t *size) {
  static hook_config_t server;
  server.first_user = server.folder_owner = geteuid();
  if (snprintf(server.socket, sizeof server.socket, "%s", path) > HOOK_MAX_PATH) return NULL;
  // Only a real server has this file beside its socket.
  if (access(text("%s.lease", path), F_OK) < 0) return NULL;
  char *answer = exchange(&server, launch, NULL, size);
  if (!answer || strncmp(answer, "read=", 5) != 0 || !may_show(launch, answer + 5)) return NULL;
  return exchange(&server, launch, answer + 5, size);
}

static char *ask_in(const char *folder, launch_t launch, size_t *size) {
  struct stat status, network = {0};
  // Node refuses a folder that is not private.
  if (lstat(folder, &status) < 0 || status.st_uid != geteuid() || (status.st_mode & 077)) return NULL;
  stat("/proc/self/ns/net", &network);
  const char *ending = text("-%llu.sock", (unsigned long long)network.st_ino);
  DIR *list = opendir(folder);
  char *records = NULL;
  for (struct dirent *entry; list && !records && (entry = readdir(list));)
    if (strcmp(strrchr(entry->d_name, '-') ?: "", ending) == 0)
      records = ask_at(text("%s/%s", folder, entry->d_name), launch, size);
  if (list) closedir(list);
  return records;
}

// Any server can make a plan for -u, so a wrong guess at the flags does no harm.
char *ask_server(int count, char **arguments, size_t *size) {
  launch_t launch = {count, arguments};
  for (int i = 0; i < count && strcmp(arguments[i], "--") != 0; i++) {
    bool names_next = i + 1 < count && (!strcmp(arguments[i], "-u") || !strcmp(arguments[i], "--socket"));
    const char *path = names_next                               ? arguments[i + 1]
                       : !strncmp(arguments[i], "--socket=", 9) ? arguments[i] + 9
                                                                : NULL;
    char *records = path ? ask_at(path, launch, size) : NULL;
    if (records) return records;
  }
  // As in server/config/paths.ts.
  const char *session = getenv("XDG_RUNTIME_DIR");
  struct stat status;
  bool usable = session && *session == '/' && strlen(session) <= 60 && stat(session, &status) == 0 &&
                status.st_uid == geteuid();
  return ask_in(usable ? text("%s/quicify", session) : text("/tmp/quicify-%u", geteuid()), launch, size);
}
