// HyStart++ (RFC 9406): ends the first slow start when delay rises, before the queue overflows.
import type { AckSample } from "./controller.js";

const MIN_RTT_THRESHOLD = 4;
const MAX_RTT_THRESHOLD = 16;
const MIN_RTT_DIVISOR = 8;
const RTT_SAMPLES = 8;
const CONSERVATIVE_GROWTH = 1 / 4;
const CONSERVATIVE_ROUNDS = 5;

export class HyStart {
  private roundEnd = 0;
  private lastRoundRtt = Infinity;
  private roundRtt = Infinity;
  private samples = 0;
  /** The delay at which conservative slow start began; Infinity outside it. */
  private baseline = Infinity;
  private conservativeRounds = 0;

  /** Returns how much the window grows for each byte acknowledged. Zero ends slow start. */
  onAck(sample: AckSample, rtt: number): number {
    if (sample.priorDelivered >= this.roundEnd) {
      this.roundEnd = sample.delivered;
      this.lastRoundRtt = this.roundRtt;
      this.roundRtt = Infinity;
      this.samples = 0;
      if (this.baseline < Infinity && ++this.conservativeRounds >= CONSERVATIVE_ROUNDS) return 0;
    }
    this.roundRtt = Math.min(this.roundRtt, rtt);
    if (++this.samples >= RTT_SAMPLES) this.compareRounds();
    return this.baseline < Infinity ? CONSERVATIVE_GROWTH : 1;
  }

  private compareRounds(): void {
    if (this.baseline < Infinity) {
      if (this.roundRtt < this.baseline) this.baseline = Infinity;
      return;
    }
    const rise = Math.max(
      MIN_RTT_THRESHOLD,
      Math.min(this.lastRoundRtt / MIN_RTT_DIVISOR, MAX_RTT_THRESHOLD),
    );
    if (this.roundRtt >= this.lastRoundRtt + rise) {
      this.baseline = this.roundRtt;
      this.conservativeRounds = 0;
    }
  }
}
