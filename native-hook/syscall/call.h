// One trapped system call, and the supervisor's means of reaching into the thread that made it.
#pragma once

#include <linux/seccomp.h>
#include <stdbool.h>
#include <stdint.h>

#include "../hook.h"

struct supervisor {
  hook_config_t config;
  int listener;
  // See filter_install.
  bool patient;
};

struct call {
  // First, so that the socket logic's callbacks can find the rest.
  hook_front_t front;
  const struct supervisor *supervisor;
  struct seccomp_notif request;
  int pidfd;
  // Our copy of the call's first argument, or -1.
  int fd;
  // While `fd` has been replaced here but not yet in the program: the socket that the program still has.
  int outgoing;
  // Set when a signal ended a wait that the kernel would restart.
  bool restartable;
  // Set once the call has done something that making it again would not repeat.
  bool irreversible;
  // Set once the call is found cancelled. What we make of it from then on is no answer to its restart.
  bool abandoned;

  // For restart.c.
  struct call *next;
  uint64_t socket_inode;
  _Atomic uint64_t replacement_inode;
  bool has_successor;
  struct seccomp_notif successor;
};

// Whether the thread still waits in this call, so that its id and its memory are still the caller's.
bool call_is_live(struct call *call);

// Each returns 0 or -errno.
int call_read(struct call *call, uint64_t address, void *into, size_t size);
int call_write(struct call *call, uint64_t address, const void *from, size_t size);
int call_put_fd(struct call *call, int fd, int number, bool close_on_exec);

// Our own copy of one of the program's descriptors, or -errno.
int call_get_fd(struct call *call, int number);

// The number after `label` near the start of one of the thread's files in /proc, or -1.
long call_proc_number(const struct call *call, const char *file, const char *label, int base);

// One of the caller's soft limits, with the words for it in /proc. RLIM_INFINITY if it cannot be learnt.
uint64_t call_limit(const struct call *call, int resource, const char *label);

// The process that the calling thread belongs to.
pid_t call_process(const struct call *call);

// The start of one of the thread's files in /proc; empty if it cannot be read.
enum { PROC_TEXT_SIZE = 2048 };
char *call_read_proc(const struct call *call, const char *name, char text[PROC_TEXT_SIZE]);

// Each lets the thread go on. The first gives it `fd`, with these O_ flags, as the call's result.
int call_answer_fd(struct call *call, int fd, int flags);
void call_answer(struct call *call, struct seccomp_notif_resp response);
