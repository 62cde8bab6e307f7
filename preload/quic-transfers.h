// The data calls of protocol 261 that have no msghdr, with the results of the C library.
#pragma once
#include <sys/uio.h>

#include "quic.h"

// A connected socket names no sender, so `address_length` becomes zero.
ssize_t quic_recvfrom(int fd, void *into, size_t size, int flags, socklen_t *address_length);
ssize_t quic_readv(int fd, const struct iovec *parts, int count);
ssize_t quic_sendto(int fd, const void *bytes, size_t size, int flags);
ssize_t quic_writev(int fd, const struct iovec *parts, int count);
ssize_t quic_sendfile(int fd, int file, off_t *offset, size_t count);
