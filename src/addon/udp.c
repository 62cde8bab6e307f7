// UDP sockets that move many datagrams in a call, with their ECN marks and local addresses.
#include <netinet/in.h>
#include <netinet/udp.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

// After the C library's headers, because it needs their struct timespec.
#include <linux/errqueue.h>

#include "addon.h"

// An address as src/net/route-words.ts lays it out. IPv4 is written as IPv6-mapped.
typedef struct {
  struct in6_addr host;
  int32_t port, zone;
} address_t;

// A received message, or one about to be sent. In an error, `mark` is the errno, `segment` the ICMP code, and
// `local` the host that reported it.
typedef struct {
  address_t remote;
  struct in6_addr local;
  int32_t length, segment, mark;
} message_t;

// As src/net/shared-socket.ts lays it out.
typedef struct {
  int32_t tos, traffic_class, ttl, hop_limit, mark, priority, device;
} marks_t;

typedef union {
  struct sockaddr any;
  struct sockaddr_in v4;
  struct sockaddr_in6 v6;
} name_t;

typedef struct {
  _Alignas(struct cmsghdr) char bytes[256];
} control_t;

enum { SLOT = 1 << 16, MAX_MESSAGES = 16, MAX_SEGMENTS = 64 };
enum { SEND_ECN = 3, SEND_IPV6_SOCKET = 4, SEND_SOURCE = 8, SEND_OFFLOAD = 16, SEND_MARKS = 32 };
// The next two bytes of the flags are the socket's own IP_TOS and IPV6_TCLASS.
enum { TOS_SHIFT = 8, CLASS_SHIFT = 16 };
// MSG_PROBE, which the C library does not name: go as far as the route, and send nothing.
enum { SEND_NOTHING = 0x10 };

static struct in6_addr mapped(struct in_addr host) {
  return (struct in6_addr){.s6_addr32 = {0, 0, htonl(0xffff), host.s_addr}};
}

static socklen_t to_name(const address_t *address, bool ipv6, name_t *name) {
  in_port_t port = htons((uint16_t)address->port);
  if (ipv6) {
    name->v6 = (struct sockaddr_in6){AF_INET6, port, 0, address->host, (uint32_t)address->zone};
    return sizeof name->v6;
  }
  name->v4 = (struct sockaddr_in){AF_INET, port, {address->host.s6_addr32[3]}, {0}};
  return sizeof name->v4;
}

static address_t from_name(const name_t *name) {
  if (name->any.sa_family == AF_INET)
    return (address_t){mapped(name->v4.sin_addr), ntohs(name->v4.sin_port), 0};
  return (address_t){name->v6.sin6_addr, ntohs(name->v6.sin6_port), (int32_t)name->v6.sin6_scope_id};
}

static void *words_argument(call_t *call, int index, size_t size, size_t *count) {
  size_t words;
  void *data = array_argument(call, index, napi_int32_array, &words);
  if (count) *count = words * sizeof(int32_t) / size;
  require(call, words * sizeof(int32_t) >= size, "the array is too short");
  return data;
}

static int set_option(int fd, int level, int name, int value) {
  return setsockopt(fd, level, name, &value, sizeof value);
}

// Makes a socket for `address`, and binds or connects it.
static int socket_at(const address_t *address, int v6_only, bool connected) {
  bool ipv6 = !IN6_IS_ADDR_V4MAPPED(&address->host);
  name_t name;
  socklen_t size = to_name(address, ipv6, &name);
  int fd = socket(name.any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return -errno;
  if (ipv6) set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, v6_only);
  if ((connected ? connect(fd, &name.any, size) : bind(fd, &name.any, size)) == 0) return fd;
  int error = errno;
  close(fd);
  return -error;
}

static int local_address(int fd, address_t *address) {
  name_t name = {0};
  socklen_t size = sizeof name;
  if (getsockname(fd, &name.any, &size)) return -errno;
  if (name.any.sa_family != AF_INET && name.any.sa_family != AF_INET6) return -EAFNOSUPPORT;
  *address = from_name(&name);
  return name.any.sa_family == AF_INET6;
}

