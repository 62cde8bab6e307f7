#include "capture.h"

#include <stdio.h>

#include "tool.h"

enum { LINKTYPE_RAW = 101 };

static FILE *file;
static long wanted;

void capture_open(const char *path, long packets) {
  const struct {
    uint32_t magic;
    uint16_t major, minor;
    uint32_t zone, accuracy, longest, link_type;
  } header = {0xa1b2c3d4, 2, 4, 0, 0, UINT16_MAX, LINKTYPE_RAW};
  file = fopen(path, "w");
  require(file && fwrite(&header, sizeof header, 1, file), path);
  wanted = packets;
}

void capture_packet(const uint8_t *bytes, size_t size, double time) {
  if (wanted == 0) return;
  wanted--;
  uint32_t seconds = time;
  uint32_t record[] = {seconds, (time - seconds) * 1e6, size, size};
  require(fwrite(record, sizeof record, 1, file) && fwrite(bytes, size, 1, file), "writing the capture");
}
