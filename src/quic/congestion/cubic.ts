// CUBIC (RFC 9438). Windows are in datagrams and, as in the RFC, the curve's time is in seconds.
import type { RoundTrip } from "./controller.js";
import type { Avoidance } from "./loss-based.js";

const C = 0.4;
const BETA = 0.7;
/** The additive increase that gives Reno's average rate with this BETA (section 4.3). */
const ALPHA = (3 * (1 - BETA)) / (1 + BETA);
const MAX_GROWTH = 1.5;

/** One stage of congestion avoidance. */
class Epoch {
  started = false;
  /** Leaves out the time in which the application set the pace (section 5.8). */
  time = 0;
  /** W_max, where the curve levels off, and K, when it does. */
  plateau = 0;
  plateauTime = 0;
  priorWindow = 0;
  renoWindow = 0;

  windowAt(time: number): number {
    const distance = time - this.plateauTime;
    return C * distance * distance * distance + this.plateau;
  }
}

export class Cubic implements Avoidance {
  private epoch = new Epoch();
  private previous = new Epoch();

  constructor(private readonly rtt: RoundTrip) {}

  grow(window: number, acked: number, elapsed: number): number {
    const epoch = this.epoch;
    if (epoch.started) epoch.time += elapsed / 1000;
    else this.start(window);
    epoch.renoWindow += ((epoch.renoWindow >= epoch.priorWindow ? 1 : ALPHA) * acked) / window;
    if (epoch.windowAt(epoch.time) < epoch.renoWindow) return Math.max(window, epoch.renoWindow);
    const target = Math.min(epoch.windowAt(epoch.time + this.rtt.smoothed / 1000), MAX_GROWTH * window);
    return window + Math.max(target - window, 0) * Math.min(acked / window, 1);
  }

  reduce(window: number): number {
    this.swap();
    // Fast convergence (section 4.7): a plateau that falls suggests a new flow, so leave it more room.
    this.epoch.plateau = window < this.previous.plateau ? (window * (1 + BETA)) / 2 : window;
    this.epoch.priorWindow = window;
    this.epoch.started = false;
    return window * BETA;
  }

  undo(): void {
    this.swap();
  }

  reset(): void {
    this.epoch.plateau = 0;
    this.epoch.started = false;
  }

  private start(window: number): void {
    const epoch = this.epoch;
    epoch.started = true;
    epoch.time = 0;
    epoch.renoWindow = window;
    // With no loss to go by, the curve starts on its plateau (sections 4.8 and 4.10).
    epoch.plateau = Math.max(epoch.plateau, window);
    epoch.plateauTime = Math.cbrt((epoch.plateau - window) / C);
  }

  private swap(): void {
    const epoch = this.epoch;
    this.epoch = this.previous;
    this.previous = epoch;
  }
}