// udpBind(address, v6Only): a new socket.
EXPORT(udpBind) {
  address_t *address = words_argument(call, 0, sizeof *address, NULL);
  int v6_only = int_argument(call, 1);
  return call->ok ? number_result(call, socket_at(address, v6_only, false)) : NULL;
}

// udpSource(address): replaces a remote address with the local one that the kernel would reach it from.
EXPORT(udpSource) {
  address_t *address = words_argument(call, 0, sizeof *address, NULL);
  if (!call->ok) return NULL;
  int fd = socket_at(address, 0, true);
  if (fd < 0) return number_result(call, fd);
  int result = local_address(fd, address);
  close(fd);
  return number_result(call, result);
}

// udpPrepare(fd, address, bufferSize, offload): sets the options, and fills in the socket's address.
// Returns the flags for udpSend that follow from the socket.
EXPORT(udpPrepare) {
  int fd = int_argument(call, 0), buffer = int_argument(call, 2), offload = int_argument(call, 3), type = 0;
  address_t *address = words_argument(call, 1, sizeof *address, NULL);
  if (!call->ok) return NULL;
  if (getsockopt(fd, SOL_SOCKET, SO_TYPE, &type, &(socklen_t){sizeof type})) return system_result(call, -1);
  int ipv6 = type == SOCK_DGRAM ? local_address(fd, address) : -EPROTOTYPE;
  if (ipv6 < 0) return number_result(call, ipv6);

  // An IPv6 socket takes the IPv4 options too, for its IPv4 peers. None of these is worth failing for.
  set_option(fd, IPPROTO_IP, IP_RECVTOS, 1);
  set_option(fd, IPPROTO_IP, IP_RECVERR, 1);
  set_option(fd, IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_PROBE);
  if (ipv6) {
    set_option(fd, IPPROTO_IPV6, IPV6_RECVTCLASS, 1);
    set_option(fd, IPPROTO_IPV6, IPV6_RECVERR, 1);
    set_option(fd, IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_PROBE);
    set_option(fd, IPPROTO_IPV6, IPV6_DONTFRAG, 1);
  }
  set_option(fd, ipv6 ? IPPROTO_IPV6 : IPPROTO_IP, ipv6 ? IPV6_RECVPKTINFO : IP_PKTINFO, 1);
  set_option(fd, SOL_UDP, UDP_GRO, offload);
  if (set_option(fd, SOL_SOCKET, SO_RCVBUFFORCE, buffer)) set_option(fd, SOL_SOCKET, SO_RCVBUF, buffer);
  if (set_option(fd, SOL_SOCKET, SO_SNDBUFFORCE, buffer)) set_option(fd, SOL_SOCKET, SO_SNDBUF, buffer);
  int tos = 0, traffic_class = 0;
  getsockopt(fd, IPPROTO_IP, IP_TOS, &tos, &(socklen_t){sizeof tos});
  if (ipv6) getsockopt(fd, IPPROTO_IPV6, IPV6_TCLASS, &traffic_class, &(socklen_t){sizeof traffic_class});
  return number_result(call, (ipv6 ? SEND_IPV6_SOCKET : 0) | tos << TOS_SHIFT | traffic_class << CLASS_SHIFT);
}

