#include "dispatch.h"

#include <fcntl.h>
#include <limits.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <signal.h>
#include <sys/param.h>
#include <sys/uio.h>

#include "../system.h"
#include "filter.h"
#include "front.h"
#include "nest.h"
#include "notes.h"
#include "restart.h"
#include "rights.h"
#include "unbridged.h"
#include "wait-all.h"

enum { MAX_OPTION_SIZE = 4096, SEND_CHUNK = 65536 };

// Where an argument cannot be read, the handlers pass the call on: the kernel then finds the same fault.

#define ARGUMENT(index) (call->request.data.args[index])

struct address {
  struct sockaddr_storage bytes;
  socklen_t length;
};
#define ADDRESS_OF(address) ((struct sockaddr *)&(address).bytes)

static bool read_address(struct call *call, uint64_t pointer, socklen_t length, struct address *address) {
  *address = (struct address){.length = length};
  return length <= sizeof address->bytes && call_read(call, pointer, &address->bytes, length) == 0;
}

// Reads the size of a buffer that the call is to fill, and limits it to the size of ours.
static bool read_room(struct call *call, uint64_t pointer, socklen_t most, socklen_t *room) {
  if (call_read(call, pointer, room, sizeof *room) < 0 || (int)*room < 0) return false;
  *room = MIN(*room, most);
  return true;
}

// Fills the buffer and the length that are arguments `index` and `index + 1`.
static int write_sized(struct call *call, int index, const void *bytes, socklen_t room, socklen_t length) {
  int result = call_write(call, ARGUMENT(index), bytes, MIN(room, length));
  return result < 0 ? result : call_write(call, ARGUMENT(index + 1), &length, sizeof length);
}

static long on_socket(struct call *call) {
  // A process that we may not inspect would connect this socket over TCP unseen.
  if (call->front.config->socket[0] && call_get_fd(call, -1) == -EPERM)
    return unbridged_on_hidden_process(call);
  return hook_socket(&call->front, ARGUMENT(0), ARGUMENT(1), ARGUMENT(2));
}

// For the calls that name the program to the server. Finding a thread's process takes a read of /proc.
static hook_front_t *named_front(struct call *call) {
  call->front.pid = call_process(call);
  return &call->front;
}

static long on_bind(struct call *call) {
  struct address address;
  if (!read_address(call, ARGUMENT(1), ARGUMENT(2), &address)) return HOOK_PASS;
  uint64_t dropped = rights_limit_to(call->request.pid);
  int result = hook_bind(&call->front, call->fd, ADDRESS_OF(address), address.length);
  rights_restore(dropped);
  return result;
}

static long on_connect(struct call *call) {
  struct address address;
  if (!read_address(call, ARGUMENT(1), ARGUMENT(2), &address)) return HOOK_PASS;
  if (unbridged_is_name_lookup(call, ADDRESS_OF(address), address.length)) return HOOK_PASS;
  int result = hook_connect(named_front(call), call->fd, ADDRESS_OF(address), address.length);
  if (result == HOOK_PASS) notes_take(socket_inode(call->fd), &(hook_use_t){0});
  return result;
}

static long on_accept(struct call *call, int flags) {
  struct address peer = {0};
  bool wanted = ARGUMENT(1) != 0;
  if (wanted && !read_room(call, ARGUMENT(2), sizeof peer.bytes, &peer.length)) return HOOK_PASS;
  socklen_t room = peer.length;
  OWNED(accepted, hook_accept(&call->front, call->fd, wanted ? ADDRESS_OF(peer) : NULL,
                              wanted ? &peer.length : NULL, flags));
  if (accepted < 0) return accepted;
  call->irreversible = true;
  int written = wanted ? write_sized(call, 1, &peer.bytes, room, peer.length) : 0;
  return written < 0 ? written : disown(&accepted);
}

static long on_name(struct call *call, typeof(hook_getsockname) *ask) {
  struct address name = {0};
  if (!read_room(call, ARGUMENT(2), sizeof name.bytes, &name.length)) return HOOK_PASS;
  socklen_t room = name.length;
  return ask(&call->front, call->fd, ADDRESS_OF(name), &name.length)
             ?: write_sized(call, 1, &name.bytes, room, name.length);
}

// These options hold pointers or descriptors, which mean nothing in our process.
static bool is_indirect(int level, int name) {
  if (level == IPPROTO_TCP) return name == TCP_ZEROCOPY_RECEIVE;
  return level == SOL_SOCKET && (name == SO_ATTACH_FILTER || name == SO_ATTACH_BPF ||
                                 name == SO_ATTACH_REUSEPORT_CBPF || name == SO_ATTACH_REUSEPORT_EBPF);
}

