/** A busy process is late by this much, however short the path is. In milliseconds. */
const LEAST_RTT = 0.5;

/**
 * The credit that we give a peer (RFC 9000 section 4). It grows to four times what is used in a round trip:
 * one is in flight, and the rest lets the sender go on while a loss is repaired, and its repair is lost.
 */
export class ReceiveWindow {
  /** What the peer has been told, or is about to be. */
  limit: number;
  private epochStart = -Infinity;
  private epochOffset = 0;

  constructor(public size: number) {
    this.limit = size;
  }

  /** Whether the limit lags `used` by enough to be worth a frame. */
  isDue(used: number): boolean {
    return used + this.size - this.limit >= this.size / 4;
  }

  /** Moves the limit to a window past `used`, but not past `ceiling`. */
  advance(used: number, now: number, rtt: number, maxSize: number, ceiling = Infinity): void {
    const progress = used - this.epochOffset;
    if (progress >= this.size / 4) {
      const fast = (now - this.epochStart) * this.size < 4 * Math.max(rtt, LEAST_RTT) * progress;
      if (fast) this.size = Math.max(this.size, Math.min(Math.ceil(1.5 * this.size), maxSize));
      this.epochStart = now;
      this.epochOffset = used;
    }
    this.limit = Math.max(this.limit, Math.min(used + this.size, ceiling));
  }
}
