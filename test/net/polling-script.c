// Plays its arguments to the polling policy, and prints after each whether it would poll.
// `q` and `s` are a quick and a slow answer, `yN` a yield of N microseconds, and `wN` a wait of as many.
#include <stdio.h>
#include <stdlib.h>

#include "../../src/addon/polling.h"

int main(int count, char **steps) {
  polling_t polling = {0};
  uint64_t now = 1;
  for (int i = 1; i < count; i++) {
    uint64_t before = now;
    now += strtoull(steps[i] + 1, NULL, 10) * 1000;
    if (steps[i][0] == 'y')
      polling_note_yield(&polling, before, now);
    else if (steps[i][0] != 'w')
      polling_note_answer(&polling, steps[i][0] == 'q');
    putchar(polling_pays(&polling, now) ? 'P' : '.');
  }
  return 0;
}
