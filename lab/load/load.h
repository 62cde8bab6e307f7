// Plain TCP programs that make the lab's traffic. They know nothing of the bridge, and run the same with and
// without the hook. Each prints its findings as lines of JSON.
#pragma once
#include <netinet/in.h>
#include <stddef.h>

#include "tool.h"

enum { BLOCK_SIZE = 128 << 10 };

struct sockaddr_in parse_address(const char *host, const char *port);
// Prints "ready" once it listens.
int listen_on(const char *port);
// `from` may be NULL. Returns -1 on failure.
int connect_to(const struct sockaddr_in *to, const struct sockaddr_in *from);
int accept_from(int listener);

void serve_echo(char **arguments);
void serve_source(char **arguments);
void serve_relay(char **arguments);

void measure_round_trips(char **arguments);
void measure_connections(char **arguments);
void measure_first_byte(char **arguments);
void measure_download(char **arguments);
void hold_idle(char **arguments);
