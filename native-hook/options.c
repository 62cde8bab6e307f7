// A bridged socket's options live in one of three places. The pair holds those that work on it as on TCP.
// Its word holds those that programs set on every connection. The rest go to an unconnected TCP socket that
// the server keeps and lends, so that the kernel checks them, with the program's own rights. The server is
// told of each change to those that take effect there: keep-alive, the user timeout, buffer sizes and
// SO_LINGER.
#include <linux/sockios.h>
#include <linux/tcp.h>
#include <string.h>
#include <sys/ioctl.h>

#include "socket.h"

typedef struct {
  int level, name;
} option_t;

#define IS(option, wanted_level, wanted_name) \
  ((option).level == (wanted_level) && (option).name == (wanted_name))

static const int HELD_BY_PAIR[] = {SO_RCVTIMEO_OLD, SO_SNDTIMEO_OLD, SO_LINGER,  SO_KEEPALIVE,
                                   SO_REUSEADDR,    SO_OOBINLINE,    SO_RCVLOWAT};
static const int ALSO_THE_PAIRS[] = {SO_RCVTIMEO_NEW, SO_SNDTIMEO_NEW, SO_TYPE, SO_COOKIE, SO_PEEK_OFF};

typedef struct {
  option_t option;
  uint8_t shift, bits;
} field_t;

static const field_t FIELDS[] = {
    {{IPPROTO_TCP, TCP_NODELAY}, 0, 1},    {{IPPROTO_TCP, TCP_CORK}, 1, 1},
    {{IPPROTO_TCP, TCP_QUICKACK}, 2, 1},   {{SOL_SOCKET, SO_REUSEPORT}, 3, 1},
    {{IPPROTO_IPV6, IPV6_V6ONLY}, 4, 1},   {{IPPROTO_IP, IP_TOS}, 5, 8},
    {{IPPROTO_TCP, TCP_KEEPIDLE}, 13, 15}, {{IPPROTO_TCP, TCP_KEEPINTVL}, 28, 15},
    {{IPPROTO_TCP, TCP_KEEPCNT}, 43, 7},
};

// What an accepted socket takes from its listener, among the options that are lent.
static const option_t INHERITED[] = {
    {SOL_SOCKET, SO_SNDBUF},
    {SOL_SOCKET, SO_RCVBUF},
    {SOL_SOCKET, SO_BROADCAST},
    {SOL_SOCKET, SO_DONTROUTE},
    {SOL_SOCKET, SO_MARK},
    {SOL_SOCKET, SO_MAX_PACING_RATE},
    {SOL_SOCKET, SO_BINDTOIFINDEX},
    {IPPROTO_IP, IP_TTL},
    {IPPROTO_IP, IP_MTU_DISCOVER},
    {IPPROTO_IPV6, IPV6_TCLASS},
    {IPPROTO_IPV6, IPV6_UNICAST_HOPS},
    {IPPROTO_TCP, TCP_USER_TIMEOUT},
    {IPPROTO_TCP, TCP_NOTSENT_LOWAT},
    {IPPROTO_TCP, TCP_CONGESTION},
    {IPPROTO_TCP, TCP_LINGER2},
    {IPPROTO_TCP, TCP_SYNCNT},
};

// These promise messages that a pair would never bring, or hold pointers into the program.
static const option_t UNSUPPORTED[] = {
    {SOL_SOCKET, SO_ZEROCOPY},
    {SOL_SOCKET, SO_ATTACH_FILTER},
    {SOL_SOCKET, SO_ATTACH_REUSEPORT_CBPF},
    {IPPROTO_TCP, TCP_ZEROCOPY_RECEIVE},
};

#ifndef SO_BUF_LOCK
#define SO_BUF_LOCK 72
#endif
enum { STATE_CLOSE = 7, STATE_LISTEN = 10, ECN_BITS = 3, SEND_BUFFER_LOCKED = 1 };

static uint64_t mask_of(const field_t *field) { return ((1ull << field->bits) - 1) << field->shift; }
static int field_of(uint64_t word, const field_t *field) { return (word & mask_of(field)) >> field->shift; }

static uint64_t with_field(uint64_t word, const field_t *field, int value) {
  return (word & ~mask_of(field)) | ((uint64_t)value << field->shift & mask_of(field));
}

