import { Ranges } from "../ranges.js";
import { WIDE_ZERO } from "../wide.js";

/** Which positions of a byte stream are still to be sent, or sent again. It holds no bytes. */
export class Outbox {
  /** Everything before this is acknowledged. */
  acked = WIDE_ZERO;
  /** The first position that was never sent. */
  sent = WIDE_ZERO;
  private ackedAhead: Ranges | undefined;
  private lost: Ranges | undefined;

  get hasLost(): boolean {
    return this.lost !== undefined && this.lost.count > 0;
  }

  /** The next run to send: the first that was lost, or else the new positions up to `limit`. */
  get nextStart(): number {
    return this.lost !== undefined && this.lost.count > 0 ? this.lost.start(0) : this.sent;
  }

  nextEnd(limit: number): number {
    return this.lost !== undefined && this.lost.count > 0 ? this.lost.end(0) : limit;
  }

  onSent(start: number, end: number): void {
    if (end > this.sent) this.sent = end;
    else this.lost?.remove(start, end);
  }

  onAcked(start: number, end: number): void {
    if (end <= this.acked) return;
    this.lost?.remove(start, end);
    if (start <= this.acked) {
      this.acked = this.ackedAhead === undefined ? end : this.ackedAhead.absorb(end);
    } else {
      this.ackedAhead ??= new Ranges();
      this.ackedAhead.add(start, end);
    }
  }

  onLost(start: number, end: number): void {
    this.lost ??= new Ranges();
    this.lost.add(Math.max(start, this.acked), Math.min(end, this.sent));
    const ahead = this.ackedAhead;
    if (ahead === undefined) return;
    for (let index = ahead.find(start); index < ahead.count && ahead.start(index) < end; index++) {
      this.lost.remove(ahead.start(index), ahead.end(index));
    }
  }

  /** Counts everything that is unacknowledged as never sent. */
  rewind(): void {
    this.sent = this.acked;
    this.lost = undefined;
  }
}
