// The packets of one number space that await an answer, and their frames, in rings of numbers.
import { Frame, type FrameLog, type FrameOwner } from "../wire/frames.js";

export const enum Field {
  Flags,
  Time,
  Size,
  FirstFrame,
  LastFrame,
  /** The state of delivery when the packet was sent. */
  Delivered,
  DeliveredTime,
  FlightStart,
  InFlight,
  Lost,
  Count,
}

/** A packet that is settled, or a number that was skipped, has none. */
export const enum Flag {
  Live = 1,
  /** It asks for an ACK, and counts as in flight. */
  Eliciting = 2,
  AppLimited = 4,
  EcnMarked = 8,
  MtuProbe = 16,
}

const LEAST_CAPACITY = 16;
const SKIPS_KEPT = 8;

export class SentPackets implements FrameLog {
  /** The number of the next packet, and of the oldest that may be live. */
  next = 0;
  oldest = 0;
  largestAcked = -1;
  elicitingCount = 0;
  lastElicitingTime = 0;
  /** When a packet that was overtaken will count as lost. */
  lossTime = Infinity;
  /** How many packets may be sent whatever the window says. */
  probes = 0;
  readonly skipped: number[] = [];
  table = new Float64Array(LEAST_CAPACITY * Field.Count);
  private mask = LEAST_CAPACITY - 1;

  private owners: (FrameOwner | undefined)[] = new Array(LEAST_CAPACITY).fill(undefined);
  private frames = new Float64Array(LEAST_CAPACITY * 3);
  private frameMask = LEAST_CAPACITY - 1;
  private oldestFrame = 0;
  private nextFrame = 0;
  /** The first frame of the packet being written. */
  private openFrame = 0;
  /** The slots of the first and last acknowledged frames whose owner has yet to hear. */
  private runFirst = 0;
  private runLast = -1;

  /** Where a packet's fields start in `table`. */
  row(number: number): number {
    return (number & this.mask) * Field.Count;
  }

  record(owner: FrameOwner, type: Frame, a: number, b: number): void {
    if (this.nextFrame - this.oldestFrame > this.frameMask) this.resizeFrames(2 * (this.frameMask + 1));
    const slot = this.nextFrame++ & this.frameMask;
    this.owners[slot] = owner;
    this.frames[3 * slot] = type;
    this.frames[3 * slot + 1] = a;
    this.frames[3 * slot + 2] = b;
  }

  /** Adds the packet whose frames were just recorded, and returns its row. */
  add(flags: number, size: number, now: number): number {
    if (this.next - this.oldest > this.mask) this.resize(2 * (this.mask + 1));
    const row = this.row(this.next++);
    const table = this.table;
    table[row + Field.Flags] = flags;
    table[row + Field.Time] = now;
    table[row + Field.Size] = size;
    table[row + Field.FirstFrame] = this.openFrame;
    table[row + Field.LastFrame] = this.openFrame = this.nextFrame;
    if (flags & Flag.Eliciting) {
      this.elicitingCount++;
      this.lastElicitingTime = now;
    } else if (this.elicitingCount === 0) {
      this.trim();
    }
    return row;
  }

  /** Leaves out a number, which only a peer that acknowledges blindly will name (RFC 9000 section 21.4). */
  skip(now: number): void {
    if (this.skipped.push(this.next) > SKIPS_KEPT) this.skipped.shift();
    this.add(0, 0, now);
  }

  hasFrames(row: number): boolean {
    return this.table[row + Field.FirstFrame] < this.table[row + Field.LastFrame];
  }

  /** Tells the owners of a packet's frames that it is lost. */
  loseFrames(row: number): void {
    const last = this.table[row + Field.LastFrame];
    for (let frame = this.table[row + Field.FirstFrame]; frame < last; frame++) {
      const slot = frame & this.frameMask;
      const frames = this.frames;
      this.owners[slot]?.settle(frames[3 * slot] | 0, frames[3 * slot + 1], frames[3 * slot + 2], false);
    }
  }

  /** The same for an acknowledgement. A stream hears of adjacent frames together, at `endRun` at the latest. */
  acknowledgeFrames(row: number): void {
    const last = this.table[row + Field.LastFrame];
    for (let frame = this.table[row + Field.FirstFrame]; frame < last; frame++) {
      const slot = frame & this.frameMask;
      const { frames, owners, runLast } = this;
      const continues =
        runLast >= 0 &&
        owners[slot] === owners[runLast] &&
        frames[3 * slot] === Frame.Stream &&
        frames[3 * runLast] === Frame.Stream &&
        frames[3 * slot + 1] === frames[3 * runLast + 2];
      if (!continues) {
        this.endRun();
        this.runFirst = slot;
      }
      this.runLast = slot;
    }
  }

  endRun(): void {
    const { frames, runFirst, runLast } = this;
    if (runLast < 0) return;
    this.runLast = -1;
    this.owners[runFirst]?.settle(
      frames[3 * runFirst] | 0,
      frames[3 * runFirst + 1],
      frames[3 * runLast + 2],
      true,
    );
  }

  /** Forgets the oldest packets, as far as the first that asks for an ACK. */
  trim(): void {
    let oldest = this.oldest;
    while (oldest < this.next && (this.table[this.row(oldest) + Field.Flags] & Flag.Eliciting) === 0)
      oldest++;
    if (oldest === this.oldest) return;
    this.oldest = oldest;
    const last = this.table[this.row(oldest - 1) + Field.LastFrame];
    for (let frame = this.oldestFrame; frame < last; frame++) this.owners[frame & this.frameMask] = undefined;
    this.oldestFrame = last;
  }

  /** Gives back the memory of a busy time. */
  shrink(): void {
    if (this.oldest < this.next || this.mask < LEAST_CAPACITY) return;
    this.resize(LEAST_CAPACITY);
    this.resizeFrames(LEAST_CAPACITY);
  }

  private resize(capacity: number): void {
    const table = new Float64Array(capacity * Field.Count);
    for (let number = this.oldest; number < this.next; number++) {
      const from = this.row(number);
      const to = (number & (capacity - 1)) * Field.Count;
      for (let field = 0; field < Field.Count; field++) table[to + field] = this.table[from + field];
    }
    this.table = table;
    this.mask = capacity - 1;
  }

  private resizeFrames(capacity: number): void {
    const owners = new Array<FrameOwner | undefined>(capacity).fill(undefined);
    const frames = new Float64Array(capacity * 3);
    for (let frame = this.oldestFrame; frame < this.nextFrame; frame++) {
      const from = frame & this.frameMask;
      const to = frame & (capacity - 1);
      owners[to] = this.owners[from];
      for (let field = 0; field < 3; field++) frames[3 * to + field] = this.frames[3 * from + field];
    }
    this.owners = owners;
    this.frames = frames;
    this.frameMask = capacity - 1;
  }
}