static const field_t *find_field(option_t option, int family) {
  if (option.level == IPPROTO_IPV6 && family != AF_INET6) return NULL;
  for (size_t i = 0; i < LENGTH_OF(FIELDS); i++)
    if (IS(FIELDS[i].option, option.level, option.name)) return &FIELDS[i];
  return NULL;
}

static bool is_of_keep_alive(const field_t *field) {
  return field->option.level == IPPROTO_TCP && field->bits > 1;
}

static bool is_the_pairs(option_t option) {
  for (size_t i = 0; i < LENGTH_OF(HELD_BY_PAIR); i++)
    if (IS(option, SOL_SOCKET, HELD_BY_PAIR[i])) return true;
  for (size_t i = 0; i < LENGTH_OF(ALSO_THE_PAIRS); i++)
    if (IS(option, SOL_SOCKET, ALSO_THE_PAIRS[i])) return true;
  return false;
}

static bool is_unsupported(option_t option) {
  for (size_t i = 0; i < LENGTH_OF(UNSUPPORTED); i++)
    if (IS(UNSUPPORTED[i], option.level, option.name)) return true;
  return false;
}

static void copy_pair_options(int from, int to) {
  for (size_t i = 0; i < LENGTH_OF(HELD_BY_PAIR); i++) {
    uint64_t value[2] = {0};
    socklen_t length = sizeof value;
    sys(getsockopt, from, SOL_SOCKET, HELD_BY_PAIR[i], value, &length);
    if (value[0] != (HELD_BY_PAIR[i] == SO_RCVLOWAT) || value[1] != 0)
      sys(setsockopt, to, SOL_SOCKET, HELD_BY_PAIR[i], value, length);
  }
}

static uint64_t send_buffer_bit(int tcp) {
  int locks = get_option(tcp, SOL_SOCKET, SO_BUF_LOCK);
  bool chosen = locks > 0 && (locks & SEND_BUFFER_LOCKED);
  return chosen && pair_is_small(get_option(tcp, SOL_SOCKET, SO_SNDBUF)) ? WORD_SMALL_SEND : 0;
}

static void start_word(int pair, uint64_t word) {
  pair_set_word(pair, word);
  if (word & WORD_SMALL_SEND) pair_fit_buffer(pair, word);
}

static uint64_t with_option_of(int tcp, uint64_t word, const field_t *field) {
  int value = get_option(tcp, field->option.level, field->option.name);
  // A multipath socket shows only some options.
  return with_field(word, field, value < 0 ? IS(field->option, IPPROTO_TCP, TCP_QUICKACK) : value);
}

void options_tcp_to_pair(int tcp, int pair) {
  copy_pair_options(tcp, pair);
  uint64_t word = send_buffer_bit(tcp);
  for (const field_t *field = FIELDS; field < FIELDS + LENGTH_OF(FIELDS); field++)
    word = with_option_of(tcp, word, field);
  start_word(pair, word);
}

void options_pair_to_tcp(int pair, int tcp) {
  copy_pair_options(pair, tcp);
  uint64_t word = pair_word(pair);
  for (const field_t *field = FIELDS; field < FIELDS + LENGTH_OF(FIELDS); field++)
    set_option(tcp, field->option.level, field->option.name, field_of(word, field));
}

void options_pair_to_pair(int from, int to) {
  copy_pair_options(from, to);
  start_word(to, pair_word(from) & ~WORD_FLAGS);
}

bool options_abortive(int fd) {
  struct linger linger = {0};
  socklen_t length = sizeof linger;
  sys(getsockopt, fd, SOL_SOCKET, SO_LINGER, &linger, &length);
  return linger.l_onoff && linger.l_linger == 0;
}

static void inherit(int listener, int accepted) {
  for (const option_t *option = INHERITED; option < INHERITED + LENGTH_OF(INHERITED); option++) {
    int theirs[4] = {0}, ours[4] = {0};
    socklen_t length = sizeof theirs, our_length = sizeof ours;
    if (sys(getsockopt, listener, option->level, option->name, theirs, &length) < 0) continue;
    sys(getsockopt, accepted, option->level, option->name, ours, &our_length);
    if (memcmp(theirs, ours, sizeof ours) == 0) continue;
    // The kernel doubles a buffer size as it sets it.
    if (IS(*option, SOL_SOCKET, SO_SNDBUF) || IS(*option, SOL_SOCKET, SO_RCVBUF)) theirs[0] /= 2;
    sys(setsockopt, accepted, option->level, option->name, theirs, length);
  }
}

