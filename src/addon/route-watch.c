// A descriptor that becomes readable when this host's links, addresses or routes change.
#include <linux/rtnetlink.h>
#include <sys/socket.h>
#include <unistd.h>

#include "addon.h"

EXPORT(routeWatchOpen) {
  struct sockaddr_nl groups = {.nl_family = AF_NETLINK};
  groups.nl_groups =
      RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR | RTMGRP_IPV4_ROUTE | RTMGRP_IPV6_ROUTE;
  int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_ROUTE);
  if (fd < 0 || bind(fd, (struct sockaddr *)&groups, sizeof groups) == 0) return system_result(call, fd);
  int error = errno;
  close(fd);
  return number_result(call, -error);
}

// routeWatchDrain(fd): what changed does not matter, so the messages are dropped unread.
EXPORT(routeWatchDrain) {
  int fd = int_argument(call, 0);
  while (call->ok && (recv(fd, NULL, 0, MSG_DONTWAIT | MSG_TRUNC) > 0 || errno == ENOBUFS)) errno = 0;
  return NULL;
}