static void read_control(struct msghdr *header, message_t *message, bool error) {
  for (struct cmsghdr *item = CMSG_FIRSTHDR(header); item; item = CMSG_NXTHDR(header, item)) {
    const void *data = CMSG_DATA(item);
    int type = item->cmsg_type;
    bool ip = item->cmsg_level == IPPROTO_IP, ipv6 = item->cmsg_level == IPPROTO_IPV6;
    if ((ip && type == IP_RECVERR) || (ipv6 && type == IPV6_RECVERR)) {
      const struct sock_extended_err *report = data;
      name_t reporter = {0};
      memcpy(&reporter, report + 1, ip ? sizeof reporter.v4 : sizeof reporter.v6);
      message->mark = (int32_t)report->ee_errno;
      message->segment = report->ee_code;
      message->local = from_name(&reporter).host;
    }
    if (error) continue;
    if (item->cmsg_level == SOL_UDP && type == UDP_GRO) message->segment = *(const int *)data;
    if (ip && type == IP_PKTINFO) message->local = mapped(((const struct in_pktinfo *)data)->ipi_addr);
    if (ipv6 && type == IPV6_PKTINFO) message->local = ((const struct in6_pktinfo *)data)->ipi6_addr;
    if (ip && type == IP_TOS) message->mark = *(const uint8_t *)data & SEND_ECN;
    if (ipv6 && type == IPV6_TCLASS) message->mark = *(const int *)data & SEND_ECN;
  }
}

// udpReceive(fd, buffer, messages, errors): fills a 64 KiB slot of `buffer` and an entry of `messages` for
// each message, and returns how many. With `errors`, these are ICMP errors and the bytes that they quote.
EXPORT_QUICK(udpReceive) {
  size_t count;
  int fd = int_argument(call, 0), errors = int_argument(call, 3);
  bytes_t buffer = bytes_argument(call, 1);
  message_t *messages = words_argument(call, 2, sizeof *messages, &count);
  if (!require(call, count <= MAX_MESSAGES && count * SLOT <= buffer.length, "the buffer is too short"))
    return NULL;

  struct mmsghdr headers[MAX_MESSAGES];
  struct iovec slots[MAX_MESSAGES];
  name_t names[MAX_MESSAGES];
  control_t controls[MAX_MESSAGES];
  for (size_t i = 0; i < count; i++) {
    slots[i] = (struct iovec){buffer.data + i * SLOT, SLOT};
    names[i] = (name_t){0};
    headers[i].msg_hdr = (struct msghdr){.msg_name = &names[i],
                                         .msg_namelen = sizeof names[i],
                                         .msg_iov = &slots[i],
                                         .msg_iovlen = 1,
                                         .msg_control = &controls[i],
                                         .msg_controllen = sizeof controls[i]};
  }
  int received = recvmmsg(fd, headers, (unsigned)count, MSG_DONTWAIT | (errors ? MSG_ERRQUEUE : 0), NULL);
  for (int i = 0; i < received; i++) {
    int32_t length = (int32_t)headers[i].msg_len;
    messages[i] = (message_t){.remote = from_name(&names[i]), .length = length, .segment = length};
    read_control(&headers[i].msg_hdr, &messages[i], errors);
  }
  return system_result(call, received);
}

static void add_control(struct msghdr *header, int level, int type, const void *data, size_t size) {
  struct cmsghdr *item = (struct cmsghdr *)((char *)header->msg_control + header->msg_controllen);
  memset(item, 0, CMSG_SPACE(size));
  *item = (struct cmsghdr){.cmsg_len = CMSG_LEN(size), .cmsg_level = level, .cmsg_type = type};
  memcpy(CMSG_DATA(item), data, size);
  header->msg_controllen += CMSG_SPACE(size);
}

static void add_unless_zero(struct msghdr *header, int level, int type, int value) {
  if (value) add_control(header, level, type, &value, sizeof value);
}

// After the TOS, from which the kernel derives a priority of its own.
static void add_marks(struct msghdr *header, const marks_t *marks, bool ipv4) {
  if (ipv4) add_unless_zero(header, IPPROTO_IP, IP_TTL, marks->ttl);
  if (!ipv4) add_unless_zero(header, IPPROTO_IPV6, IPV6_HOPLIMIT, marks->hop_limit);
  add_unless_zero(header, SOL_SOCKET, SO_MARK, marks->mark);
  add_unless_zero(header, SOL_SOCKET, SO_PRIORITY, marks->priority);
}

