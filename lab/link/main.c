// An emulated link: makes a TUN device in each of two network namespaces and carries packets between them.
//
//   quicify-link [--late SHARE MS] DEVICE NAMESPACE NAMESPACE BITS_PER_SECOND QUEUE_BYTES LOSS SEED
//                CAPTURE_FILE CAPTURE_PACKETS SECOND DELAY_MS [SECOND DELAY_MS]...
//
// It prints "ready" once the devices exist. When standard input ends, it prints its counters and exits.
#include <err.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <unistd.h>

#include "capture.h"
#include "lane.h"
#include "tool.h"

enum { FIRST_STEP_ARGUMENT = 10, READS_PER_TURN = 256 };

// While packets keep coming, the relay works once a tick and not once a packet. That bounds its wake-ups at
// any rate, and a tick is also the most that it adds to a packet's arrival or departure.
static const double TICK = 200e-6;

static struct link_model model;
static struct lane lanes[2];
static int devices[2];
static double origin;

static int open_device(const char *name, const char *namespace) {
  int space = open(namespace, O_RDONLY);
  require(space >= 0 && setns(space, CLONE_NEWNET) == 0, namespace);
  close(space);
  int device = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
  require(device >= 0, "/dev/net/tun");
  struct ifreq request = {.ifr_flags = IFF_TUN | IFF_NO_PI};
  snprintf(request.ifr_name, sizeof request.ifr_name, "%s", name);
  require(ioctl(device, TUNSETIFF, &request) == 0, "making a TUN device");
  return device;
}

static void configure(int count, char **arguments) {
  if (count > 3 && strcmp(arguments[1], "--late") == 0) {
    model.late_share = number(arguments[2], 0, 1, "the share of late packets");
    model.lateness = number(arguments[3], 0, 60000, "the lateness") / 1000;
    count -= 3;
    arguments += 3;
  }
  int steps = (count - FIRST_STEP_ARGUMENT) / 2;
  if (steps < 1 || steps > MAX_DELAY_STEPS || (count - FIRST_STEP_ARGUMENT) % 2)
    errx(2, "expected nine arguments and 1 to %d steps of delay", MAX_DELAY_STEPS);
  model.bytes_per_second = number(arguments[4], 1e3, 1e11, "the rate") / 8;
  model.queue_bytes = number(arguments[5], 1500, 1 << 30, "the queue");
  model.loss = number(arguments[6], 0, 1, "the loss");
  uint64_t seed = number(arguments[7], 0, 0x1p52, "the seed");
  long captured = number(arguments[9], 0, 1e9, "the number of packets to capture");
  if (captured) capture_open(arguments[8], captured);
  for (char **step = arguments + FIRST_STEP_ARGUMENT; *step; step += 2, model.step_count++) {
    model.steps[model.step_count].since = number(step[0], 0, 1e6, "a step's second");
    model.steps[model.step_count].delay = number(step[1], 0, 60000, "a delay") / 1000;
  }
  for (int side = 0; side < 2; side++) {
    lanes[side] = (struct lane){.model = &model, .random = seed * 2 + side};
    devices[side] = open_device(arguments[1], arguments[2 + side]);
  }
}

// Returns how many packets entered.
static int admit(int side) {
  static uint8_t bytes[UINT16_MAX];
  int count = 0;
  for (ssize_t size; count < READS_PER_TURN && (size = read(devices[side], bytes, sizeof bytes)) > 0;
       count++) {
    double now = clock_now();
    if (origin == 0) origin = now;
    capture_packet(bytes, size, now - origin);
    lane_offer(&lanes[side], bytes, size, now - origin);
  }
  return count;
}

static void deliver(int side) {
  double now = clock_now() - origin;
  for (struct packet *packet; (packet = lane_take(&lanes[side], now)); free(packet)) {
    // A device that is down refuses the packet, which is an outage and no fault.
    if (write(devices[!side], packet->bytes, packet->size) < 0) lanes[side].lost++;
  }
}

static double until_next_arrival(void) {
  double wait = 3600, now = clock_now() - origin;
  for (int side = 0; side < 2; side++)
    if (lane_next_due(&lanes[side]) - now < wait) wait = lane_next_due(&lanes[side]) - now;
  return wait < TICK ? TICK : wait;
}

// False once standard input has ended.
static bool wait_for_work(int admitted) {
  struct pollfd watched[] = {{STDIN_FILENO, POLLIN, 0}, {devices[0], POLLIN, 0}, {devices[1], POLLIN, 0}};
  double wait = admitted >= READS_PER_TURN ? 0 : admitted ? TICK : until_next_arrival();
  struct timespec timeout = {wait, (wait - (time_t)wait) * 1e9};
  ppoll(watched, admitted ? 1 : 3, &timeout, NULL);
  if ((watched[1].revents | watched[2].revents) & POLLERR) errx(1, "a device of the link was removed");
  return !watched[0].revents;
}

int main(int count, char **arguments) {
  configure(count, arguments);
  // Where it is allowed, this keeps the link's timing right while the programs under test fill the cores.
  setpriority(PRIO_PROCESS, 0, -15);
  puts("ready");
  fflush(stdout);

  for (int admitted = 0; wait_for_work(admitted);) {
    deliver(0);
    deliver(1);
    admitted = admit(0) + admit(1);
  }
  for (int side = 0; side < 2; side++) {
    printf("{\"offered\":%lu,\"overflowed\":%lu,\"lost\":%lu}\n", lanes[side].offered, lanes[side].overflowed,
           lanes[side].lost);
  }
}
