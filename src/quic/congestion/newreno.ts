import type { Avoidance } from "./loss-based.js";

/** One datagram more in each round trip, and half on congestion (RFC 9002 section 7.3). It keeps no history. */
export class NewReno implements Avoidance {
  grow(window: number, acked: number): number {
    return window + acked / window;
  }

  reduce(window: number): number {
    return window / 2;
  }

  undo(): void {}

  reset(): void {}
}
