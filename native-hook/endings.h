// The part of hook.h that only a front which sees reads, writes and closes can use.
#pragma once
#include "hook.h"
#include "pair.h"

// For a read or a write that met the end of its connection: the errno that TCP would give, or zero for none.
// HOOK_PASS if the socket is not bridged.
int hook_take_error(int fd, meeting_t meeting);

// Call this before a sendfile or a splice into `fd`. Returns whether it is bridged.
bool hook_before_splice(int fd);

// Says whether the program's writes leave slowly, so that room should come in small steps. Returns whether
// the socket is bridged.
bool hook_set_pace(int fd, bool slow);

typedef struct {
  uint64_t id;
  // Zero if the close is not to wait.
  int seconds;
} lingering_t;

// The two halves of SO_LINGER, around the close itself. The wait ends at once if a duplicate is still open.
lingering_t hook_before_close(int fd);
void hook_after_close(hook_front_t *front, lingering_t lingering);
