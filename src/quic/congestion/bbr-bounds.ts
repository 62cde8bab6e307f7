// The limits that congestion puts on BBR's model: the draft's long-term and short-term bounds.
import type { AckSample } from "./controller.js";

/** The most that one round of congestion takes off a bound. */
export const BETA = 0.7;

export class Bounds {
  /** The most in flight that the path has been seen to bear. Only probing raises it. */
  longTermInFlight = Infinity;
  /** These follow what gets through while congestion lasts, and lapse at the next probe. */
  shortTermInFlight = Infinity;
  shortTermBandwidth = Infinity;
  private congested = false;
  /** Rounds here are counted from the first sign of congestion. */
  private roundEnd = 0;
  private roundBandwidth = 0;
  private roundDelivered = 0;
  private undoLongTermInFlight = 0;
  private undoShortTermInFlight = 0;
  private undoShortTermBandwidth = 0;

  onCongestion(delivered: number): void {
    if (this.congested) return;
    this.congested = true;
    this.roundEnd = delivered;
    this.undoLongTermInFlight = this.longTermInFlight;
    this.undoShortTermInFlight = this.shortTermInFlight;
    this.undoShortTermBandwidth = this.shortTermBandwidth;
  }

  /** A probe expects some congestion, and answers it through the long-term bound alone. */
  onAck(sample: AckSample, probing: boolean, bandwidth: number, window: number): void {
    const delivered = sample.delivered - sample.priorDelivered;
    this.roundBandwidth = Math.max(this.roundBandwidth, sample.deliveryRate);
    this.roundDelivered = Math.max(this.roundDelivered, delivered);
    if (sample.priorDelivered < this.roundEnd) return;
    if (this.congested && !probing) {
      this.shortTermBandwidth = Math.max(this.roundBandwidth, BETA * bandwidth);
      this.shortTermInFlight = Math.max(this.roundDelivered, BETA * Math.min(this.shortTermInFlight, window));
    }
    this.congested = false;
    this.roundEnd = sample.delivered;
    this.roundBandwidth = sample.deliveryRate;
    this.roundDelivered = delivered;
  }

  /** What a probe met must not also count against the cruise that follows. */
  forgetRound(): void {
    this.congested = false;
    this.roundBandwidth = 0;
    this.roundDelivered = 0;
  }

  limitInFlight(bytes: number): void {
    this.shortTermInFlight = Math.min(this.shortTermInFlight, bytes);
  }

  liftShortTerm(): void {
    this.shortTermInFlight = Infinity;
    this.shortTermBandwidth = Infinity;
  }

  undo(): void {
    this.congested = false;
    this.longTermInFlight = Math.max(this.longTermInFlight, this.undoLongTermInFlight);
    this.shortTermInFlight = Math.max(this.shortTermInFlight, this.undoShortTermInFlight);
    this.shortTermBandwidth = Math.max(this.shortTermBandwidth, this.undoShortTermBandwidth);
  }

  /** The congestion was real, whatever becomes of the lost packets. */
  forbidUndo(): void {
    this.undoLongTermInFlight = 0;
    this.undoShortTermInFlight = 0;
    this.undoShortTermBandwidth = 0;
  }
}