// Once the server has forgotten the connection, a new socket still gives the right errors and defaults.
static int borrow_options(hook_front_t *front, int fd, const tag_t *tag) {
  OWNED(spare, socket_like(tag));
  if (spare < 0) return spare;
  reply_t reply = {0};
  int result = socket_ask(front, fd, REQUEST_OPTIONS, (query_t){.id = tag->id}, spare, &reply);
  if (result == -EMFILE) return result;
  if (result < 0 || reply.fd_count == 0) return disown(&spare);
  OWNED(listener, reply.fd_count > 1 ? reply.fds[1] : -1);
  if (listener >= 0) inherit(listener, reply.fds[0]);
  return reply.fds[0];
}

// Returns 0 or -EMFILE.
static int ask_path(hook_front_t *front, int fd, const tag_t *tag, path_info_t *path) {
  *path = (path_info_t){0};
  reply_t reply = {.body = path, .length = sizeof *path};
  int result = socket_ask(front, fd, REQUEST_INFO, (query_t){.id = tag->id}, -1, &reply);
  if (result < 0) *path = (path_info_t){.state = STATE_CLOSE};
  return result == -EMFILE ? result : 0;
}

static int give(const void *answer, size_t size, void *value, socklen_t *length) {
  if (size < *length) *length = size;
  if (*length > 0) memcpy(value, answer, *length);
  return 0;
}

static int give_int(int answer, void *value, socklen_t *length) {
  return give(&answer, sizeof answer, value, length);
}

static int give_tcp_info(const path_info_t *path, void *value, socklen_t *length) {
  uint32_t mss = path->segment_size ? path->segment_size : TCP_MSS_DEFAULT;
  bool listening = path->state == STATE_LISTEN;
  struct tcp_info info = {
      .tcpi_state = path->state,
      .tcpi_rto = path->timeout,
      .tcpi_snd_mss = mss,
      .tcpi_rcv_mss = mss,
      .tcpi_advmss = mss,
      .tcpi_pmtu = mss,
      // A listener reports its queue and its backlog in these two.
      .tcpi_unacked = listening ? path->unacknowledged : (path->in_flight + mss - 1) / mss,
      .tcpi_sacked = path->backlog,
      .tcpi_rtt = path->rtt,
      .tcpi_rttvar = path->rtt_variation,
      .tcpi_min_rtt = path->min_rtt,
      .tcpi_snd_ssthresh = INT32_MAX,
      .tcpi_snd_cwnd = path->window / mss,
      .tcpi_reordering = 3,
      .tcpi_total_retrans = path->lost,
      .tcpi_pacing_rate = path->pacing_rate,
      .tcpi_max_pacing_rate = UINT64_MAX,
      .tcpi_bytes_sent = path->bytes_sent,
      .tcpi_bytes_acked = listening ? 0 : path->bytes_sent - path->unacknowledged,
      .tcpi_bytes_received = path->bytes_received,
      .tcpi_notsent_bytes = path->unsent,
  };
  return give(&info, sizeof info, value, length);
}

static int take_error(hook_front_t *front, int fd, const tag_t *tag) {
  int error = tag->role == ROLE_LISTENER ? 0 : pair_take_error(fd, MET_BY_ASKING);
  outcome_t outcome;
  if (error && pair_outcome(fd, &outcome) && outcome.unconnected) {
    char cause[MAX_CAUSE + 1] = "";
    reply_t reply = {.body = cause, .length = MAX_CAUSE};
    control_ask(front->config, REQUEST_AWAIT, (query_t){.id = tag->id}, -1, &reply);
    socket_explain(front, "connect", -error, cause);
  }
  return error;
}

