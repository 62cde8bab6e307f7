// The control protocol, whose other half is server/local/protocol.ts. The server listens on a UNIX stream
// socket. A connection carries one request and at most one reply, each a header and a body. Descriptors go
// with the first byte. Numbers are little-endian.
#pragma once
#include <stddef.h>
#include <stdint.h>
#include <sys/uio.h>

#include "config.h"
#include "pair.h"

enum { CONTROL_MAGIC = 0x79666371 /* "qcfy" */, CONTROL_VERSION = 1, CONTROL_MAX_FDS = 3 };

typedef enum {
  // setup_t; the server's end of the pair and the TCP socket. The pair tells the outcome. With
  // SETUP_AWAIT there is also a reply, as to REQUEST_AWAIT.
  REQUEST_CONNECT = 1,
  // setup_t; the server's end, the TCP socket, and the UDP socket if its port was free.
  REQUEST_LISTEN = 2,
  // query_t, with the bytes of ballast that were added after a prompt connect. Answered once the connect has
  // an
  // outcome. A failure brings its cause, and the TCP socket back.
  REQUEST_AWAIT = 3,
  // query_t; a spare TCP socket. The reply brings the socket that holds the options. If the spare has just
  // become that socket, the listener's follows, to copy from.
  REQUEST_OPTIONS = 4,
  // query_t, with whether a close is to reset the connection.
  REQUEST_ABORTIVE = 5,
  // query_t, with a listener's new backlog.
  REQUEST_BACKLOG = 6,
  // query_t. The reply is path_info_t.
  REQUEST_INFO = 7,
  // query_t, with a port. Answered once the server has let go of the closed sockets that were bound to it.
  REQUEST_RELEASE = 8,
  // JSON in both directions, for commands such as `quicify status`.
  REQUEST_COMMAND = 9,
  // A call on a socket of the Linux QUIC API, which has the connection to itself from then on.
  REQUEST_QUIC_API = 10,
  // query_t. The program has shut writing down, so its FIN is due even if a reset follows.
  REQUEST_SHUTDOWN = 11,
  // Four texts, each with its zero byte, as in escape_t. The reply need not be read.
  REQUEST_ESCAPE = 12,
  // query_t. The reply brings the lease file.
  REQUEST_LEASE = 13,
  // query_t, for a listener whose pair brought QUEUED_BELL. Answered once the pair has a connection, if one
  // is left.
  REQUEST_FETCH = 14,
  // query_t, with keep-alive's idle time and interval in the halves of `value` and its count in `extra`;
  // zeros
  // if it is off. The server reads the user timeout and the buffer sizes from the socket that holds the
  // options.
  REQUEST_TUNE = 20,
  // query_t, after a close. Answered once the peer has acknowledged everything.
  REQUEST_LINGER = 21,
  // As REQUEST_CONNECT with SETUP_AWAIT, for a pair that has one byte and no ballast. If the reply cannot be
  // sent, the
  // outcome waits for a REQUEST_AWAIT. A server that knows this request answers each good connect with
  // KNOWS_PROMPT.
  REQUEST_CONNECT_PROMPTLY = 25,
} request_type_t;

typedef struct {
  uint32_t magic;
  uint16_t version;
  uint16_t type;
  uint32_t length;
  // The program, or zero for the sender.
  int32_t pid;
  char pass[HOOK_PASS_LENGTH];
} request_header_t;

// With an error, the body is its cause as text.
typedef struct {
  uint32_t magic;
  uint16_t version;
  uint16_t error;
  uint32_t length;
} reply_header_t;

enum {
  SETUP_AWAIT = 1,
  SETUP_ABORTIVE = 2,
  SETUP_FALLBACK = 4,
  SETUP_FAST_OPEN = 8,
  SETUP_ALSO_TCP = 16,
  SETUP_V6_ONLY = 32,
  // The keeper brings a listener of `owner`'s that an earlier server had.
  SETUP_RESTORED = 64,
  // The hook knows QUEUED_BELL.
  SETUP_FETCHES = 128,
  // Other processes may hold the TCP socket, and outlive this listener's pair.
  SETUP_SHARED = 256,
  // The server answers HTTP/3, and HTTPS on the TCP socket. Its reply then has a body, which an older one's
  // lacks.
  SETUP_HTTP3 = 512,
};

typedef struct {
  tag_t tag;
  uint32_t flags;
  uint32_t ballast_bytes;
  // The interface that a listener is bound to, or zero.
  int32_t device;
  uint32_t owner;
  uint16_t quic_port;
  // The TCP port of tunnels, or zero for none. A connect's setup is then followed by the proxy's URL and a
  // zero byte, and the reply to a listen has the word "tunnel".
  uint16_t tunnel_port;
  // For the keeper: the listener's program.
  int32_t pid;
  char alpn[HOOK_MAX_NAME + 1];
  char server_name[HOOK_MAX_NAME + 1];
} setup_t;

// A listener's pair brings this byte, with no descriptor, when the server holds connections for it.
enum { QUEUED_BELL = 'b' };
enum { KNOWS_PROMPT = 'p' };

// For a process that joins a listener without a listen of its own.
enum { BACKLOG_AS_IT_IS = INT32_MIN };

typedef struct {
  uint64_t id;
  uint32_t value;
  uint32_t extra;
} query_t;

// Times are in microseconds.
typedef struct {
  uint32_t state, segment_size, rtt, rtt_variation, min_rtt, timeout, window, in_flight, lost;
  uint32_t unacknowledged, unsent, backlog;
  uint64_t bytes_sent, bytes_received, pacing_rate;
} path_info_t;

// Reaches the server, checks its user and sends a request. Returns the connection, or -errno: ENETDOWN if
// there is no server, EACCES if it is not one that we may use.
int control_send(const hook_config_t *config, pid_t pid, request_type_t type, const struct iovec *body,
                 size_t parts, const int *fds, size_t fd_count);

// As control_send for a query, with `fd` unless that is negative. Door 0 leads to the usual server, and each
// of the others may lead to one that is draining.
enum { CONTROL_DOORS = 17 };
int control_send_query(const hook_config_t *config, int door, request_type_t type, query_t query, int fd);

typedef struct {
  // The caller's. `length` becomes how much of the body was stored; the rest is dropped.
  void *body;
  size_t length;
  int fds[CONTROL_MAX_FDS];
  size_t fd_count;
} reply_t;

// Waits for the reply. Returns 0 or -errno, which is the server's own unless it failed to answer.
int control_receive(int connection, reply_t *reply);

// Sends a query, with `fd` unless that is negative, and waits for the reply. `reply` may be NULL.
int control_ask(const hook_config_t *config, request_type_t type, query_t query, int fd, reply_t *reply);

// Sends bytes and descriptors in one message. Returns how many bytes went, or -errno.
long send_with_fds(int fd, const struct iovec *parts, size_t part_count, const int *fds, size_t fd_count,
                   int flags);
// Receives bytes, and up to CONTROL_MAX_FDS descriptors. -EMFILE means that some descriptor was lost; none is
// then kept.
long receive_with_fds(int fd, void *into, size_t size, int *fds, size_t *fd_count, int flags);