static long on_getsockopt(struct call *call) {
  int level = ARGUMENT(1), name = ARGUMENT(2);
  _Alignas(uint64_t) char value[MAX_OPTION_SIZE] = {0};
  socklen_t room;
  if (is_indirect(level, name) || !read_room(call, ARGUMENT(4), sizeof value, &room)) return HOOK_PASS;
  socklen_t length = room;
  int result = hook_getsockopt(&call->front, call->fd, level, name, value, &length);
  if (result != 0) return result;
  // Reading the error clears it.
  call->irreversible = level == SOL_SOCKET && name == SO_ERROR;
  return write_sized(call, 3, value, room, length);
}

static long on_setsockopt(struct call *call) {
  int level = ARGUMENT(1), name = ARGUMENT(2), length = MIN((int)ARGUMENT(4), MAX_OPTION_SIZE);
  _Alignas(uint64_t) char value[MAX_OPTION_SIZE];
  if (is_indirect(level, name) || length < 0) return HOOK_PASS;
  bool readable = call_read(call, ARGUMENT(3), value, length) == 0;
  uint64_t dropped = rights_limit_to(call->request.pid);
  int result = hook_setsockopt(&call->front, call->fd, level, name, readable ? value : NULL, length);
  rights_restore(dropped);
  return result;
}

static long on_ioctl(struct call *call) {
  int count;
  return hook_unsent(&call->front, call->fd, (unsigned)ARGUMENT(1), &count)
             ?: call_write(call, ARGUMENT(2), &count, sizeof count);
}

static long send_chunk(struct call *call, uint64_t pointer, size_t size, int flags) {
  char bytes[SEND_CHUNK];
  size = MIN(size, sizeof bytes);
  long result = call_read(call, pointer, bytes, size);
  while (result == 0) {
    result = sys(sendto, call->fd, bytes, size, flags | MSG_DONTWAIT | MSG_NOSIGNAL);
    if (result != -EAGAIN || (flags & MSG_DONTWAIT) || (sys(fcntl, call->fd, F_GETFL) & O_NONBLOCK)) break;
    result = call_wait(call, call->fd, POLLOUT, SO_SNDTIMEO);
  }
  return result;
}

// We cannot take the address out of the program's call, so we send for it. `parts` are in its memory.
static long send_for(struct call *call, const struct address *to, const struct iovec *parts, size_t count,
                     int flags) {
  hook_front_t *front = flags & MSG_FASTOPEN ? named_front(call) : &call->front;
  long result = hook_prepare_send(front, call->fd, to->length ? ADDRESS_OF(*to) : NULL, to->length, flags);
  long total = 0;
  for (const struct iovec *part = parts; result >= 0 && part < parts + count; part++) {
    for (size_t sent = 0; sent < part->iov_len; sent += result, total += result) {
      size_t left = part->iov_len - sent;
      // Only the very last byte is urgent.
      int not_yet = left > SEND_CHUNK || part + 1 < parts + count ? MSG_OOB : 0;
      result = send_chunk(call, (uint64_t)part->iov_base + sent, left, flags & ~(MSG_FASTOPEN | not_yet));
      if (result < 0) break;
      call->irreversible = true;
    }
  }
  if (total > 0) return total;
  if (result == -EPIPE) result = hook_transfer_error(call->fd, EPIPE);
  if (result == -EPIPE && !(flags & MSG_NOSIGNAL)) sys(tkill, call->request.pid, SIGPIPE);
  return result;
}

static long on_sendto(struct call *call) {
  struct address to;
  if (!read_address(call, ARGUMENT(4), ARGUMENT(4) ? ARGUMENT(5) : 0, &to)) return HOOK_PASS;
  return send_for(call, &to, &(struct iovec){(void *)ARGUMENT(1), ARGUMENT(2)}, 1, ARGUMENT(3));
}

static long on_sendmsg(struct call *call, int flags) {
  struct msghdr message;
  struct iovec parts[IOV_MAX];
  struct address to;
  if (call_read(call, ARGUMENT(1), &message, sizeof message) < 0 || (size_t)message.msg_iovlen > IOV_MAX ||
      call_read(call, (uint64_t)message.msg_iov, parts, message.msg_iovlen * sizeof *parts) < 0 ||
      !read_address(call, (uint64_t)message.msg_name, message.msg_name ? message.msg_namelen : 0, &to))
    return HOOK_PASS;
  return send_for(call, &to, parts, message.msg_iovlen, flags);
}

