// Spreads a window over its round trip (RFC 9002 section 7.7), with a bucket of bytes.

/** Timers run a millisecond or two late, and the bucket must hold what accrues meanwhile. */
const BURST_TIME = 3;

/** A sender that has run dry waits for this many milliseconds' worth, so that it sends in batches. */
const QUANTUM_TIME = 0.5;
const MAX_QUANTUM = 65_000;

export class Pacer {
  private bytes = 0;
  private updated = -Infinity;
  private awaited = false;

  /**
   * How many bytes may be sent now. The last packet may overdraw this. The bucket holds at least `least` bytes. A
   * sender that was waiting for it, and is woken late by a busy host, may make up for `catchUp` milliseconds.
   */
  budget(now: number, rate: number, least: number, catchUp: number): number {
    const time = this.awaited ? Math.max(BURST_TIME, catchUp) : BURST_TIME;
    const burst = Math.max(least, rate * time, this.bytes);
    if (now > this.updated) this.bytes = Math.min(burst, this.bytes + (now - this.updated) * rate);
    this.updated = now;
    this.awaited = false;
    return this.bytes;
  }

  spend(bytes: number): void {
    this.bytes -= bytes;
  }

  /** The sender waits for the empty bucket alone. Returns when it is worth another look. */
  wait(rate: number): number {
    this.awaited = true;
    return this.updated + (Math.min(rate * QUANTUM_TIME, MAX_QUANTUM) + 1 - this.bytes) / rate;
  }
}
