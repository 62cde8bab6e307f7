// One direction of the link: a drop-tail queue, a transmitter of fixed rate, then loss and delay on the wire.
// Times are seconds since the link's first packet.
#pragma once
#include <stddef.h>
#include <stdint.h>

enum { MAX_DELAY_STEPS = 10000 };

struct link_model {
  double bytes_per_second;
  double queue_bytes;
  double loss;
  // This share of the packets takes `lateness` longer, and so is overtaken.
  double late_share, lateness;
  // From `since` on, packets take `delay`. The first step also covers the time before it.
  struct {
    double since, delay;
  } steps[MAX_DELAY_STEPS];
  int step_count;
};

struct packet {
  struct packet *next;
  double due;
  size_t size;
  uint8_t bytes[];
};

struct wire {
  struct packet *first, *last;
};

struct lane {
  const struct link_model *model;
  uint64_t random;
  // When the transmitter will have sent everything that is queued.
  double busy_until;
  int step;
  struct wire punctual, late;
  unsigned long offered, overflowed, lost;
};

void lane_offer(struct lane *lane, const uint8_t *bytes, size_t size, double now);

// When the next packet arrives, or infinity.
double lane_next_due(const struct lane *lane);

// The next packet that has arrived by `now`, which the caller frees; or NULL.
struct packet *lane_take(struct lane *lane, double now);