// Only the first message is sent, which the call allows.
static long on_sendmmsg(struct call *call) {
  if ((unsigned)ARGUMENT(2) == 0) return HOOK_PASS;
  long sent = on_sendmsg(call, ARGUMENT(3));
  if (sent < 0) return sent;
  return call_write(call, ARGUMENT(1) + offsetof(struct mmsghdr, msg_len), &(unsigned){sent},
                    sizeof(unsigned))
             ?: 1;
}

static long on_descriptor(struct call *call) {
  switch (call->request.data.nr) {
    case SYS_bind:
      return on_bind(call);
    case SYS_connect:
      return on_connect(call);
    case SYS_listen:
      return hook_listen(named_front(call), call->fd, ARGUMENT(1));
    case SYS_accept:
      return on_accept(call, 0);
    case SYS_accept4:
      return on_accept(call, ARGUMENT(3));
    case SYS_shutdown:
      return hook_shutdown(&call->front, call->fd, ARGUMENT(1));
    case SYS_getsockname:
      return on_name(call, hook_getsockname);
    case SYS_getpeername:
      return on_name(call, hook_getpeername);
    case SYS_getsockopt:
      return on_getsockopt(call);
    case SYS_setsockopt:
      return on_setsockopt(call);
    case SYS_ioctl:
      return on_ioctl(call);
    case SYS_sendto:
      return on_sendto(call);
    case SYS_recvfrom:
    case SYS_recvmsg:
      return wait_all_receive(call);
    case SYS_sendmmsg:
      return on_sendmmsg(call);
    default:
      return on_sendmsg(call, ARGUMENT(2));
  }
}

// In the network namespace, and with the rights, of whoever gave the settings.
static long on_behalf(struct call *call, long (*handler)(struct call *)) {
  const hook_config_t *config = call->front.config;
  int home = nest_visit_network(call);
  bool acts = !config->of_another_user || rights_become(config->first_user);
  long result = acts ? handler(call) : -EACCES;
  if (acts && config->of_another_user) rights_return();
  nest_leave_network(home);
  return result;
}

static int new_fd_flags(const struct call *call) {
  switch (call->request.data.nr) {
    case SYS_socket:
      return ARGUMENT(1) & SOCK_CLOEXEC;
    case SYS_accept:
      return 0;
    case SYS_accept4:
      return ARGUMENT(3) & SOCK_CLOEXEC;
    default:
      return -1;
  }
}

static bool is_only_noted(int number) {
#ifdef SYS_dup2
  if (number == SYS_dup2) return true;
#endif
  return number == SYS_epoll_ctl || number == SYS_fcntl || number == SYS_dup || number == SYS_dup3;
}

static void handle(struct call *call) {
  long result;
  call_begin(call);
  int number = call->request.data.nr;
  if (call->request.data.arch != FILTER_ARCH || (number & X32_BIT)) {
    result = unbridged_on_32_bit_socket(call);
  } else if (number == SYS_socket) {
    result = on_behalf(call, on_socket);
  } else if (number == SYS_io_uring_setup) {
    result = unbridged_on_ring(call);
  } else if (number == SYS_seccomp) {
    result = unbridged_on_supervisor(call);
  } else if (number == SYS_getsockopt && (int)ARGUMENT(1) == FILTER_LEVEL) {
    result = nest_on_enter(call);
  } else if (is_only_noted(number)) {
    notes_observe(call);
    result = HOOK_PASS;
  } else if ((call->fd = call->pidfd < 0 ? call->pidfd : call_get_fd(call, ARGUMENT(0))) < 0) {
    // To pass on a call that we lack the means to look at would let it use TCP.
    result = call->fd == -EBADF || call->fd == -EPERM ? HOOK_PASS : -ENOBUFS;
  } else if (restart_enter(call)) {
    result = call_is_live(call) ? on_behalf(call, on_descriptor) : -EINTR;
  } else {
    close_owned(&call->fd);
    close_owned(&call->pidfd);
    return;
  }
  call_finish(call, result, new_fd_flags(call));
}

void dispatch(const struct supervisor *supervisor, struct seccomp_notif request) {
  for (;;) {
    struct call call = {.supervisor = supervisor, .request = request};
    handle(&call);
    if (!restart_leave(&call)) return;
    request = call.request;
  }
}
