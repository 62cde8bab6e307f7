#include "config.h"

#include <arpa/inet.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "system.h"

enum { MAX_WORD = 128 };

// Each reader takes one word of a list, and returns what is wrong with it, or NULL.
typedef const char *word_reader_t(hook_config_t *config, char *word);

static bool read_number(const char *text, long most, long *number) {
  if (!text || !*text || strlen(text) > 10 || text[strspn(text, "0123456789")]) return false;
  *number = strtol(text, NULL, 10);
  return *number <= most;
}

static const char *read_kind(hook_config_t *config, char *word) {
  long domain, type, protocol;
  if (!read_number(strsep(&word, ","), INT_MAX, &domain) ||
      !read_number(strsep(&word, ","), INT_MAX, &type) || !read_number(word, INT_MAX - 2, &protocol))
    return "expected three numbers, DOMAIN,TYPE,PROTOCOL, such as 2,1,123456";
  if (domain != AF_INET && domain != AF_INET6) return "the domain must be 2 (IPv4) or 10 (IPv6)";
  if ((type & ~(SOCK_NONBLOCK | SOCK_CLOEXEC)) != SOCK_STREAM) return "the type must be 1 (a stream)";
  if (config->kind_count == HOOK_MAX_KINDS) return "at most 32 may be given";
  config->kinds[config->kind_count++] = (hook_kind_t){domain, protocol};
  return NULL;
}

static const char *read_ports(hook_rule_t *rule, char *text) {
  long first, last;
  if (!read_number(strsep(&text, "-"), UINT16_MAX, &first)) return "a port is a number up to 65535";
  last = first;
  if (text && (!read_number(text, UINT16_MAX, &last) || last < first))
    return "a range of ports runs from the lower to the higher, up to 65535";
  rule->first_port = first;
  rule->last_port = last;
  return NULL;
}

static const char *read_network(hook_rule_t *rule, const char *host, const char *prefix) {
  struct in_addr v4;
  long most = 128, bits;
  if (inet_pton(AF_INET, host, &v4) == 1) {
    rule->network = ip_from_v4(&v4);
    most = 32;
  } else if (inet_pton(AF_INET6, host, &rule->network) != 1) {
    return "expected [connect:|listen:][ADDRESS[/BITS]][:PORT[-PORT]], with a numeric address";
  }
  bits = most;
  if (prefix && !read_number(prefix, most, &bits)) return "the prefix is at most /32 for IPv4, /128 for IPv6";
  rule->has_address = true;
  rule->bits = 128 - most + bits;
  return NULL;
}

static uint8_t read_directions(char **text) {
  static const struct {
    const char *name;
    hook_direction_t direction;
  } NAMES[] = {{"connect", HOOK_CONNECTING},
               {"out", HOOK_CONNECTING},
               {"listen", HOOK_LISTENING},
               {"in", HOOK_LISTENING}};
  size_t length = strcspn(*text, ":");
  for (size_t i = 0; i < LENGTH_OF(NAMES); i++) {
    if (strlen(NAMES[i].name) != length || strncmp(*text, NAMES[i].name, length) != 0) continue;
    *text += length + ((*text)[length] == ':');
    return NAMES[i].direction;
  }
  return HOOK_CONNECTING | HOOK_LISTENING;
}

// Cuts `text` into a host, the digits of a prefix, and ports. A part that is absent becomes NULL.
static bool split_rule(char *text, char **host, char **prefix, char **ports) {
  *host = text;
  *prefix = *ports = NULL;
  if (*text == '[') {
    text++;
    *host = strsep(&text, "]");
    if (!text) return false;
    char *after = strsep(&text, ":");
    *ports = text;
    *prefix = *host;
    strsep(prefix, "/");
    if (*after && (*after != '/' || *prefix)) return false;
    if (*after) *prefix = after + 1;
    return **host;
  }
  if (*text && !text[strspn(text, "0123456789-")]) {
    *ports = text;
    *host = NULL;
    return true;
  }
  char *slash = strchr(text, '/'), *colon = strchr(slash ? slash : text, ':');
  if (colon && colon == strrchr(colon, ':')) {
    *colon = 0;
    *ports = colon + 1;
  }
  if (slash) {
    *slash = 0;
    *prefix = slash + 1;
  } else if (!**host || strcmp(*host, "*") == 0) {
    *host = NULL;
  }
  return true;
}