int hook_getsockopt(hook_front_t *front, int fd, int level, int name, void *value, socklen_t *length) {
  option_t option = {level, name};
  if (is_the_pairs(option)) return HOOK_PASS;
  tag_t tag;
  bool bridged = socket_is_bridged(fd, &tag);
  if (!bridged && !(IS(option, SOL_SOCKET, SO_PROTOCOL) && (tag.protocol = socket_mark(fd)) >= 0))
    return HOOK_PASS;
  if (!length) return -EFAULT;
  if ((int)*length < 0) return -EINVAL;
  if (!value && *length > 0) return -EFAULT;

  if (IS(option, SOL_SOCKET, SO_PROTOCOL)) return give_int(tag.protocol, value, length);
  if (IS(option, SOL_SOCKET, SO_DOMAIN)) return give_int(tag.family, value, length);
  if (IS(option, SOL_SOCKET, SO_ERROR)) return give_int(take_error(front, fd, &tag), value, length);
  if (IS(option, SOL_SOCKET, SO_ACCEPTCONN))
    return give_int(tag.role == ROLE_LISTENER && !(pair_word(fd) & WORD_SHUT_READ), value, length);
  if (IS(option, SOL_SOCKET, SO_PEERNAME)) return hook_getpeername(front, fd, value, length);
  const field_t *field = find_field(option, tag.family);
  if (field) {
    int answer = field_of(pair_word(fd), field);
    // The IP level gives a single byte to a caller with less room than an int.
    return give(&answer, level == IPPROTO_IP && *length < sizeof answer ? 1 : sizeof answer, value, length);
  }
  bool of_path = IS(option, IPPROTO_TCP, TCP_MAXSEG) || IS(option, IPPROTO_IP, IP_MTU) ||
                 (IS(option, IPPROTO_IPV6, IPV6_MTU) && tag.family == AF_INET6);
  if (of_path || IS(option, IPPROTO_TCP, TCP_INFO)) {
    path_info_t path;
    if (ask_path(front, fd, &tag, &path) < 0) return -EMFILE;
    if (!of_path) return give_tcp_info(&path, value, length);
    if (path.segment_size) return give_int(path.segment_size, value, length);
  }
  if (IS(option, IPPROTO_TCP, TCP_ZEROCOPY_RECEIVE)) return -EOPNOTSUPP;
  OWNED(holder, borrow_options(front, fd, &tag));
  return holder < 0 ? holder : sys(getsockopt, holder, level, name, value, length);
}

static bool keeps_alive(int fd) { return get_option(fd, SOL_SOCKET, SO_KEEPALIVE) == 1; }

static query_t tuning(const tag_t *tag, bool keep_alive, uint64_t word) {
  query_t query = {.id = tag->id};
  if (!keep_alive) return query;
  const int names[] = {TCP_KEEPIDLE, TCP_KEEPINTVL, TCP_KEEPCNT};
  uint32_t values[LENGTH_OF(names)];
  for (size_t i = 0; i < LENGTH_OF(names); i++)
    values[i] = field_of(word, find_field((option_t){IPPROTO_TCP, names[i]}, tag->family));
  query.value = values[0] << 16 | values[1];
  query.extra = values[2];
  return query;
}

static int set_field(hook_front_t *front, int fd, const tag_t *tag, const field_t *field, const void *value,
                     socklen_t length) {
  bool tos = field->option.level == IPPROTO_IP;
  if (!tos && length < sizeof(int)) return -EINVAL;
  int number = 0;
  if (length > 0) memcpy(&number, value, length < sizeof number ? 1 : sizeof number);
  if (field->option.level == IPPROTO_IPV6) return -EINVAL;
  if (tos)
    number &= 0xff & ~ECN_BITS;
  else if (field->bits == 1)
    number = number != 0;
  else if (number < 1 || number >= 1 << field->bits)
    return -EINVAL;
  uint64_t before = pair_word(fd), word = with_field(before, field, number);
  int result = 0;
  if (is_of_keep_alive(field) && word != before && keeps_alive(fd))
    result = socket_mention(front, fd, REQUEST_TUNE, tuning(tag, true, word));
  if (result == 0) pair_set_word(fd, with_field(pair_word(fd), field, number));
  return result;
}

static int set_keep_alive(hook_front_t *front, int fd, const tag_t *tag, const void *value,
                          socklen_t length) {
  bool before = keeps_alive(fd);
  int result = sys(setsockopt, fd, SOL_SOCKET, SO_KEEPALIVE, value, length);
  if (keeps_alive(fd) == before) return result;
  result = socket_mention(front, fd, REQUEST_TUNE, tuning(tag, !before, pair_word(fd)));
  if (result < 0) set_option(fd, SOL_SOCKET, SO_KEEPALIVE, before);
  return result;
}

