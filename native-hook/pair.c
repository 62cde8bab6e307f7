#include "pair.h"

#include <fcntl.h>
#include <linux/sockios.h>
#include <poll.h>
#include <stddef.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/ioctl.h>
#include <sys/random.h>
#include <sys/un.h>

#include "system.h"

_Static_assert(sizeof(tag_t) == 72 && sizeof(outcome_t) == 16, "server/local/protocol.ts has these layouts");

// The digit is the version of the names.
static const char TAG_PREFIX[] = "\0quicify1:", OUTCOME_PREFIX[] = "\0quicify1!";
enum { PREFIX_LENGTH = sizeof TAG_PREFIX - 1 };

// The most that the kernel's default limit allows. It doubles what it is given.
enum { SEND_BUFFER = 212992 };

// An end is writable while a quarter of its buffer at most is in use, and the byte that the server holds pins
// up to 37 KiB after a write, and 69 KiB after a splice. So these are the least that work. Only the preload
// hook sees a splice coming.
enum { LEAST_FOR_WRITES = 152 * 1024 / 2, LEAST_FOR_SPLICES = 288 * 1024 / 2, USUAL_PAGE = 4096 };
#ifdef HOOK_GUEST
enum { LEAST_BUFFER = LEAST_FOR_WRITES };
#else
enum { LEAST_BUFFER = LEAST_FOR_SPLICES };
#endif

// Six bits go in each character, so that a name prints as one word in /proc/net/unix.
static size_t digits_for(size_t size) { return (size * 8 + 5) / 6; }

static socklen_t name_length(size_t size) {
  return offsetof(struct sockaddr_un, sun_path) + PREFIX_LENGTH + digits_for(size);
}

static int bind_name(int fd, const char *prefix, const void *value, size_t size) {
  struct sockaddr_un name = {.sun_family = AF_UNIX};
  memcpy(name.sun_path, prefix, PREFIX_LENGTH);
  const uint8_t *bytes = value;
  for (size_t i = 0; i < digits_for(size); i++) {
    size_t at = i * 6 / 8;
    unsigned window = bytes[at] | (at + 1 < size ? bytes[at + 1] << 8 : 0);
    name.sun_path[PREFIX_LENGTH + i] = '0' + (window >> (i * 6 % 8) & 63);
  }
  return sys(bind, fd, &name, name_length(size));
}

static bool read_name(const struct sockaddr_un *name, socklen_t length, const char *prefix, void *value,
                      size_t size) {
  if (length != name_length(size) || name->sun_family != AF_UNIX) return false;
  if (memcmp(name->sun_path, prefix, PREFIX_LENGTH) != 0) return false;
  const uint8_t *digits = (const uint8_t *)name->sun_path + PREFIX_LENGTH;
  for (size_t i = 0; i < size; i++) {
    size_t at = i * 8 / 6;
    unsigned window = ((digits[at] - '0') & 63) | ((digits[at + 1] - '0') & 63) << 6;
    ((uint8_t *)value)[i] = window >> (i * 8 % 6);
  }
  return true;
}

int pair_open(int *program_end, int *server_end) {
  int ends[2] = {-1, -1};
  int result = sys(socketpair, AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends);
  if (result < 0) return result;
  for (int i = 0; i < 2; i++) set_option(ends[i], SOL_SOCKET, SO_SNDBUF, SEND_BUFFER);
  // The server meets urgent bytes in their place in the stream.
  set_option(ends[1], SOL_SOCKET, SO_OOBINLINE, 1);
  *program_end = ends[0];
  *server_end = ends[1];
  return 0;
}

bool pair_is_small(int size) { return size < 2 * LEAST_FOR_WRITES; }

