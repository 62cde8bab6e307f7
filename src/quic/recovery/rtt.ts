// The round-trip estimate of RFC 9002 section 5.
import type { RoundTrip } from "../congestion/controller.js";

/** No timer is finer than this many milliseconds. */
export const GRANULARITY = 1;
/** A clock may show no time passing at all, and rates divide by the round trip. */
const LEAST_SAMPLE = 0.001;
const MAX_QUEUE_RATIO = 8;

export class Rtt implements RoundTrip {
  measured = false;
  /** When the first sample was taken. */
  measuredAt = Infinity;
  latest: number;
  smoothed: number;
  variation: number;
  min: number;

  constructor(initial: number) {
    this.latest = this.smoothed = this.min = initial;
    this.variation = initial / 2;
  }

  /** The probe timeout, before the peer's ACK delay and any backoff. */
  get timeout(): number {
    return this.smoothed + Math.max(4 * this.variation, GRANULARITY);
  }

  /** What receive windows are sized for. A queue that a window has itself filled must not keep it growing. */
  get forCredit(): number {
    return Math.min(this.smoothed, MAX_QUEUE_RATIO * this.min);
  }

  add(elapsed: number, ackDelay: number, now: number): void {
    const sample = Math.max(elapsed, LEAST_SAMPLE);
    this.latest = sample;
    if (!this.measured) {
      this.measured = true;
      this.measuredAt = now;
      this.smoothed = this.min = sample;
      this.variation = sample / 2;
      return;
    }
    this.min = Math.min(this.min, sample);
    const adjusted = sample >= this.min + ackDelay ? sample - ackDelay : sample;
    this.variation += (Math.abs(this.smoothed - adjusted) - this.variation) / 4;
    this.smoothed += (adjusted - this.smoothed) / 8;
  }
}
