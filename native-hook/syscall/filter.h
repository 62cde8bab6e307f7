// The seccomp filter: which system calls wait for the supervisor.
#pragma once

#include <linux/audit.h>
#include <stdbool.h>

#if defined(__x86_64__)
#define FILTER_ARCH AUDIT_ARCH_X86_64
#else
#define FILTER_ARCH AUDIT_ARCH_AARCH64
#endif

// Installs the filter on the calling process. Returns its listener, or -errno. `patient` tells whether a call
// that the supervisor has picked up waits for its answer in spite of signals, as from Linux 5.19.
int filter_install(bool *patient);
