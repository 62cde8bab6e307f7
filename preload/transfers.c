// Reads and writes go straight to the kernel. We step in only after one has failed or fallen short, where a
// socket pair differs from TCP, for Fast Open, and for protocol 261.
#undef _FORTIFY_SOURCE
#include <fcntl.h>
#include <limits.h>
#include <stdatomic.h>
#include <sys/sendfile.h>
#include <sys/uio.h>
#include <unistd.h>

#include "endings.h"
#include "front.h"
#include "pace.h"
#include "quic-transfers.h"

// The fortified entry points, which glibc declares only to fortified programs.
ssize_t __read_chk(int fd, void *into, size_t size, size_t room);
ssize_t __recv_chk(int fd, void *into, size_t size, size_t room, int flags);
ssize_t __recvfrom_chk(int fd, void *into, size_t size, size_t room, int flags, address_t address,
                       socklen_t *length);

// Some socket of this process has an error that the kernel has dropped, so an end of file needs a second
// look.
static bool errors_are_owed;
// Counts the errors that writes have reported.
static atomic_uint write_errors;

static void fell_short(int fd) {
  if (may_look_into(fd) && pair_keep_error(fd)) errors_are_owed = true;
}

// `errors_before` is `write_errors` as the read began.
static ssize_t after_read(int fd, unsigned errors_before, ssize_t result) {
  if (result > 0 && uses_low_water) fell_short(fd);
  bool reset = result < 0 && errno == ECONNRESET;
  if (!(reset || (result == 0 && errors_are_owed)) || !may_look_into(fd)) return result;
  int error = hook_take_error(fd, reset ? MET_RESET : MET_END);
  if (error == HOOK_PASS) return result;
  // A thread that was waiting when another's write met the reset is told too.
  if (error == 0 && reset && write_errors != errors_before) error = pair_reset_error(fd);
  return libc_result(-error);
}

#define READ(fd, call)                                                           \
  ({                                                                             \
    unsigned before = atomic_load_explicit(&write_errors, memory_order_relaxed); \
    after_read(fd, before, call);                                                \
  })

// `may_signal` says that the call was one that raises SIGPIPE.
static ssize_t after_write(int fd, ssize_t result, bool may_signal) {
  bool refused = result < 0 && errno == EPIPE;
  if (!(refused || (result < 0 && errno == ECONNRESET)) || !may_look_into(fd)) return result;
  int error = hook_take_error(fd, refused ? MET_REFUSAL : MET_RESET);
  if (error != HOOK_PASS && (error > 0 || !refused)) write_errors++;
  if (error <= 0) return result;
  if (refused && may_signal) forget_broken_pipe();
  return libc_result(-error);
}

// Zero for a list that the kernel will refuse.
static size_t size_of(const struct iovec *parts, size_t count) {
  size_t size = 0;
  for (size_t i = 0; parts && count <= IOV_MAX && i < count; i++) size += parts[i].iov_len;
  return size;
}

static size_t before_write(int fd, size_t size) {
  pace_before(fd, size);
  return size;
}

static ssize_t count_write(int fd, size_t size, ssize_t result) {
  if (result <= 0 || size == 0) return result;
  pace_after(fd, result);
  if ((size_t)result < size) fell_short(fd);
  return result;
}

#define COUNTED(fd, size, call)                                         \
  ({                                                                    \
    size_t offered = watches_broken_pipes ? before_write(fd, size) : 0; \
    count_write(fd, offered, call);                                     \
  })

// For a call that cannot be told to raise no signal: see broken-pipe.c.
#define WRITTEN(fd, size, call)             \
  COUNTED(fd, size, ({                      \
            writing_to = fd + 1u;           \
            ssize_t written = (call);       \
            writing_to = 0;                 \
            after_write(fd, written, true); \
          }))

WRAPPER ssize_t read(int fd, void *into, size_t size) {
  if (quic_owns(fd)) return quic_recvfrom(fd, into, size, 0, NULL);
  return READ(fd, REAL(read)(fd, into, size));
}

WRAPPER ssize_t __read_chk(int fd, void *into, size_t size, size_t room) {
  if (size <= room && quic_owns(fd)) return quic_recvfrom(fd, into, size, 0, NULL);
  return READ(fd, REAL(__read_chk)(fd, into, size, room));
}

WRAPPER ssize_t readv(int fd, const struct iovec *parts, int count) {
  if (quic_owns(fd)) return quic_readv(fd, parts, count);
  return READ(fd, REAL(readv)(fd, parts, count));
}