static const char *read_rule(hook_rules_t *list, char *word) {
  if (list->count == HOOK_MAX_RULES) return "at most 256 may be given";
  hook_rule_t rule = {.directions = read_directions(&word), .last_port = UINT16_MAX};
  char *host, *prefix, *ports;
  if (!split_rule(word, &host, &prefix, &ports)) return "expected [ADDRESS]/BITS:PORT, with both brackets";
  const char *fault = host ? read_network(&rule, host, prefix) : NULL;
  if (!fault && ports) fault = read_ports(&rule, ports);
  if (!fault) list->rules[list->count++] = rule;
  return fault;
}

static const char *read_only(hook_config_t *config, char *word) { return read_rule(&config->only, word); }
static const char *read_except(hook_config_t *config, char *word) { return read_rule(&config->except, word); }
static const char *read_http3(hook_config_t *config, char *word) { return read_rule(&config->http3, word); }

static const char *read_moved_port(hook_ports_t *ports, char *word, const char *expected) {
  long from, to;
  if (!read_number(strsep(&word, "="), UINT16_MAX, &from) || !read_number(word, UINT16_MAX, &to) || !from ||
      !to)
    return expected;
  if (ports->count == HOOK_MAX_MOVED_PORTS) return "at most 64 may be given";
  ports->moved[ports->count].from = from;
  ports->moved[ports->count++].to = to;
  return NULL;
}

static const char *read_quic_port(hook_config_t *config, char *word) {
  return read_moved_port(&config->quic_ports, word, "expected TCP_PORT=UDP_PORT, each from 1 to 65535");
}

static const char *read_tunnel_port(hook_config_t *config, char *word) {
  return read_moved_port(&config->tunnel_ports, word, "expected TCP_PORT=TUNNEL_PORT, each from 1 to 65535");
}

static const char *read_fallback(hook_config_t *config, char *word) {
  config->fallback = strcmp(word, "tcp") == 0;
  config->fallback_tunnel = strcmp(word, "tunnel") == 0;
  return config->fallback || config->fallback_tunnel ? NULL : "expected tcp or tunnel";
}

static const char *setting(const char *name) {
  const char *value = getenv(name);
  return value ? value : "";
}

static bool read_list(hook_config_t *config, const char *list, word_reader_t *reader, const char *flag,
                      char *error, size_t error_size) {
  for (size_t length; *(list += strspn(list, " ")); list += length) {
    length = strcspn(list, " ");
    char word[MAX_WORD + 1] = "", shown[MAX_WORD + 1] = "";
    for (size_t i = 0; i < length && i < MAX_WORD; i++) {
      word[i] = list[i];
      shown[i] = list[i] > ' ' && list[i] <= '~' ? list[i] : '?';
    }
    const char *fault = length > MAX_WORD ? "it is too long" : reader(config, word);
    if (!fault) continue;
    snprintf(error, error_size, "%s %s: %s", flag, shown, fault);
    return false;
  }
  return true;
}

static uid_t owner_of_folder(const char *path) {
  char folder[HOOK_MAX_PATH + 2] = ".";
  const char *slash = strrchr(path, '/');
  if (slash) snprintf(folder, sizeof folder, "%.*s", (int)(slash - path + 1), path);
  struct stat status = {0};
  sys(newfstatat, AT_FDCWD, folder, &status, 0);
  return status.st_uid;
}

