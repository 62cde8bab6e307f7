#include <netinet/quic.h>

#include "ancillary.h"
#include "private.h"

#define STREAM_FLAGS                                                                            \
  (MSG_QUIC_STREAM_FIN | MSG_QUIC_STREAM_NEW | MSG_QUIC_STREAM_UNI | MSG_QUIC_STREAM_SNDBLOCK | \
   MSG_QUIC_STREAM_DONTWAIT)

QUIC_PUBLIC ssize_t quic_sendmsg(int sockfd, const void *msg, size_t len, int64_t sid, uint32_t flags) {
  struct quic_stream_info info = {.stream_id = sid, .stream_flags = flags & STREAM_FLAGS};
  return send_with_info(sockfd, msg, len, QUIC_STREAM_INFO, &info, sizeof info, flags & ~STREAM_FLAGS);
}

QUIC_PUBLIC ssize_t quic_recvmsg(int sockfd, void *msg, size_t len, int64_t *sid, uint32_t *flags) {
  struct quic_stream_info info = {.stream_id = sid ? *sid : -1};
  int message_flags = flags ? *flags : 0;
  ssize_t length = receive_with_info(sockfd, msg, len, QUIC_STREAM_INFO, &info, sizeof info, &message_flags);
  if (length < 0) return length;
  if (sid) *sid = info.stream_id;
  if (flags) *flags = message_flags | info.stream_flags;
  return length;
}
