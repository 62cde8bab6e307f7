#include "lane.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "tool.h"

// SplitMix64, so that neighbouring seeds give unrelated losses.
static double draw(struct lane *lane) {
  uint64_t z = lane->random += 0x9e3779b97f4a7c15;
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
  z = (z ^ z >> 27) * 0x94d049bb133111eb;
  return ((z ^ z >> 31) >> 11) * 0x1p-53;
}

static double delay_at(struct lane *lane, double time) {
  const struct link_model *model = lane->model;
  while (lane->step + 1 < model->step_count && model->steps[lane->step + 1].since <= time) lane->step++;
  return model->steps[lane->step].delay;
}

void lane_offer(struct lane *lane, const uint8_t *bytes, size_t size, double now) {
  const struct link_model *model = lane->model;
  lane->offered++;
  if (lane->busy_until < now) lane->busy_until = now;
  if ((lane->busy_until - now) * model->bytes_per_second + size > model->queue_bytes) {
    lane->overflowed++;
    return;
  }
  // A packet that is lost on the wire has still used its share of the rate.
  lane->busy_until += size / model->bytes_per_second;
  if (draw(lane) < model->loss) {
    lane->lost++;
    return;
  }

  struct packet *packet = malloc(sizeof *packet + size);
  require(packet, "holding a packet");
  *packet = (struct packet){.due = lane->busy_until + delay_at(lane, lane->busy_until), .size = size};
  memcpy(packet->bytes, bytes, size);
  int late = model->late_share > 0 && draw(lane) < model->late_share;
  if (late) packet->due += model->lateness;
  struct wire *wire = late ? &lane->late : &lane->punctual;
  *(wire->first ? &wire->last->next : &wire->first) = packet;
  wire->last = packet;
}

static double first_due(const struct wire *wire) { return wire->first ? wire->first->due : INFINITY; }

double lane_next_due(const struct lane *lane) {
  return first_due(first_due(&lane->late) < first_due(&lane->punctual) ? &lane->late : &lane->punctual);
}

// Only the oldest packet of a wire can leave, so a falling delay bunches packets and never reorders them.
struct packet *lane_take(struct lane *lane, double now) {
  double due = lane_next_due(lane);
  if (due > now) return NULL;
  struct wire *wire = first_due(&lane->punctual) == due ? &lane->punctual : &lane->late;
  struct packet *packet = wire->first;
  wire->first = packet->next;
  return packet;
}