bool hook_config_load(hook_config_t *config, char *error, size_t error_size) {
  memset(config, 0, sizeof *config);
  const struct {
    const char *variable, *what;
    char *into;
    size_t most;
  } texts[] = {
      {HOOK_ENV_SOCKET, "the socket's path", config->socket, HOOK_MAX_PATH},
      {HOOK_ENV_ALPN, "--alpn", config->alpn, HOOK_MAX_NAME},
      {HOOK_ENV_SERVER_NAME, "--server-name", config->server_name, HOOK_MAX_NAME},
      {HOOK_ENV_PROXY, "--proxy", config->proxy, HOOK_MAX_PROXY},
      {HOOK_ENV_PASS, HOOK_ENV_PASS, config->pass, HOOK_PASS_LENGTH},
  };
  for (size_t i = 0; i < LENGTH_OF(texts); i++) {
    const char *value = setting(texts[i].variable);
    if (strlen(value) > texts[i].most) {
      snprintf(error, error_size, "%s is too long: %zu bytes, and the limit is %zu", texts[i].what,
               strlen(value), texts[i].most);
      return false;
    }
    strcpy(texts[i].into, value);
  }
  config->also_tcp = strcmp(setting(HOOK_ENV_ALSO_TCP), "1") == 0;
  config->also_tunnel = strcmp(setting(HOOK_ENV_ALSO_TUNNEL), "1") == 0;
  config->fast_open = strcmp(setting(HOOK_ENV_FAST_OPEN), "1") == 0;
  config->strict = strcmp(setting(HOOK_ENV_STRICT), "1") == 0;
  config->on_demand = strcmp(setting(HOOK_ENV_ON_DEMAND), "1") == 0;
  char *inode;
  config->stderr_device = strtoull(setting(HOOK_ENV_STDERR), &inode, 10);
  if (*inode == ':') config->stderr_inode = strtoull(inode + 1, NULL, 10);
  config->first_user = sys(geteuid);
  config->folder_owner = owner_of_folder(config->socket);

  return read_list(config, setting(HOOK_ENV_KINDS), read_kind, "-q", error, error_size) &&
         read_list(config, setting(HOOK_ENV_ONLY), read_only, "--only", error, error_size) &&
         read_list(config, setting(HOOK_ENV_EXCEPT), read_except, "--except", error, error_size) &&
         read_list(config, setting(HOOK_ENV_HTTP3), read_http3, "--http3", error, error_size) &&
         read_list(config, setting(HOOK_ENV_QUIC_PORTS), read_quic_port, "--quic-port", error, error_size) &&
         read_list(config, setting(HOOK_ENV_TUNNEL_PORTS), read_tunnel_port, "--tunnel-port", error,
                   error_size) &&
         read_list(config, setting(HOOK_ENV_FALLBACK), read_fallback, "--fallback", error, error_size);
}

bool hook_selects_all(const hook_config_t *config) {
  return config->kind_count + config->only.count + config->except.count == 0;
}

static bool any_matches(const hook_rules_t *list, hook_direction_t direction, const endpoint_t *endpoint) {
  for (const hook_rule_t *rule = list->rules; rule < list->rules + list->count; rule++) {
    if (!(rule->directions & direction)) continue;
    if (endpoint->port < rule->first_port || endpoint->port > rule->last_port) continue;
    if (rule->has_address && ip_is_v4(&endpoint->ip) != ip_is_v4(&rule->network)) continue;
    if (ip_in_network(&endpoint->ip, &rule->network, rule->bits)) return true;
  }
  return false;
}

bool hook_selects(const hook_config_t *config, hook_direction_t direction, const endpoint_t *endpoint) {
  if (config->only.count > 0 && !any_matches(&config->only, direction, endpoint)) return false;
  return !any_matches(&config->except, direction, endpoint);
}

bool hook_serves_http3(const hook_config_t *config, const endpoint_t *listening) {
  return any_matches(&config->http3, HOOK_LISTENING, listening);
}

static bool names_listeners(const hook_rules_t *list, unsigned port, bool at_every_address) {
  for (const hook_rule_t *rule = list->rules; rule < list->rules + list->count; rule++) {
    if (!(rule->directions & HOOK_LISTENING) || (at_every_address && rule->has_address)) continue;
    if (port >= rule->first_port && port <= rule->last_port) return true;
  }
  return false;
}

const hook_rule_t *hook_unserved_http3(const hook_config_t *config) {
  const hook_rules_t *list = &config->http3;
  for (const hook_rule_t *rule = list->rules; rule < list->rules + list->count; rule++) {
    bool served = false;
    for (unsigned port = rule->first_port; port <= rule->last_port && !served; port++)
      served = (config->only.count == 0 || names_listeners(&config->only, port, false)) &&
               !names_listeners(&config->except, port, true);
    if (!served) return rule;
  }
  return NULL;
}

static uint16_t moved_port(const hook_ports_t *ports, uint16_t port) {
  for (size_t i = 0; i < ports->count; i++)
    if (ports->moved[i].from == port) return ports->moved[i].to;
  return port;
}

uint16_t hook_quic_port(const hook_config_t *config, uint16_t tcp_port) {
  return moved_port(&config->quic_ports, tcp_port);
}

uint16_t hook_tunnel_port(const hook_config_t *config, uint16_t tcp_port) {
  return moved_port(&config->tunnel_ports, tcp_port);
}

bool hook_takes_port(const hook_config_t *config, const endpoint_t *listening) {
  return hook_serves_http3(config, listening) ||
         (config->also_tunnel && hook_tunnel_port(config, listening->port) == listening->port);
}
