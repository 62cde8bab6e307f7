// The window over a conduit that has congestion control of its own. The conduit sets the pace, and loss is its to
// repair. This only limits the queue that the conduit cannot see: the one in a proxy.
import type { Conduit } from "../address.js";
import type { AckSample, CongestionController, RoundTrip } from "./controller.js";

/** The window holds this many round trips, which lets TCP double its rate, or repair a loss, without a pause. */
const ROUNDS = 3;
/** And this many milliseconds more, for delayed ACKs and busy hosts. */
const SLACK = 40;
const LEAST_WINDOW = 64 * 1024;
/** The best rate is that of this period and the one before, of at least this many milliseconds and round trips. */
const PERIOD = 1000;
const PERIOD_ROUNDS = 8;

export class OverConduit implements CongestionController {
  window = LEAST_WINDOW;
  pacingRate: number;
  readonly holdingBack = false;
  /** The connection's own minimum would in time take a standing queue for the path. */
  private leastRtt = Infinity;
  private best = 0;
  private earlierBest = 0;
  private periodEnd = 0;

  constructor(
    private readonly conduit: Conduit,
    private readonly rtt: RoundTrip,
  ) {
    this.pacingRate = LEAST_WINDOW / rtt.smoothed;
  }

  onAck({ now, deliveryRate, appLimited }: AckSample): void {
    this.leastRtt = Math.min(this.leastRtt, this.rtt.min);
    const round = Math.max(this.leastRtt, this.conduit.rtt);
    if (!appLimited && now > this.periodEnd) {
      this.earlierBest = this.best;
      this.best = 0;
      this.periodEnd = now + Math.max(PERIOD, PERIOD_ROUNDS * round);
    }
    this.best = Math.max(this.best, deliveryRate);
    const horizon = ROUNDS * round + SLACK;
    this.window = Math.max(LEAST_WINDOW, Math.max(this.best, this.earlierBest) * horizon);
    this.pacingRate = this.window / horizon;
  }

  onRestart(): void {}
  onLull(): void {}
  onLoss(): void {}
  onCongestionMark(): void {}
  onSpuriousLoss(): void {}
  onPersistentCongestion(): void {}
  onBlackHole(): void {}
  setDatagramSize(): void {}
}
