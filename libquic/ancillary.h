// One buffer with one SOL_QUIC control message.
#pragma once
#include <netinet/quic.h>
#include <string.h>

typedef union {
  struct cmsghdr header;
  char room[CMSG_SPACE(sizeof(struct quic_stream_info))];
} ancillary_t;

static inline ssize_t send_with_info(int fd, const void *data, size_t length, int type, const void *info,
                                     size_t size, int flags) {
  ancillary_t control = {.header = {.cmsg_len = CMSG_LEN(size), .cmsg_level = SOL_QUIC, .cmsg_type = type}};
  memcpy(control.room + CMSG_LEN(0), info, size);
  struct iovec part = {(void *)data, length};
  struct msghdr message = {
      .msg_iov = &part, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = CMSG_SPACE(size)};
  return sendmsg(fd, &message, flags);
}

// Leaves `info` alone unless the message has one of that type. `flags` goes in, and comes out as msg_flags.
static inline ssize_t receive_with_info(int fd, void *data, size_t length, int type, void *info, size_t size,
                                        int *flags) {
  ancillary_t control;
  struct iovec part = {data, length};
  struct msghdr message = {
      .msg_iov = &part, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
  ssize_t received = recvmsg(fd, &message, *flags);
  if (received < 0) return received;
  *flags = message.msg_flags;
  struct cmsghdr *header = CMSG_FIRSTHDR(&message);
  if (header && header->cmsg_level == SOL_QUIC && header->cmsg_type == type) {
    memcpy(info, control.room + CMSG_LEN(0), size);
  }
  return received;
}
