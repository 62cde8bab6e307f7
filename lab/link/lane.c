#include "lane.h"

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
  *(lane->first ? &lane->last->next : &lane->first) = packet;
  lane->last = packet;
}

// Only the oldest packet can leave, so a falling delay bunches packets and never reorders them.
struct packet *lane_take(struct lane *lane, double now) {
  struct packet *packet = lane->first;
  if (!packet || packet->due > now) return NULL;
  lane->first = packet->next;
  return packet;
}
