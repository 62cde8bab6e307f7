// The hook's settings. The launcher puts them in the environment, so that they pass to every child. Lists are
// separated by spaces, and a switch is on when it is "1".
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#include "address.h"

#define HOOK_ENV_PREFIX "QUICIFY_HOOK_"
// -u: the absolute path of the server's socket. Without it the hook does nothing.
#define HOOK_ENV_SOCKET HOOK_ENV_PREFIX "SOCKET"
// -q: a list of DOMAIN,TYPE,PROTOCOL.
#define HOOK_ENV_KINDS HOOK_ENV_PREFIX "KINDS"
// --only and --except: lists of [connect:|listen:][ADDRESS[/BITS]][:PORT[-PORT]]. An IPv6 address that is
// followed by a port goes in brackets. A port, a range or a direction may also stand alone.
#define HOOK_ENV_ONLY HOOK_ENV_PREFIX "ONLY"
#define HOOK_ENV_EXCEPT HOOK_ENV_PREFIX "EXCEPT"
// --quic-port: a list of TCP_PORT=UDP_PORT, for listening and for connecting.
#define HOOK_ENV_QUIC_PORTS HOOK_ENV_PREFIX "QUIC_PORTS"
#define HOOK_ENV_ALPN HOOK_ENV_PREFIX "ALPN"
#define HOOK_ENV_SERVER_NAME HOOK_ENV_PREFIX "SERVER_NAME"
// --fallback: "tcp" or "tunnel".
#define HOOK_ENV_FALLBACK HOOK_ENV_PREFIX "FALLBACK"
#define HOOK_ENV_ALSO_TCP HOOK_ENV_PREFIX "ALSO_TCP"
#define HOOK_ENV_ALSO_TUNNEL HOOK_ENV_PREFIX "ALSO_TUNNEL"
// --tunnel-port: a list of TCP_PORT=TUNNEL_PORT, for listening and for connecting.
#define HOOK_ENV_TUNNEL_PORTS HOOK_ENV_PREFIX "TUNNEL_PORTS"
#define HOOK_ENV_PROXY HOOK_ENV_PREFIX "PROXY"
// --http3: a list of PORT[-PORT].
#define HOOK_ENV_HTTP3 HOOK_ENV_PREFIX "HTTP3"
#define HOOK_ENV_FAST_OPEN HOOK_ENV_PREFIX "FAST_OPEN"
#define HOOK_ENV_STRICT HOOK_ENV_PREFIX "STRICT"
// The rest are set by the launcher or the hook, not by a flag. See `hook_export_pass` for this one.
#define HOOK_ENV_PASS HOOK_ENV_PREFIX "PASS"
// The server is started on demand, and again if it ends.
#define HOOK_ENV_ON_DEMAND HOOK_ENV_PREFIX "ON_DEMAND"
// DEVICE:INODE of the standard error that the user gave `run`.
#define HOOK_ENV_STDERR HOOK_ENV_PREFIX "STDERR"

enum {
  HOOK_MAX_KINDS = 32,
  HOOK_MAX_RULES = 256,
  HOOK_MAX_MOVED_PORTS = 64,
  HOOK_MAX_PATH = 107,
  HOOK_MAX_NAME = 255,
  HOOK_MAX_PROXY = 1023,
  HOOK_PASS_LENGTH = 32,
  // This much of the pass is no secret: it names the server's abstract socket.
  HOOK_PUBLIC_PASS_LENGTH = 10,
};

typedef enum { HOOK_CONNECTING = 1, HOOK_LISTENING = 2 } hook_direction_t;

typedef struct {
  int domain, protocol;
} hook_kind_t;

typedef struct {
  uint8_t directions;
  // The leading bits of `network` that must match. A rule with an address selects only its own family.
  bool has_address;
  uint8_t bits;
  uint16_t first_port, last_port;
  ip_t network;
} hook_rule_t;

typedef struct {
  size_t count;
  hook_rule_t rules[HOOK_MAX_RULES];
} hook_rules_t;

// Programs' TCP ports, and the ports that carry them.
typedef struct {
  size_t count;
  struct {
    uint16_t from, to;
  } moved[HOOK_MAX_MOVED_PORTS];
} hook_ports_t;

typedef struct {
  char socket[HOOK_MAX_PATH + 1];
  size_t kind_count;
  hook_kind_t kinds[HOOK_MAX_KINDS];
  hook_rules_t only, except, http3;
  hook_ports_t quic_ports, tunnel_ports;
  char alpn[HOOK_MAX_NAME + 1];
  char server_name[HOOK_MAX_NAME + 1];
  char proxy[HOOK_MAX_PROXY + 1];
  bool fallback, fallback_tunnel, also_tcp, also_tunnel, fast_open, strict, on_demand;
  // For a supervisor: it is the net behind the preload hook, rather than the only hook.
  bool behind_preload;
  uint64_t stderr_device, stderr_inode;

  // Shows the server that a program was started by the server's user, whoever it has become since.
  char pass[HOOK_PASS_LENGTH + 1];
  // The lease file in memory, or NULL.
  const volatile char *lease;
  // Besides root, the users whose server we trust: ourselves at the start, and the owner of the folder.
  uid_t first_user, folder_owner;
  // For a supervisor: these are the settings of `first_user`, with whose rights it must act.
  bool of_another_user;
} hook_config_t;

// Reads the environment. On a bad setting it returns false, with a sentence that names the flag in `error`.
bool hook_config_load(hook_config_t *config, char *error, size_t error_size);

// Whether every TCP socket is to be bridged.
bool hook_selects_all(const hook_config_t *config);
bool hook_selects(const hook_config_t *config, hook_direction_t direction, const endpoint_t *endpoint);
bool hook_serves_http3(const hook_config_t *config, const endpoint_t *listening);
// Ports of --http3 on none of which --only and --except let any listener be bridged, or NULL.
const hook_rule_t *hook_unserved_http3(const hook_config_t *config);
// Whether the server answers on a listener's own TCP port, for HTTPS or for tunnels.
bool hook_takes_port(const hook_config_t *config, const endpoint_t *listening);
uint16_t hook_quic_port(const hook_config_t *config, uint16_t tcp_port);
uint16_t hook_tunnel_port(const hook_config_t *config, uint16_t tcp_port);
