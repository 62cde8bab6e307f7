// The round-trip estimate of RFC 9002 section 5.
import type { RoundTrip } from "../congestion/controller.js";

/** No timer is finer than this many milliseconds. */
export const GRANULARITY = 1;
/** A clock may show no time passing at all, and rates divide by the round trip. */
const LEAST_SAMPLE = 0.001;
const MAX_QUEUE_RATIO = 8;
/** The least round trip is that of this period and the one before, unless it has risen only by a little. */
const MIN_PERIOD = 5000;
const LEAST_RISE = 2;
/** A sample above this, and far above the estimate, is taken for a pause of either host. */
const LEAST_PAUSE = 500;
const FAR = 4;
/** The most variation that outlasts a rest, unless a new connection would assume more. */
const RESTED_VARIATION = 20;

export class Rtt implements RoundTrip {
  measured = false;
  /** When the first sample was taken. */
  measuredAt = Infinity;
  latest: number;
  smoothed: number;
  variation: number;
  min: number;
  lateness = 0;
  private recentMin = Infinity;
  private periodEnd = 0;
  /** When a pause was last seen to end, unless a later packet has been timed since. */
  private resumedAt = -Infinity;

  constructor(initial: number) {
    this.latest = this.smoothed = this.min = initial;
    this.variation = initial / 2;
  }

  /** Takes another guess, unless there has been a sample. */
  presume(initial: number): void {
    if (this.measured) return;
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

  /**
   * Whether a sample says nothing of the path, because its packet waited for a host that was stopped. If the path
   * has really become so long, the next packet to be sent shows that.
   */
  spansPause(elapsed: number, now: number): boolean {
    const sudden = this.measured && elapsed > Math.max(LEAST_PAUSE, FAR * this.timeout);
    if (sudden && this.resumedAt === -Infinity) this.resumedAt = now;
    if (now - elapsed < this.resumedAt - LEAST_SAMPLE) return true;
    this.resumedAt = -Infinity;
    return false;
  }

  add(elapsed: number, ackDelay: number, now: number): void {
    const sample = Math.max(elapsed, LEAST_SAMPLE);
    this.latest = sample;
    // An estimate that a pause has inflated all the same would take dozens of samples to come down.
    if (!this.measured || (this.smoothed > LEAST_PAUSE && 2 * FAR * sample < this.smoothed)) {
      this.restart(sample, now);
      return;
    }
    this.min = Math.min(this.min, sample);
    const adjusted = sample >= this.min + ackDelay ? sample - ackDelay : sample;
    this.variation += (Math.abs(this.smoothed - adjusted) - this.variation) / 4;
    this.smoothed += (adjusted - this.smoothed) / 8;
    if (now > this.periodEnd + MIN_PERIOD) this.recentMin = Infinity;
    this.recentMin = Math.min(this.recentMin, sample - ackDelay);
    if (now < this.periodEnd) return;
    if (this.recentMin > this.min + LEAST_RISE) this.min = this.recentMin;
    this.recentMin = sample - ackDelay;
    this.periodEnd = now + MIN_PERIOD;
  }

  /** `weight` is the share of a window that the sample stands for. */
  addLateness(mean: number, weight: number): void {
    this.lateness += (mean - this.lateness) * Math.min(weight, 1 / 4);
  }

  /** After a rest, the queue that the estimate includes has drained. */
  forgetQueue(): void {
    const variation = this.variation + (this.smoothed - this.min) / 4;
    this.variation = Math.min(variation, Math.max(this.min / 2, RESTED_VARIATION));
    this.smoothed = this.min;
  }

  /** Forgets all earlier samples. */
  restart(sample: number, now: number): void {
    this.measured = true;
    this.measuredAt = now;
    this.smoothed = this.min = this.recentMin = sample;
    this.variation = sample / 2;
    this.periodEnd = now + MIN_PERIOD;
  }
}
