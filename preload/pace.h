// Fits a socket's buffer to the speed at which its writes leave.
#pragma once
#include <sys/types.h>

// Around each write of a process that has a bridged socket.
void pace_before(int fd, size_t size);
void pace_after(int fd, size_t written);
void pace_forget(int fd);
