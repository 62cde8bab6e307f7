// The Linux QUIC socket API (draft-lxin-quic-socket-apis), as quicify offers it.
//
// Build with the flags that `quicify cflags` prints, and start the program with `quicify run`.
// Numbers and layouts are those of the kernel module. Times are in microseconds.
#ifndef QUICIFY_NETINET_QUIC_H
#define QUICIFY_NETINET_QUIC_H

#include <netinet/in.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/socket.h>
#include <sys/types.h>

#if !defined(QUIC_NO_GNUTLS) && defined(__has_include)
#if __has_include(<gnutls/abstract.h>)
#include <gnutls/abstract.h>
#define QUIC_HAS_GNUTLS 1
#endif
#endif

#ifdef __cplusplus
extern "C" {
#endif

#ifndef IPPROTO_QUIC
#define IPPROTO_QUIC 261
#endif
#ifndef SOL_QUIC
#define SOL_QUIC 288
#endif

#define QUIC_VERSION_V1 0x00000001
#define QUIC_VERSION_V2 0x6b3343cf

// ---- Messages ----

// In stream_flags, or in the flags of a send that has no QUIC_STREAM_INFO.
#define MSG_QUIC_STREAM_FIN 0x200         // The last bytes of the stream.
#define MSG_QUIC_STREAM_NEW 0x400         // Open the stream.
#define MSG_QUIC_STREAM_UNI 0x800         // With stream -1: a one-way stream.
#define MSG_QUIC_STREAM_SNDBLOCK 0x2000   // Tell the peer when its limits hold us up.
#define MSG_QUIC_STREAM_DONTWAIT 0x10000  // EAGAIN if the peer allows no such stream yet.
// In a call's flags and in msg_flags.
#define MSG_QUIC_DATAGRAM 0x1000
#define MSG_QUIC_NOTIFICATION 0x8000

// The same, as earlier drafts name them.
#define MSG_STREAM_FIN MSG_QUIC_STREAM_FIN
#define MSG_STREAM_NEW MSG_QUIC_STREAM_NEW
#define MSG_STREAM_UNI MSG_QUIC_STREAM_UNI
#define MSG_STREAM_SNDBLOCK MSG_QUIC_STREAM_SNDBLOCK
#define MSG_STREAM_DONTWAIT MSG_QUIC_STREAM_DONTWAIT
#define MSG_DATAGRAM MSG_QUIC_DATAGRAM
#define MSG_NOTIFICATION MSG_QUIC_NOTIFICATION

// The low bits of a stream's ID (RFC 9000 section 2.1).
#define QUIC_STREAM_TYPE_SERVER_MASK 1
#define QUIC_STREAM_TYPE_UNI_MASK 2
#define QUIC_STREAM_TYPE_MASK 3

enum quic_cmsg_type { QUIC_STREAM_INFO = 0, QUIC_HANDSHAKE_INFO = 1 };

struct quic_stream_info {
  int64_t stream_id;  // -1: the stream opened last if it can still be written, or else the next one.
  uint32_t stream_flags;
};

enum quic_crypto_level {
  QUIC_CRYPTO_APP = 0,
  QUIC_CRYPTO_INITIAL = 1,
  QUIC_CRYPTO_HANDSHAKE = 2,
  QUIC_CRYPTO_EARLY = 3,
  QUIC_CRYPTO_MAX
};

struct quic_handshake_info {
  uint8_t crypto_level;
};

// ---- Options, at level SOL_QUIC ----

#define QUIC_SOCKOPT_EVENT 0                 // get, set: struct quic_event_option
#define QUIC_SOCKOPT_STREAM_OPEN 1           // get: struct quic_stream_info
#define QUIC_SOCKOPT_STREAM_RESET 2          // set: struct quic_errinfo
#define QUIC_SOCKOPT_STREAM_STOP_SENDING 3   // set: struct quic_errinfo
#define QUIC_SOCKOPT_CONNECTION_ID 4         // get, set: struct quic_connection_id_info
#define QUIC_SOCKOPT_CONNECTION_CLOSE 5      // get, set: struct quic_connection_close
#define QUIC_SOCKOPT_CONNECTION_MIGRATION 6  // set: a socket address
#define QUIC_SOCKOPT_KEY_UPDATE 7            // set: no value
#define QUIC_SOCKOPT_TRANSPORT_PARAM 8       // get, set: struct quic_transport_param
#define QUIC_SOCKOPT_CONFIG 9                // get, set: struct quic_config
#define QUIC_SOCKOPT_TOKEN 10                // get, set: bytes
#define QUIC_SOCKOPT_ALPN 11                 // get, set: names with commas between
#define QUIC_SOCKOPT_SESSION_TICKET 12       // get, set: bytes
#define QUIC_SOCKOPT_CRYPTO_SECRET 13        // set: struct quic_crypto_secret
#define QUIC_SOCKOPT_TRANSPORT_PARAM_EXT 14  // get, set: the TLS extension's bytes
// Only in quicify. Set an int before quic_server_handshake to accept 0-RTT data. Get it after any
// handshake, on either side, to learn whether 0-RTT was accepted.
#define QUIC_SOCKOPT_EARLY_DATA 0x5100

struct quic_event_option {
  uint8_t type;
  uint8_t on;
};

struct quic_errinfo {
  int64_t stream_id;
  uint32_t errcode;
};

struct quic_connection_id_info {
  uint8_t dest;  // 0 for the IDs that we issued, 1 for the peer's.
  uint8_t reserved[3];
  uint32_t active;
  uint32_t prior_to;
};

#define QUIC_CLOSE_PHRASE_BUFFER_SIZE 64
struct quic_connection_close {
  uint32_t errcode;
  uint8_t frame;
  uint8_t reserved[3];
  uint8_t phrase[QUIC_CLOSE_PHRASE_BUFFER_SIZE];
};

// In this and in quic_config, setting a field to zero keeps its current value.
struct quic_transport_param {
  uint8_t remote;  // 1 to get the peer's, or to set those remembered for 0-RTT.
  uint8_t disable_active_migration;
  uint8_t grease_quic_bit;
  uint8_t stateless_reset;
  uint8_t disable_1rtt_encryption;  // Refused with EPERM.
  uint8_t disable_compatible_version;
  uint8_t active_connection_id_limit;
  uint8_t ack_delay_exponent;
  uint16_t max_datagram_frame_size;
  uint16_t max_udp_payload_size;
  uint32_t max_idle_timeout;
  uint32_t max_ack_delay;
  uint16_t max_streams_bidi;
  uint16_t max_streams_uni;
  uint64_t max_data;
  uint64_t max_stream_data_bidi_local;
  uint64_t max_stream_data_bidi_remote;
  uint64_t max_stream_data_uni;
};

enum quic_cong_algo {
  QUIC_CONG_ALG_RENO = 0,
  QUIC_CONG_ALG_CUBIC = 1,
  QUIC_CONG_ALG_BBR = 2,
  QUIC_CONG_ALG_MAX
};

struct quic_config {
  uint32_t version;
  uint32_t plpmtud_probe_interval;
  uint32_t initial_smoothed_rtt;
  uint32_t payload_cipher_type;  // A TLS_CIPHER_ value of <linux/tls.h>.
  uint8_t congestion_control_algo;
  uint8_t validate_peer_address;
  uint8_t stream_data_nodelay;
  uint8_t receive_session_ticket;  // Seconds that quic_client_handshake waits for a ticket.
  uint8_t certificate_request;
  uint8_t reserved[3];
  uint32_t keepalive_probe_interval;
};

#define QUIC_CRYPTO_SECRET_BUFFER_SIZE 48
struct quic_crypto_secret {
  uint8_t send;
  uint8_t level;
  uint16_t reserved;
  uint32_t type;  // A TLS_CIPHER_ value of <linux/tls.h>.
  uint8_t secret[QUIC_CRYPTO_SECRET_BUFFER_SIZE];
};

// ---- Events: a message with MSG_QUIC_NOTIFICATION holds one byte of type, then the payload ----

enum quic_event_type {
  QUIC_EVENT_NONE = 0,
  QUIC_EVENT_STREAM_UPDATE = 1,         // update
  QUIC_EVENT_STREAM_MAX_DATA = 2,       // max_data
  QUIC_EVENT_STREAM_MAX_STREAM = 3,     // max_stream
  QUIC_EVENT_CONNECTION_ID = 4,         // info
  QUIC_EVENT_CONNECTION_CLOSE = 5,      // close
  QUIC_EVENT_CONNECTION_MIGRATION = 6,  // local_migration
  QUIC_EVENT_KEY_UPDATE = 7,            // key_update_phase
  QUIC_EVENT_NEW_TOKEN = 8,             // the token's bytes
  QUIC_EVENT_NEW_SESSION_TICKET = 9,    // the ticket's bytes
  QUIC_EVENT_MAX
};

// RFC 9000 sections 3.1 and 3.2.
enum {
  QUIC_STREAM_SEND_STATE_READY = 0,
  QUIC_STREAM_SEND_STATE_SEND,
  QUIC_STREAM_SEND_STATE_SENT,
  QUIC_STREAM_SEND_STATE_RECVD,
  QUIC_STREAM_SEND_STATE_RESET_SENT,
  QUIC_STREAM_SEND_STATE_RESET_RECVD,
  QUIC_STREAM_RECV_STATE_RECV = 6,
  QUIC_STREAM_RECV_STATE_SIZE_KNOWN,
  QUIC_STREAM_RECV_STATE_RECVD,
  QUIC_STREAM_RECV_STATE_READ,
  QUIC_STREAM_RECV_STATE_RESET_RECVD,
  QUIC_STREAM_RECV_STATE_RESET_READ
};

struct quic_stream_update {
  int64_t id;
  uint8_t state;
  uint8_t reserved[3];
  uint32_t errcode;
  uint64_t finalsz;
};

struct quic_stream_max_data {
  int64_t id;
  uint64_t max_data;
};

union quic_event {
  struct quic_stream_update update;
  struct quic_stream_max_data max_data;
  uint64_t max_stream;  // The highest stream ID of its kind that may be opened.
  struct quic_connection_id_info info;
  struct quic_connection_close close;
  uint8_t local_migration;
  uint8_t key_update_phase;
};

// RFC 9000 section 20.1.
enum {
  QUIC_TRANSPORT_ERROR_NONE = 0,
  QUIC_TRANSPORT_ERROR_INTERNAL,
  QUIC_TRANSPORT_ERROR_CONNECTION_REFUSED,
  QUIC_TRANSPORT_ERROR_FLOW_CONTROL,
  QUIC_TRANSPORT_ERROR_STREAM_LIMIT,
  QUIC_TRANSPORT_ERROR_STREAM_STATE,
  QUIC_TRANSPORT_ERROR_FINAL_SIZE,
  QUIC_TRANSPORT_ERROR_FRAME_ENCODING,
  QUIC_TRANSPORT_ERROR_TRANSPORT_PARAM,
  QUIC_TRANSPORT_ERROR_CONNECTION_ID_LIMIT,
  QUIC_TRANSPORT_ERROR_PROTOCOL_VIOLATION,
  QUIC_TRANSPORT_ERROR_INVALID_TOKEN,
  QUIC_TRANSPORT_ERROR_APPLICATION,
  QUIC_TRANSPORT_ERROR_CRYPTO_BUF_EXCEEDED,
  QUIC_TRANSPORT_ERROR_KEY_UPDATE,
  QUIC_TRANSPORT_ERROR_AEAD_LIMIT_REACHED,
  QUIC_TRANSPORT_ERROR_NO_VIABLE_PATH,
  QUIC_TRANSPORT_ERROR_VERSION_NEGOTIATION,
  QUIC_TRANSPORT_ERROR_CRYPTO = 0x100  // Plus a TLS alert.
};

// ---- The library ----

// The quicify server does the TLS, and applies its trust. Both block, even on a non-blocking socket,
// and return 0 or a negative errno. A PSK file holds lines of IDENTITY:HEX; a client uses the first.
// A null `alpns` stands for the ALPN option.
int quic_client_handshake(int sockfd, const char *psk_file, const char *hostname, const char *alpns);
// With a null `cert_file`, `key_file` is a PSK file. With both null, the host's identity is used.
int quic_server_handshake(int sockfd, const char *key_file, const char *cert_file, const char *alpns);

// sendmsg and recvmsg with QUIC_STREAM_INFO. `flags` joins the stream's flags to the call's.
ssize_t quic_sendmsg(int sockfd, const void *msg, size_t len, int64_t sid, uint32_t flags);
ssize_t quic_recvmsg(int sockfd, void *msg, size_t len, int64_t *sid, uint32_t *flags);

// Levels are those of <syslog.h>. At first errors go to stderr. Each returns the previous value.
typedef void (*quic_set_log_func_t)(int level, const char *msg);
quic_set_log_func_t quic_set_log_func(quic_set_log_func_t func);
int quic_set_log_level(int level);

// ---- TLS in the program, with GnuTLS. Trust is then the program's own decision ----

#ifdef QUIC_HAS_GNUTLS
#define QUIC_PRIORITY                                                        \
  "%DISABLE_TLS13_COMPAT_MODE:NORMAL:-VERS-ALL:+VERS-TLS1.3:+ECDHE-PSK:+PSK" \
  ":-CIPHER-ALL:+AES-128-GCM:+AES-256-GCM:+CHACHA20-POLY1305"

// These return 0, a negative errno or a GnuTLS error. Give the session its socket with
// gnutls_transport_set_int first.
int quic_handshake(gnutls_session_t session);

// The same in steps, for an event loop. Each step is a call for the program to make on the socket: it puts
// the result, or a negative errno, in `retval`, after trying again at EINTR and EAGAIN.
enum quic_handshake_step_op { QUIC_HANDSHAKE_STEP_OP_SENDMSG = 1, QUIC_HANDSHAKE_STEP_OP_RECVMSG };

struct quic_handshake_step_sendmsg {
  const struct msghdr *msg;
  int flags;
  ssize_t retval;
};

struct quic_handshake_step_recvmsg {
  struct msghdr *msg;
  int flags;
  ssize_t retval;
};

struct quic_handshake_step {
  enum quic_handshake_step_op op;
  union {
    struct quic_handshake_step_sendmsg s_sendmsg;
    struct quic_handshake_step_recvmsg s_recvmsg;
  };
};

// `*pstep` must be NULL, and becomes the first step.
int quic_handshake_init(gnutls_session_t session, struct quic_handshake_step **pstep);
// Takes the step that was done. `*pstep` becomes the next, or NULL once the handshake is complete.
int quic_handshake_step(gnutls_session_t session, struct quic_handshake_step **pstep);
// Call it after a failure too.
void quic_handshake_deinit(gnutls_session_t session);

// What resumes the session later. `size` becomes 0 while no ticket has arrived.
int quic_session_get_data(gnutls_session_t session, void *data, size_t *size);
int quic_session_set_data(gnutls_session_t session, const void *data, size_t size);
int quic_session_get_alpn(gnutls_session_t session, void *data, size_t *size);
int quic_session_set_alpn(gnutls_session_t session, const void *data, size_t size);
#endif

#ifdef __cplusplus
}
#endif

#endif
