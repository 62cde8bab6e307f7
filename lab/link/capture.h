// Writes the first packets that enter the link to a pcap file.
#pragma once
#include <stddef.h>
#include <stdint.h>

void capture_open(const char *path, long packets);

// Does nothing without `capture_open`, or once enough packets are written.
void capture_packet(const uint8_t *bytes, size_t size, double time);