void pair_fit_buffer(int fd, uint64_t word) {
  // Larger pages make larger buffers. A listener's end is smaller still, and must stay so.
  if (getauxval(AT_PAGESZ) != USUAL_PAGE || pair_is_small(get_option(fd, SOL_SOCKET, SO_SNDBUF))) return;
  int small = word & WORD_SPLICED ? LEAST_FOR_SPLICES : LEAST_BUFFER;
  set_option(fd, SOL_SOCKET, SO_SNDBUF, word & (WORD_SMALL_SEND | WORD_SLOW) ? small : SEND_BUFFER);
}

int pair_finish_tag(tag_t *tag) {
  // An accepted socket has its listener's.
  if (tag->role != ROLE_ACCEPTED) tag->abilities = ABLE_TO_KEEP_ERRORS;
  tag->id = 0;
  int result = sys(getrandom, &tag->id, 6, GRND_INSECURE);
  return result < 0 ? result : 0;
}

int pair_name(int fd, const tag_t *tag) { return bind_name(fd, TAG_PREFIX, tag, sizeof *tag); }

int pair_set_tag(int fd, tag_t *tag) { return pair_finish_tag(tag) ?: pair_name(fd, tag); }

bool pair_read_tag(const void *name, socklen_t length, tag_t *tag) {
  return read_name(name, length, TAG_PREFIX, tag, sizeof *tag);
}

int pair_set_outcome(int server_end, const outcome_t *outcome) {
  return bind_name(server_end, OUTCOME_PREFIX, outcome, sizeof *outcome);
}

bool pair_outcome(int fd, outcome_t *outcome) {
  struct sockaddr_un name = {0};
  socklen_t length = sizeof name;
  return sys(getpeername, fd, &name, &length) == 0 &&
         read_name(&name, length, OUTCOME_PREFIX, outcome, sizeof *outcome);
}

// The option starts as all ones, so it holds the word inverted.
uint64_t pair_word(int fd) {
  uint64_t rate = ~0ull;
  socklen_t length = sizeof rate;
  sys(getsockopt, fd, SOL_SOCKET, SO_MAX_PACING_RATE, &rate, &length);
  return ~rate;
}

void pair_set_word(int fd, uint64_t word) {
  uint64_t rate = ~word;
  sys(setsockopt, fd, SOL_SOCKET, SO_MAX_PACING_RATE, &rate, sizeof rate);
}

static uint32_t queued_weight(int fd) {
  int weight = 0;
  sys(ioctl, fd, SIOCOUTQ, &weight);
  return weight;
}

enum { PAGE = 4096, SPLICED_PAGES = 128, PLAIN_WRITE = 2048 };
static _Alignas(PAGE) char zeros[PAGE];

// Queues one page many times over, which weighs as much as that many copies and takes no memory. The length
// is odd so that no run of ordinary writes has the same weight.
static int splice_zeros(int fd, int length) {
  int ends[2] = {-1, -1};
  if (length <= PAGE || sys(pipe2, ends, O_CLOEXEC | O_NONBLOCK) < 0) return 0;
  OWNED(reader, ends[0]);
  OWNED(writer, ends[1]);
  sys(fcntl, writer, F_SETPIPE_SZ, SPLICED_PAGES * PAGE);
  // The kernel takes hold of a page far sooner if it has been written to.
  *(volatile char *)zeros = 0;
  struct iovec pages[SPLICED_PAGES];
  int count = length / PAGE < SPLICED_PAGES ? length / PAGE : SPLICED_PAGES;
  for (int i = 0; i < count; i++) pages[i] = (struct iovec){zeros, i == 0 ? PAGE - 1 : PAGE};
  long piped = sys(vmsplice, writer, pages, count, SPLICE_F_NONBLOCK);
  long moved = piped > 0 ? sys(splice, reader, NULL, fd, NULL, piped, 0) : 0;
  return moved > 0 ? moved : 0;
}

