// io_uring, which connects and accepts without a system call.
#pragma once

// For a call of io_uring_setup through the C library. Returns a descriptor or -errno.
long ring_setup(long entries, long parameters);

// For a program whose code sets up a ring by itself.
void ring_notice(void);