// If the server cannot be told, the call fails: a close would end cleanly where the program expects a reset.
static int set_linger(hook_front_t *front, int fd, const tag_t *tag, const void *value, socklen_t length) {
  struct linger before = {0};
  sys(getsockopt, fd, SOL_SOCKET, SO_LINGER, &before, &(socklen_t){sizeof before});
  int result = sys(setsockopt, fd, SOL_SOCKET, SO_LINGER, value, length);
  bool abortive = options_abortive(fd);
  if (abortive == (before.l_onoff && before.l_linger == 0)) return result;
  // An earlier shutdown is still owed its FIN, although the server may see it and the close together.
  query_t query = {.id = tag->id, .value = abortive};
  if (abortive && (pair_word(fd) & WORD_SHUT_WRITE)) result = socket_tell(front, fd, REQUEST_SHUTDOWN, query);
  if (result == 0) result = socket_tell(front, fd, REQUEST_ABORTIVE, query);
  if (result < 0) sys(setsockopt, fd, SOL_SOCKET, SO_LINGER, &before, sizeof before);
  return result;
}

static int set_lent(hook_front_t *front, int fd, const tag_t *tag, option_t option, const void *value,
                    socklen_t length) {
  OWNED(holder, borrow_options(front, fd, tag));
  int result = holder < 0 ? holder : sys(setsockopt, holder, option.level, option.name, value, length);
  bool of_sending = IS(option, SOL_SOCKET, SO_SNDBUF) || IS(option, SOL_SOCKET, SO_SNDBUFFORCE);
  bool of_receiving = IS(option, SOL_SOCKET, SO_RCVBUF) || IS(option, SOL_SOCKET, SO_RCVBUFFORCE);
  if (result < 0 || !(of_sending || of_receiving || IS(option, IPPROTO_TCP, TCP_USER_TIMEOUT))) return result;
  if (of_sending) {
    uint64_t word = send_buffer_bit(holder) | (pair_word(fd) & ~WORD_SMALL_SEND);
    pair_set_word(fd, word);
    pair_fit_buffer(fd, word);
  }
  return socket_tell(front, fd, REQUEST_TUNE, tuning(tag, keeps_alive(fd), pair_word(fd)));
}

int hook_setsockopt(hook_front_t *front, int fd, int level, int name, const void *value, socklen_t length) {
  option_t option = {level, name};
  bool linger = IS(option, SOL_SOCKET, SO_LINGER), keep_alive = IS(option, SOL_SOCKET, SO_KEEPALIVE);
  if (!linger && !keep_alive && is_the_pairs(option)) return HOOK_PASS;
  tag_t tag;
  if (!socket_is_bridged(fd, &tag)) {
    // Setting this one would wipe out the mark, and the socket would then use TCP.
    return IS(option, SOL_SOCKET, SO_INCOMING_CPU) && socket_mark(fd) >= 0 ? 0 : HOOK_PASS;
  }
  if ((int)length < 0) return -EINVAL;
  if (!value && length > 0) return -EFAULT;
  if (linger) return set_linger(front, fd, &tag, value, length);
  if (keep_alive) return set_keep_alive(front, fd, &tag, value, length);
  const field_t *field = find_field(option, tag.family);
  if (field) return set_field(front, fd, &tag, field, value, length);
  return is_unsupported(option) ? -EOPNOTSUPP : set_lent(front, fd, &tag, option, value, length);
}

int hook_unsent(hook_front_t *front, int fd, unsigned long request, void *count) {
  tag_t tag;
  if (!socket_is_bridged(fd, &tag)) return HOOK_PASS;
  if (tag.role == ROLE_LISTENER) return -EINVAL;
  if (!count) return -EFAULT;
  path_info_t path;
  if (ask_path(front, fd, &tag, &path) < 0) return -EMFILE;
  int bytes = path.unsent + (request == SIOCOUTQ ? path.unacknowledged : 0);
  memcpy(count, &bytes, sizeof bytes);
  return 0;
}