// udpAllows(marks): 1 if the kernel takes these marks from this process.
EXPORT(udpAllows) {
  const marks_t *marks = words_argument(call, 0, sizeof *marks, NULL);
  if (!call->ok) return NULL;
  int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return system_result(call, fd);
  struct sockaddr_in name = {AF_INET, htons(9), {htonl(INADDR_LOOPBACK)}, {0}};
  control_t control;
  struct msghdr header = {.msg_name = &name, .msg_namelen = sizeof name, .msg_control = &control};
  add_marks(&header, marks, true);
  bool refused = sendmsg(fd, &header, SEND_NOTHING) < 0 && (errno == EPERM || errno == EINVAL);
  close(fd);
  return number_result(call, !refused);
}

// udpSend(fd, buffer, length, segment, route, flags, marks): returns how many bytes were sent, in whole
// datagrams. `marks` counts only with SEND_MARKS.
EXPORT_QUICK(udpSend) {
  int fd = int_argument(call, 0), length = int_argument(call, 2), segment = int_argument(call, 3);
  int flags = int_argument(call, 5), ecn = flags & SEND_ECN;
  bytes_t buffer = bytes_argument(call, 1);
  message_t *route = words_argument(call, 4, sizeof *route, NULL);
  const marks_t *marks = flags & SEND_MARKS ? words_argument(call, 6, sizeof *marks, NULL) : NULL;
  require(call, length > 0 && length < SLOT && (size_t)length <= buffer.length, "the length is out of range");
  require(call, segment > 0 && segment < SLOT && length <= segment * MAX_SEGMENTS,
          "the segment size is out of range");
  if (!call->ok) return NULL;

  name_t name;
  control_t control;
  struct iovec whole = {buffer.data, (size_t)length};
  struct msghdr header = {.msg_name = &name, .msg_iov = &whole, .msg_iovlen = 1, .msg_control = &control};
  header.msg_namelen = to_name(&route->remote, flags & SEND_IPV6_SOCKET, &name);
  bool ipv4 = IN6_IS_ADDR_V4MAPPED(&route->remote.host);
  // The control message replaces the whole byte, of which ECN is only the last two bits.
  int tos = marks ? (ipv4 ? marks->tos : marks->traffic_class) : flags >> (ipv4 ? TOS_SHIFT : CLASS_SHIFT);
  tos = (tos & UINT8_MAX & ~SEND_ECN) | ecn;
  if (tos || marks)
    add_control(&header, ipv4 ? IPPROTO_IP : IPPROTO_IPV6, ipv4 ? IP_TOS : IPV6_TCLASS, &tos, sizeof tos);
  if (marks) add_marks(&header, marks, ipv4);
  int device = marks ? marks->device : 0;
  if ((flags & SEND_SOURCE || device) && ipv4) {
    struct in_pktinfo source = {.ipi_ifindex = device, .ipi_spec_dst = {route->local.s6_addr32[3]}};
    add_control(&header, IPPROTO_IP, IP_PKTINFO, &source, sizeof source);
  } else if (flags & SEND_SOURCE || device) {
    struct in6_pktinfo source = {route->local, (unsigned)(route->remote.zone ?: device)};
    add_control(&header, IPPROTO_IPV6, IPV6_PKTINFO, &source, sizeof source);
  }
  if (length > segment && flags & SEND_OFFLOAD) {
    add_control(&header, SOL_UDP, UDP_SEGMENT, &(uint16_t){(uint16_t)segment}, sizeof(uint16_t));
  }
  if (length <= segment || flags & SEND_OFFLOAD)
    return system_result(call, sendmsg(fd, &header, MSG_DONTWAIT));

  struct mmsghdr headers[MAX_SEGMENTS];
  struct iovec parts[MAX_SEGMENTS];
  int count = 0;
  for (int at = 0; at < length; at += segment, count++) {
    parts[count] = (struct iovec){buffer.data + at, (size_t)(length - at < segment ? length - at : segment)};
    headers[count].msg_hdr = header;
    headers[count].msg_hdr.msg_iov = &parts[count];
  }
  int sent = sendmmsg(fd, headers, (unsigned)count, MSG_DONTWAIT);
  return system_result(call, sent < 0 ? -1 : sent == count ? length : sent * segment);
}
