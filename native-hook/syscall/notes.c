#include "notes.h"

#include <netinet/tcp.h>
#include <pthread.h>
#include <stdlib.h>

#include "../socket.h"

// Sockets that are closed unconnected stay here. Past the limit, every connect searches.
enum { BUCKETS = 4096, MAX_NOTES = 1 << 20 };

struct note {
  struct note *next;
  uint64_t inode;
  noted_t noted;
  hook_use_t registration;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct note *buckets[BUCKETS];
static size_t count;
static bool incomplete;

static struct note **link_to(uint64_t inode) {
  struct note **link = &buckets[inode % BUCKETS];
  while (*link && (*link)->inode != inode) link = &(*link)->next;
  return link;
}

static void note(uint64_t inode, const hook_use_t *registration) {
  pthread_mutex_lock(&lock);
  struct note **link = link_to(inode);
  if (!*link && count < MAX_NOTES && (*link = calloc(1, sizeof **link))) count++;
  struct note *note = *link;
  if (!note) {
    incomplete = true;
  } else {
    bool simple =
        registration && (note->noted == NOTED_NOTHING ||
                         (note->noted == NOTED_REGISTRATION && note->registration.fd == registration->fd &&
                          note->registration.epoll_fd == registration->epoll_fd));
    note->inode = inode;
    note->noted = simple ? NOTED_REGISTRATION : NOTED_TOO_MUCH;
    if (simple) note->registration = *registration;
  }
  pthread_mutex_unlock(&lock);
}

void notes_give_up(uint64_t inode) { note(inode, NULL); }

void notes_observe(struct call *call) {
  const __u64 *arguments = call->request.data.args;
  bool registers = call->request.data.nr == SYS_epoll_ctl;
  hook_use_t use = {.fd = arguments[registers ? 2 : 0], .epoll_fd = arguments[0]};
  OWNED(fd, call_get_fd(call, use.fd));
  tag_t tag;
  if (fd < 0 || socket_examine(call->front.config, fd, &tag) != SOCKET_CANDIDATE ||
      socket_tcp_state(fd) != TCP_CLOSE)
    return;
  bool known = registers && call_read(call, arguments[3], &use.event, sizeof use.event) == 0;
  note(socket_inode(fd), known ? &use : NULL);
}

noted_t notes_take(uint64_t inode, hook_use_t *registration) {
  pthread_mutex_lock(&lock);
  struct note **link = link_to(inode), *note = *link;
  noted_t noted = incomplete ? NOTED_TOO_MUCH : note ? note->noted : NOTED_NOTHING;
  if (note) {
    *registration = note->registration;
    *link = note->next;
    count--;
    free(note);
  }
  pthread_mutex_unlock(&lock);
  return noted;
}