// `call_with_flags` reads into `count` parts.
#define RECEIVED(fd, parts, count, flags, call_with_flags)                                    \
  ({                                                                                          \
    bool piecewise = (flags & MSG_WAITALL) && may_look_into(fd) && waits_for_all(fd, flags);  \
    if (piecewise) flags &= ~MSG_WAITALL;                                                     \
    ssize_t first = READ(fd, call_with_flags);                                                \
    piecewise &&first > 0 ? after_read(fd, 0, receive_rest(fd, parts, count, first)) : first; \
  })
#define ONE_PART(into, size) (&(struct iovec){into, size})

WRAPPER ssize_t recv(int fd, void *into, size_t size, int flags) {
  if (quic_owns(fd)) return quic_recvfrom(fd, into, size, flags, NULL);
  return RECEIVED(fd, ONE_PART(into, size), 1, flags, REAL(recv)(fd, into, size, flags));
}

WRAPPER ssize_t __recv_chk(int fd, void *into, size_t size, size_t room, int flags) {
  if (size <= room && quic_owns(fd)) return quic_recvfrom(fd, into, size, flags, NULL);
  return RECEIVED(fd, ONE_PART(into, size), 1, flags, REAL(__recv_chk)(fd, into, size, room, flags));
}

WRAPPER ssize_t recvfrom(int fd, void *into, size_t size, int flags, address_t address, socklen_t *length) {
  if (quic_owns(fd)) return quic_recvfrom(fd, into, size, flags, length);
  return RECEIVED(fd, ONE_PART(into, size), 1, flags, REAL(recvfrom)(fd, into, size, flags, address, length));
}

WRAPPER ssize_t __recvfrom_chk(int fd, void *into, size_t size, size_t room, int flags, address_t address,
                               socklen_t *length) {
  if (size <= room && quic_owns(fd)) return quic_recvfrom(fd, into, size, flags, length);
  return RECEIVED(fd, ONE_PART(into, size), 1, flags,
                  REAL(__recvfrom_chk)(fd, into, size, room, flags, address, length));
}

WRAPPER ssize_t recvmsg(int fd, struct msghdr *message, int flags) {
  if (quic_owns(fd)) return libc_result(quic_receive(preload_front(), fd, message, flags));
  ssize_t result =
      RECEIVED(fd, message->msg_iov, message->msg_iovlen, flags, REAL(recvmsg)(fd, message, flags));
  if (result < 0 || message->msg_controllen == 0) return result;
  quic_notice_received(message);
  const struct cmsghdr *first = CMSG_FIRSTHDR(message);
  if (first && first->cmsg_level == SOL_SOCKET && first->cmsg_type == SCM_RIGHTS) watch_broken_pipes();
  return result;
}

WRAPPER ssize_t write(int fd, const void *bytes, size_t size) {
  if (quic_owns(fd)) return quic_sendto(fd, bytes, size, 0);
  return WRITTEN(fd, size, REAL(write)(fd, bytes, size));
}

WRAPPER ssize_t writev(int fd, const struct iovec *parts, int count) {
  if (quic_owns(fd)) return quic_writev(fd, parts, count);
  return WRITTEN(fd, size_of(parts, count), REAL(writev)(fd, parts, count));
}

static bool splices_into_pair(int fd) {
  return watches_broken_pipes && may_look_into(fd) && hook_before_splice(fd);
}

WRAPPER ssize_t sendfile(int fd, int from, off_t *offset, size_t size) {
  if (quic_owns(fd)) return quic_sendfile(fd, from, offset, size);
  splices_into_pair(fd);
  return WRITTEN(fd, size, REAL(sendfile)(fd, from, offset, size));
}

// On 64-bit systems the two are one function.
WRAPPER ssize_t sendfile64(int fd, int from, off64_t *offset, size_t size) __attribute__((alias("sendfile")));

WRAPPER ssize_t splice(int from, off64_t *from_offset, int fd, off64_t *offset, size_t size, unsigned flags) {
  if (!splices_into_pair(fd)) return READ(from, REAL(splice)(from, from_offset, fd, offset, size, flags));
  // A pipe may hold far more in one piece than the pair could ever let go of.
  if (size > PAIR_MAX_SPLICE) size = PAIR_MAX_SPLICE;
  return WRITTEN(fd, size, REAL(splice)(from, from_offset, fd, offset, size, flags));
}

