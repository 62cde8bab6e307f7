// A limit on memory, and what follows from it: windows shrink as it fills, so that stalled streams leave room
// for the others.
import { WIDE_ZERO } from "../wide.js";

/** However full a budget is, a stream may have about a packet; and more while there is plenty. */
const LEAST_SHARE = 1024;
const MOST_FLOOR = 32 * 1024;
const FLOORS_IN_FREE = 1024;

/** Bytes that streams hold, unread or unacknowledged. They count against every budget above this one too. */
export class Budget {
  held = WIDE_ZERO;
  /** Unread, or credit that peers have yet to use. Idle streams never use theirs, so it may pass the limit. */
  promised = WIDE_ZERO;

  constructor(
    public limit: number,
    private parent?: Budget,
  ) {}

  /** How full the fullest of this budget and those above it is, from 0 to 1 or a little more. */
  get fill(): number {
    return Math.max(this.held / this.limit, this.parent?.fill ?? 0);
  }

  charge(held: number, promised: number): void {
    this.held += held;
    this.promised += promised;
    this.parent?.charge(held, promised);
  }

  moveUnder(parent: Budget): void {
    this.parent?.charge(-this.held, -this.promised);
    this.parent = parent;
    parent.charge(this.held, this.promised);
  }

  /** The most that one stream may have unacknowledged. */
  get sendShare(): number {
    return Math.min(Math.max(this.floor, Math.floor(this.free / 2)), this.parent?.sendShare ?? Infinity);
  }

  /**
   * The largest window for a stream that has `own` bytes of the promises, has been read up to `consumed`, and
   * takes `perRound` bytes in a round trip. `usual` is what a stream starts with. Credit cannot be taken back
   * and any reader may stop, so only the first quarter of a budget goes out on trust. After that a stream
   * gets what its speed calls for, and as the budget fills, no more than its past has earned.
   */
  receiveShare(own: number, consumed: number, perRound: number, usual: number): number {
    const { limit, held } = this;
    const others = this.promised - own;
    const onTrust = Math.max(limit / 4 - others, others < 0.75 * limit ? Math.min(usual, limit / 8) : 0);
    const earned = consumed / (held < 0.75 * limit ? 2 : 8);
    const needed = held < limit / 4 ? 4 * perRound : Math.min(2 * perRound, earned);
    const share = Math.max(this.floor, Math.min(Math.max(onTrust, needed), this.free / 4));
    return Math.min(Math.floor(share), this.parent?.receiveShare(own, consumed, perRound, usual) ?? Infinity);
  }

  private get free(): number {
    return this.limit - this.held;
  }

  private get floor(): number {
    return Math.max(LEAST_SHARE, Math.min(Math.floor(this.free / FLOORS_IN_FREE), MOST_FLOOR));
  }
}
