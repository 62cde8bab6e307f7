// The seccomp filters: the net, whose calls wait for a supervisor, and its stand-in, which only refuses. Both
// let by a call that carries the mark of system.h.
#pragma once

#include <linux/audit.h>
#include <stdbool.h>

#if defined(__x86_64__)
#define FILTER_ARCH AUDIT_ARCH_X86_64
#else
#define FILTER_ARCH AUDIT_ARCH_AARCH64
#endif

// How 32-bit code makes a socket: directly, or as the first function of socketcall.
#if defined(__x86_64__)
enum { FOREIGN_SOCKET = 359, FOREIGN_SOCKETCALL = 102, X32_BIT = 0x40000000 };
#else
enum { FOREIGN_SOCKET = 281, FOREIGN_SOCKETCALL = 102, X32_BIT = 0x40000000 };
#endif
enum { SOCKET_TYPE_MASK = 0xf };

// The supervisor looks at this many descriptors itself, so what is done with them alone is not trapped.
enum { LOW_DESCRIPTORS = 128 };

// getsockopt(-1, FILTER_LEVEL, ...) speaks to the filter, or for FILTER_NEST to the supervisor.
enum { FILTER_LEVEL = 0x71636679, FILTER_PROBE = 0, FILTER_NEST = 1 };

typedef enum {
  FILTER_NONE,
  FILTER_NET,
  // The net is there and sees no mark, as when an emulator makes our calls from an address of its own.
  FILTER_NET_UNMARKED,
  FILTER_REFUSAL,
  // The syscall hook of an earlier release, which knows no marks.
  FILTER_EARLIER,
} filter_t;

// Which of ours the calling thread is under.
filter_t filter_present(void);

// Under the net: whether its supervisor has been killed, so that trapped calls fail.
bool filter_lost_supervisor(void);

// Whether a filter would take nothing from the program. Otherwise it costs setuid programs their effect.
bool filter_is_free(void);

// Puts the net on the calling process. Returns its listener, or -errno. `patient` tells whether a call that
// the supervisor has picked up waits for its answer in spite of signals, as from Linux 5.19.
int filter_install(bool behind_preload, bool *patient);

// Has the kernel refuse TCP sockets and io_uring to the calling thread. Returns 0 or -errno.
int filter_install_refusal(void);
