// The time-out for a connection on which the application gets nothing done, however alive the peer is.

/** Reading does not always wake a connection, so it looks this many times in the course of a time-out. */
const LOOKS = 8;

export class Progress {
  since = Infinity;
  private lookedAt = 0;
  private count = -1;

  /** `count` grows whenever bytes are read or sent. Returns when to look again. */
  look(count: number, now: number, timeout: number): number {
    if (count !== this.count) this.since = now;
    if (count !== this.count || now >= this.lookedAt + timeout / LOOKS) this.lookedAt = now;
    this.count = count;
    return Math.min(this.since + timeout, this.lookedAt + timeout / LOOKS);
  }
}
