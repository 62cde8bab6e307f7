#include "escape.h"

#include <string.h>
#include <sys/ioctl.h>

#include "control.h"
#include "system.h"

enum { MAX_PART = 400 };

bool is_terminal(int fd) { return sys(ioctl, fd, TIOCGWINSZ, &(struct winsize){0}) == 0; }

static bool is_users_stream(const hook_config_t *config, int fd) {
  struct stat file = {0};
  if (sys(fstat, fd, &file) < 0 || S_ISSOCK(file.st_mode)) return false;
  if (file.st_dev == config->stderr_device && file.st_ino == config->stderr_inode) return true;
  return S_ISCHR(file.st_mode) && is_terminal(fd);
}

void write_report(int fd, const char *subject, const char *predicate, const char *sequel) {
  const char *parts[] = {"quicify:", subject, predicate, sequel};
  char line[4 * MAX_PART];
  size_t length = 0;
  for (size_t part = 0; part < LENGTH_OF(parts); part++) {
    if (part > 0 && parts[part][0]) line[length++] = ' ';
    for (size_t i = 0; i < MAX_PART && parts[part][i]; i++) {
      unsigned char byte = parts[part][i];
      line[length++] = byte < ' ' || byte == 0x7f ? '?' : (char)byte;
    }
  }
  line[length++] = '\n';
  sys(write, fd, line, length);
}

void escape_report(const hook_config_t *config, pid_t pid, int errors, escape_t escape) {
  const char *texts[] = {escape.kind, escape.program, escape.reason, escape.fix};
  struct iovec body[LENGTH_OF(texts)];
  for (size_t i = 0; i < LENGTH_OF(texts); i++)
    body[i] = (struct iovec){(void *)texts[i], strlen(texts[i]) + 1};
  close_owned(&(int){control_send(config, pid, REQUEST_ESCAPE, body, LENGTH_OF(body), NULL, 0)});
  if (is_users_stream(config, errors)) write_report(errors, escape.program, escape.reason, escape.fix);
}

escape_t escape_by_ring(const char *program) {
  return (escape_t){"io-uring", program,
                    "can use io_uring, and any connections that it makes there stay TCP.",
                    "run --strict turns io_uring off."};
}
