// What the files behind hook.h share.
#pragma once
#include "control.h"
#include "hook.h"
#include "pair.h"
#include "system.h"

typedef enum {
  SOCKET_OTHER,
  // A kernel TCP socket of a kind that is to be bridged. Its tag has the family, protocol and local address.
  SOCKET_CANDIDATE,
  SOCKET_BRIDGED,
} socket_kind_t;

socket_kind_t socket_examine(const hook_config_t *config, int fd, tag_t *tag);
bool socket_is_bridged(int fd, tag_t *tag);
// The protocol that -q selected for this kernel socket, or -1.
int socket_mark(int fd);
// A new, unbound kernel socket of the kind that `tag` describes.
int socket_like(const tag_t *tag);
int socket_tcp_state(int fd);
bool socket_blocks(int fd);

// Puts `replacement` under the program's descriptor, with the same status flags and signal owner.
int socket_swap(hook_front_t *front, int fd, int replacement);
// revert.c. Turns a bridged socket that has no connection back into a kernel one.
int socket_revert(hook_front_t *front, int fd, const tag_t *tag);

// Copies an address out as the kernel does, cutting it to the caller's room.
int socket_give_address(const endpoint_t *endpoint, int family, struct sockaddr *address, socklen_t *length);

// Tells the user why `call` failed: `cause` if the server gave one, or else that the server is out of reach.
void socket_explain(hook_front_t *front, const char *call, int error, const char *cause);

enum { MAX_CAUSE = 1000 };

// ask.c. These reach the server that has the connection `fd`, which may be one that is draining.
// As control_ask, with `spare` for its descriptor.
int socket_ask(hook_front_t *front, int fd, request_type_t type, query_t query, int spare, reply_t *reply);
// Returns 0 once the server has taken note, or if the connection is over.
int socket_tell(hook_front_t *front, int fd, request_type_t type, query_t query);
// As socket_tell, but does not wait for the server.
int socket_mention(hook_front_t *front, int fd, request_type_t type, query_t query);
// For a connection that was closed: waits for the reply through the front, for `seconds` at most.
void socket_await(hook_front_t *front, request_type_t type, query_t query, int seconds);

// route.c. Fills in the tag's two hosts, or returns why there is no route.
int route_find(const hook_config_t *config, int fd, tag_t *tag);
// On a steady clock.
int64_t nanoseconds(void);

// options.c. Each of these carries over the options that a pair holds by itself.
void options_tcp_to_pair(int tcp, int pair);
void options_pair_to_tcp(int pair, int tcp);
void options_pair_to_pair(int from, int to);
// Whether closing the socket resets its connection.
bool options_abortive(int fd);

// listen.c. Binds a listener's ports anew and presents it to the server, with the server's end of its pair.
int listener_restore(const hook_config_t *config, setup_t *setup, int server_end);
int listener_stop(hook_front_t *front, int fd, const tag_t *tag);
// For an accept on a kernel socket. Returns 0 if another process had made it a listener, and it now is one
// here too.
int listener_join(hook_front_t *front, int fd, tag_t *tag);
// Replaces a listener that has lost its server.
int listener_renew(hook_front_t *front, int fd, const tag_t *tag);
