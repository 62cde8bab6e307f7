import { WIDE_ZERO } from "../wide.js";

/** A busy process is late by this much, however short the path is. In milliseconds. */
const LEAST_RTT = 0.5;
/**
 * How many round trips' use a window grows to. One is in flight, and the rest lets the sender go on while a loss
 * is repaired, and its repair is lost. On a long path, where a stall costs most, it must also stay ahead of a
 * sender that doubles its rate in each of those round trips.
 */
const ROUNDS = 4;
const LONG_PATH_ROUNDS = 12;
const LONG_RTT = 20;
/** A window is this many times what has waited behind a gap, which on a short path can be many round trips. */
const GAP_ROOM = 3;

/** The credit that we give a peer (RFC 9000 section 4). It grows with what is used in a round trip. */
export class ReceiveWindow {
  /** What the peer has been told, or is about to be. */
  limit = WIDE_ZERO;
  /** What was used in a recent round trip. */
  perRound = WIDE_ZERO;
  /** The furthest that bytes have arrived past a gap, since the last `tune`. */
  reach = WIDE_ZERO;
  /** The credit that was open after the last move of the limit. */
  private span = WIDE_ZERO;
  private epochStart = -Infinity;
  private epochOffset = WIDE_ZERO;
  private roundStart = -Infinity;
  private roundOffset = WIDE_ZERO;

  constructor(
    public size: number,
    first = size,
  ) {
    this.limit = this.span = first;
  }

  /** Whether the limit lags `used` by enough to be worth a frame. */
  isDue(used: number): boolean {
    return used + this.span - this.limit >= this.span / 4;
  }

  /** Takes note of progress, and sizes the window for it. */
  tune(used: number, now: number, rtt: number, maxSize: number): void {
    const round = Math.max(rtt, LEAST_RTT);
    const progress = used - this.epochOffset;
    if (progress >= this.size / 4) {
      const long = rtt >= LONG_RTT;
      const horizon = (long ? LONG_PATH_ROUNDS : ROUNDS) * round;
      // The first quarter has no start to be timed from.
      const fast = this.epochOffset === 0 ? long : (now - this.epochStart) * this.size < horizon * progress;
      if (fast) this.size = Math.ceil((long ? 2 : 1.5) * this.size);
      this.epochStart = now;
      this.epochOffset = used;
    }
    this.size = Math.min(Math.max(this.size, GAP_ROOM * this.reach), maxSize);
    this.perRound = Math.max(this.perRound, this.reach);
    this.reach = 0;
    if (now - this.roundStart < round) return;
    const latest = ((used - this.roundOffset) * round) / (now - this.roundStart);
    this.perRound = Math.max(latest, (this.perRound + latest) / 2);
    this.roundStart = now;
    this.roundOffset = used;
  }

  /** Moves the limit to a window past `used`, or to `most` bytes past it if that is less. */
  advance(used: number, most: number): void {
    this.limit = Math.max(this.limit, used + Math.min(this.size, most));
    this.span = Math.max(this.limit - used, 1);
  }
}
