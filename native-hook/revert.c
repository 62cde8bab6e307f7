// Turning a bridged socket back into the kernel's own.
#include "socket.h"

int socket_revert(hook_front_t *front, int fd, const tag_t *tag) {
  OWNED(tcp, socket_like(tag));
  if (tcp < 0) return tcp;
  options_pair_to_tcp(fd, tcp);
  int result = socket_swap(front, fd, tcp);
  if (result < 0 || !(tag->bound_address || tag->bound_port)) return result;

  endpoint_t bound = tag->local;
  if (!tag->bound_address) bound.ip = (ip_t){0};
  if (tag->bound_port)
    control_ask(front->config, REQUEST_RELEASE, (query_t){.value = bound.port}, -1, NULL);
  else
    bound.port = 0;
  return endpoint_bind(tcp, tag->family, &bound);
}
