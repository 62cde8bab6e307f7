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

// The process that the calling thread belongs to.
pid_t call_process(const struct call *call);

// Waits for `events` on `fd`, within the socket's timeout option of that name. Returns 0, -EAGAIN or -EINTR.
int call_wait(struct call *call, int fd, short events, int timeout_option);

// Writes "quicify: PROGRAM PREDICATE CONSEQUENCE" where the user will see it.
void call_report(struct call *call, const char *predicate, const char *consequence);

// Fills in the callbacks of the socket logic, and opens `pidfd`.
void call_begin(struct call *call);

// Ends the call with a result, -errno or HOOK_PASS. With `new_fd_flags` not -1, a result that is not negative
// is a descriptor of ours, which moves to the program with those O_ flags.
void call_finish(struct call *call, long result, int new_fd_flags);