// The first send after a reset reports it, and raises no SIGPIPE. So each send is made without the signal,
// and if it has earned one, again as it was asked for.
#define SENT(fd, flags, call_with_flags)                                                   \
  ({                                                                                       \
    int asked = flags;                                                                     \
    bool ours = may_look_into(fd);                                                         \
    if (ours) flags |= MSG_NOSIGNAL;                                                       \
    ssize_t sent = after_write(fd, call_with_flags, false);                                \
    flags = asked;                                                                         \
    sent < 0 && ours &&errno == EPIPE && !(flags & MSG_NOSIGNAL) ? call_with_flags : sent; \
  })

WRAPPER ssize_t send(int fd, const void *bytes, size_t size, int flags) {
  if (quic_owns(fd)) return quic_sendto(fd, bytes, size, flags);
  return COUNTED(fd, size, SENT(fd, flags, REAL(send)(fd, bytes, size, flags)));
}

// TCP ignores the address of a send, which a pair refuses. Trying the send first spares UDP any cost.
#define ADDRESSED(fd, address, length, flags, as_asked, unaddressed)                      \
  ({                                                                                      \
    bool tried = !(flags & MSG_FASTOPEN);                                                 \
    ssize_t result = tried ? (as_asked) : -1;                                             \
    if (result < 0 && (!tried || errno == EISCONN)) {                                     \
      int prepared = reserve < (tried ? RESERVE_BLIND : RESERVE_PASSIVE)                  \
                         ? hook_prepare_send(preload_front(), fd, address, length, flags) \
                         : HOOK_PASS;                                                     \
      if (prepared != HOOK_PASS) watch_broken_pipes();                                    \
      if (prepared == 0) flags &= ~MSG_FASTOPEN;                                          \
      if (prepared != HOOK_PASS)                                                          \
        result = prepared < 0 ? libc_result(prepared) : (unaddressed);                    \
      else if (!tried)                                                                    \
        result = (as_asked);                                                              \
    }                                                                                     \
    result;                                                                               \
  })

WRAPPER ssize_t sendto(int fd, const void *bytes, size_t size, int flags, const_address_t address,
                       socklen_t length) {
  if (quic_owns(fd)) return quic_sendto(fd, bytes, size, flags);
  return ADDRESSED(
      fd, PLAIN(address), length, flags,
      COUNTED(fd, size,
              SENT(fd, flags, PASSED_WAITING(sendto, fd, bytes, size, flags, PLAIN(address), length))),
      send(fd, bytes, size, flags));
}

static ssize_t send_message(int fd, const struct msghdr *message, int flags) {
  return COUNTED(fd, size_of(message->msg_iov, message->msg_iovlen),
                 SENT(fd, flags, REAL(sendmsg)(fd, message, flags)));
}

static ssize_t send_unaddressed(int fd, const struct msghdr *message, int flags) {
  return send_message(fd, &(struct msghdr){.msg_iov = message->msg_iov, .msg_iovlen = message->msg_iovlen},
                      flags);
}

WRAPPER ssize_t sendmsg(int fd, const struct msghdr *message, int flags) {
  if (quic_owns(fd)) return libc_result(quic_send(preload_front(), fd, message, flags));
  if (!message) return REAL(sendmsg)(fd, message, flags);
  return ADDRESSED(fd, message->msg_name, message->msg_namelen, flags, send_message(fd, message, flags),
                   send_unaddressed(fd, message, flags));
}

static int send_each(int fd, struct mmsghdr *messages, unsigned count, int flags,
                     ssize_t (*send_one)(int, const struct msghdr *, int)) {
  unsigned done = 0;
  for (; done < count; done++) {
    ssize_t sent = send_one(fd, &messages[done].msg_hdr, flags);
    if (sent < 0) return done > 0 ? (int)done : -1;
    messages[done].msg_len = sent;
    if ((size_t)sent < size_of(messages[done].msg_hdr.msg_iov, messages[done].msg_hdr.msg_iovlen))
      return done + 1;
  }
  return done;
}

WRAPPER int sendmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags) {
  if (messages && quic_owns(fd)) return send_each(fd, messages, count, flags, sendmsg);
  if (!messages || count == 0) return REAL(sendmmsg)(fd, messages, count, flags);
  return ADDRESSED(fd, messages->msg_hdr.msg_name, messages->msg_hdr.msg_namelen, flags,
                   SENT(fd, flags, REAL(sendmmsg)(fd, messages, count, flags)),
                   send_each(fd, messages, count, flags, send_unaddressed));
}
