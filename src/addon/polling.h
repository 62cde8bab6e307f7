// Decides when the reactor polls for an answer before it sleeps. Waking an idle processor takes longer than a
// round trip on a short path, above all in a virtual machine.
#pragma once
#include <stdbool.h>
#include <stdint.h>

enum {
  // Polling goes on while four answers in five are quick.
  CREDIT_TO_POLL = 8,
  MOST_CREDIT = 16,
  COST_OF_A_MISS = 4,
  // Between polls other threads may run. One that keeps the processor this long would have had to give way to
  // a sleeper that wakes, so polling then pauses for many times the loss.
  GREEDY_NANOSECONDS = 1000000,
  PAUSE_FOR_EACH_LOST = 50,
  LONGEST_PAUSE = 1000000000,
};

// Times are nanoseconds.
typedef struct {
  int credit;
  uint64_t paused_until;
} polling_t;

static inline bool polling_pays(const polling_t *self, uint64_t now) {
  return self->credit >= CREDIT_TO_POLL && now >= self->paused_until;
}

static inline void polling_note_yield(polling_t *self, uint64_t before, uint64_t after) {
  uint64_t pause = (after - before) * PAUSE_FOR_EACH_LOST;
  if (after - before >= GREEDY_NANOSECONDS)
    self->paused_until = after + (pause < LONGEST_PAUSE ? pause : LONGEST_PAUSE);
}

static inline void polling_note_answer(polling_t *self, bool quick) {
  int credit = self->credit + (quick ? 1 : -COST_OF_A_MISS);
  self->credit = credit < 0 ? 0 : credit > MOST_CREDIT ? MOST_CREDIT : credit;
}
