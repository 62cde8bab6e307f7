// What NewReno and CUBIC share (RFC 9002 section 7): slow start, recovery periods and pacing.
import type {
  AckSample,
  CongestionController,
  CongestionOptions,
  LossSample,
  RoundTrip,
} from "./controller.js";
import { HyStart } from "./hystart.js";

const MIN_WINDOW = 2;
/** Pacing runs ahead of the window, so that it never keeps the window from filling (section 7.7). */
const SLOW_START_PACING = 2;
const AVOIDANCE_PACING = 1.25;
/** Keeps the pacing rate finite when the clock is too coarse to see the round trip. */
const MIN_PACING_RTT = 0.001;

/** The rule for congestion avoidance. Windows are in datagrams. */
export interface Avoidance {
  /** The window after `acked` more datagrams, `elapsed` milliseconds of sending since the last call. */
  grow(window: number, acked: number, elapsed: number): number;
  /** The window after a congestion event. */
  reduce(window: number): number;
  /** Takes back the latest `reduce`. */
  undo(): void;
  /** Forgets the path, after persistent congestion. */
  reset(): void;
}

export class LossBased implements CongestionController {
  window: number;
  readonly holdingBack = false;
  private readonly rtt: RoundTrip;
  private readonly initialWindow: number;
  private datagramSize: number;
  private threshold = Infinity;
  private hyStart = new HyStart();
  private recoveryStart = -Infinity;
  private lastAck = 0;
  /** As they were before the latest reduction; a window of zero if it cannot be taken back. */
  private undoWindow = 0;
  private undoThreshold = Infinity;

  constructor(
    options: CongestionOptions,
    private readonly avoidance: Avoidance,
  ) {
    this.rtt = options.rtt;
    this.initialWindow = options.initialWindow;
    this.datagramSize = options.datagramSize;
    this.window = options.initialWindow * options.datagramSize;
  }

  get pacingRate(): number {
    const gain = this.window < this.threshold ? SLOW_START_PACING : AVOIDANCE_PACING;
    return (gain * this.window) / Math.max(this.rtt.smoothed, MIN_PACING_RTT);
  }

  onRestart(now: number): void {
    this.lastAck = now;
  }

  onLull(): void {
    this.window = Math.max(this.window, this.initialWindow * this.datagramSize);
    this.threshold = Infinity;
    this.hyStart = new HyStart();
    this.avoidance.reset();
  }

  onAck(sample: AckSample): void {
    const elapsed = sample.now - this.lastAck;
    this.lastAck = sample.now;
    // A window that the sender does not fill has not been tested, so it must not grow (section 7.8).
    if (sample.sentTime <= this.recoveryStart || (sample.appLimited && !sample.windowLimited)) return;
    // Anything beyond a window was probes, which an outage of the way back has let pile up.
    const acked = Math.min(sample.ackedBytes, this.window);
    if (this.window >= this.threshold) {
      const size = this.datagramSize;
      this.window = this.avoidance.grow(this.window / size, acked / size, elapsed) * size;
    } else if (this.threshold < Infinity) {
      this.window = Math.min(this.window + acked, this.threshold);
    } else {
      const growth = this.hyStart.onAck(sample, this.rtt.latest);
      this.window += growth * acked;
      if (growth === 0) this.threshold = this.window;
    }
  }

  onLoss(sample: LossSample): void {
    this.reduce(sample.now, sample.sentTime);
  }

  onCongestionMark(now: number, sentTime: number): void {
    this.reduce(now, sentTime);
    this.undoWindow = 0;
  }

  onSpuriousLoss(): void {
    if (this.window >= this.undoWindow) return;
    this.window = this.undoWindow;
    this.threshold = this.undoThreshold;
    this.recoveryStart = -Infinity;
    this.avoidance.undo();
  }

  onPersistentCongestion(): void {
    this.window = MIN_WINDOW * this.datagramSize;
    this.recoveryStart = -Infinity;
    this.undoWindow = 0;
    this.avoidance.reset();
  }

  onBlackHole(): void {
    this.window = Math.min(this.window, this.initialWindow * this.datagramSize);
    this.threshold = Infinity;
    this.hyStart = new HyStart();
    this.avoidance.reset();
  }

  setDatagramSize(bytes: number): void {
    const least = this.threshold === Infinity ? this.initialWindow : MIN_WINDOW;
    this.datagramSize = bytes;
    this.window = Math.max(this.window, least * bytes);
  }

  /** Once for each window of data: what was sent before the last reduction says nothing new. */
  private reduce(now: number, sentTime: number): void {
    if (sentTime <= this.recoveryStart) return;
    this.recoveryStart = now;
    this.undoWindow = this.window;
    this.undoThreshold = this.threshold;
    this.window =
      Math.max(this.avoidance.reduce(this.window / this.datagramSize), MIN_WINDOW) * this.datagramSize;
    this.threshold = this.window;
  }
}