// A small send buffer would need less ballast, but the server could then only restore it by holding the
// program's end, and would thereby keep it in epoll sets after the program had closed it.
int pair_load_ballast(int fd, tag_t *tag) {
#ifdef HOOK_GUEST
  // Less to fill. The preload hook enlarges the buffer when bytes leave fast.
  if (getauxval(AT_PAGESZ) == USUAL_PAGE) set_option(fd, SOL_SOCKET, SO_SNDBUF, LEAST_FOR_SPLICES);
#endif
  int room = get_option(fd, SOL_SOCKET, SO_SNDBUF);
  sys(fcntl, fd, F_SETFL, O_NONBLOCK);
  // The margin is for the kernel's overhead. Small writes come last, since the last buffer stays pinned.
  int total = splice_zeros(fd, room - room / 32);
  long sent;
  while ((sent = sys(sendto, fd, zeros, PLAIN_WRITE, MSG_NOSIGNAL)) > 0) total += sent;
  tag->ballast = queued_weight(fd);
  return sent == -EAGAIN ? total : sent;
}

static int hang_up_events(int fd) {
  struct pollfd probe = {.fd = fd};
  sys(ppoll, &probe, 1, &(struct timespec){0});
  return probe.revents;
}

pair_state_t pair_state(int fd, const tag_t *tag) {
  uint64_t word = pair_word(fd);
  bool unsettled = tag->role == ROLE_CLIENT && !(word & WORD_CONNECT_REPORTED);
  bool laden = unsettled && queued_weight(fd) == tag->ballast;
  int events = hang_up_events(fd);
  if (!(events & POLLHUP)) return laden ? PAIR_CONNECTING : PAIR_OPEN;
  outcome_t outcome;
  if (pair_outcome(fd, &outcome)) return outcome.unconnected ? PAIR_NEVER_CONNECTED : PAIR_CLOSED;
  if (laden) return PAIR_NEVER_CONNECTED;
  // Shutting down both directions hangs the pair up, yet leaves a TCP connection open.
  return (word & WORD_SHUT_READ) && !(events & POLLERR) ? PAIR_OPEN : PAIR_CLOSED;
}

// EPIPE in the name says that the peer had ended cleanly, and is no error of its own.
int pair_reset_error(int fd) {
  outcome_t outcome;
  return pair_outcome(fd, &outcome) && outcome.error != EPIPE ? outcome.error : ECONNRESET;
}

// The server may name its end, and refuse writes, well before it closes that end.
static bool is_announced(int fd, meeting_t meeting) {
  outcome_t outcome;
  if (meeting == MET_END || !pair_outcome(fd, &outcome) || outcome.unconnected || outcome.error == EPIPE)
    return false;
  return meeting == MET_REFUSAL || !(hang_up_events(fd) & POLLHUP);
}

int pair_take_error(int fd, meeting_t meeting) {
  bool raised = meeting == MET_RESET || (meeting != MET_END && get_option(fd, SOL_SOCKET, SO_ERROR) > 0);
  uint64_t word = pair_word(fd);
  if (word & WORD_ERROR_REPORTED) return 0;
  if (!raised && !(word & WORD_ERROR_OWED) && !is_announced(fd, meeting)) return 0;
  pair_set_word(fd, word | WORD_ERROR_REPORTED);
  return pair_reset_error(fd);
}

bool pair_keep_error(int fd) {
  if ((hang_up_events(fd) & (POLLHUP | POLLERR)) != POLLHUP) return false;
  struct sockaddr_un name = {0};
  socklen_t length = sizeof name;
  tag_t tag;
  if (sys(getsockname, fd, &name, &length) < 0 || !pair_read_tag(&name, length, &tag)) return false;
  uint64_t word = pair_word(fd);
  outcome_t outcome;
  // A server that closes its end cleanly has named it, unless the program had shut writing down. One that was
  // killed has not.
  bool cut = pair_outcome(fd, &outcome) ? !outcome.writes_only : !(word & WORD_SHUT_WRITE);
  if (cut) pair_set_word(fd, word | WORD_ERROR_OWED);
  return cut;
}
