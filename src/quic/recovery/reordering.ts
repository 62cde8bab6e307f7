// How late a path delivers the packets that it reorders, and which losses were no more than that. Once a path
// is seen to reorder, only time shows a loss, as in RACK (RFC 8985 section 6.2).

/** The longest that a loss goes unrepaired for this, in milliseconds or in round trips if that is more. */
const MAX_WINDOW = 150;
const MAX_WINDOW_ROUNDS = 1;
const MARGIN = 1.25;
/** The window is that of this period and the one before. */
const PERIOD = 5000;
const MAX_RECORDED = 1024;

export class Reordering {
  /** How much longer than a round trip a packet is waited for; 0 on a path that keeps order. */
  window = 0;
  private recent = 0;
  private periodEnd = 0;
  /** The latest packets that were declared lost, in order, and when each was sent. */
  private numbers: number[] = [];
  private times: number[] = [];
  /** The latest run of losses: its first packet, when it began, and how many of it are still missing. */
  private runFirst = 0;
  private runStart = -Infinity;
  private runMissing = 0;

  get hasLost(): boolean {
    return this.numbers.length > 0;
  }

  /** Every packet of the latest run has arrived after all. */
  get runWasSpurious(): boolean {
    return this.runMissing === 0;
  }

  /** A packet was acknowledged after a later one, and took `lateness` longer than a round trip. */
  onLate(lateness: number, rtt: number): void {
    const needed = Math.min(
      MARGIN * Math.max(lateness, rtt / 8),
      Math.max(MAX_WINDOW, MAX_WINDOW_ROUNDS * rtt),
    );
    if (needed > this.recent) this.recent = needed;
    if (needed > this.window) this.window = needed;
  }

  age(now: number): void {
    if (now < this.periodEnd) return;
    this.window = this.recent;
    this.recent = 0;
    this.periodEnd = now + PERIOD;
  }

  onLost(number: number, sentTime: number, now: number): void {
    if (sentTime > this.runStart) {
      this.runFirst = number;
      this.runStart = now;
      this.runMissing = 0;
    }
    this.runMissing++;
    this.numbers.push(number);
    if (this.times.push(sentTime) < 2 * MAX_RECORDED) return;
    this.numbers = this.numbers.slice(MAX_RECORDED);
    this.times = this.times.slice(MAX_RECORDED);
  }

  /** Takes an acknowledged range. Returns how many of its packets had been declared lost. */
  takeBack(first: number, last: number, rtt: number, now: number): number {
    const { numbers, times } = this;
    let start = 0;
    for (let end = numbers.length; start < end; ) {
      const middle = (start + end) >> 1;
      if (numbers[middle] < first) start = middle + 1;
      else end = middle;
    }
    let count = 0;
    for (; start + count < numbers.length && numbers[start + count] <= last; count++) {
      this.onLate(now - times[start + count] - rtt, rtt);
      if (numbers[start + count] >= this.runFirst) this.runMissing--;
    }
    if (count === 0) return 0;
    numbers.splice(start, count);
    times.splice(start, count);
    return count;
  }
}
