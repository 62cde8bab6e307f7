// Which packets of one number space have arrived, and when to say so (RFC 9000 section 13.2).
import { Ranges } from "../ranges.js";
import { Ecn } from "../transmit.js";
import { varintLength, type Writer } from "../wire/codec.js";
import { Frame, type FrameLog, type FrameOwner } from "../wire/frames.js";

/** A packet that comes after this many newer gaps counts as a duplicate. */
const MAX_RANGES = 512;
/** An ACK has more ranges than this only to tell, twice, of packets that came very late. */
const USUAL_RANGES = 64;
/** The fixed fields and the ECN counts of an ACK frame, at their largest. */
const ACK_OVERHEAD = 51;

export class ReceivedPackets implements FrameOwner {
  largest = -1;
  /** An ACK must go now, in a packet of its own if need be. */
  urgent = false;
  /** When a delayed ACK becomes urgent. */
  deadline = Infinity;
  /** What the peer has asked for, or RFC 9000's defaults: packets to let pass, delay, and reordering. */
  threshold = 0;
  maxDelay = 0;
  reordering = 1;
  private readonly ranges = new Ranges();
  /** Numbers below this have been forgotten, and count as duplicates. */
  private floor = 0;
  /** The peer knows that we told it of all below this. */
  private reportFrom = 0;
  /** The lowest numbers that have come since the last ACK, and between the last two. */
  private lowestNew = Infinity;
  private lowestTold = Infinity;
  private largestTime = 0;
  private largestReported = -1;
  private eliciting = 0;
  private readonly ecnCounts = [0, 0, 0, 0];
  private lastEcn = Ecn.None;

  /** Whether an ACK should ride on a packet that goes anyway. */
  get hasNews(): boolean {
    return this.eliciting > 0;
  }

  isDuplicate(number: number): boolean {
    return number <= this.largest && (number < this.floor || this.ranges.has(number));
  }

  add(number: number, eliciting: boolean, ecn: Ecn, now: number): void {
    const ranges = this.ranges;
    ranges.add(number, number + 1);
    if (ranges.count > MAX_RANGES) this.floor = ranges.absorb(ranges.start(0));
    if (number > this.largest) {
      this.largest = number;
      this.largestTime = now;
    } else {
      this.reportFrom = Math.min(this.reportFrom, number);
      this.lowestNew = Math.min(this.lowestNew, number);
    }
    this.ecnCounts[ecn]++;
    const congested = ecn === Ecn.Congested && (this.threshold <= 1 || this.lastEcn !== Ecn.Congested);
    this.lastEcn = ecn;
    if (!eliciting) return;
    if (this.eliciting++ === 0) this.deadline = now + this.maxDelay;
    if (this.eliciting > this.threshold || congested || this.revealsLoss(number)) this.urgent = true;
  }

  onTimer(now: number): void {
    if (now < this.deadline) return;
    this.deadline = Infinity;
    this.urgent = true;
  }

  /** Writes an ACK frame, with as many of the newest ranges as fit. */
  write(writer: Writer, log: FrameLog, now: number, delayExponent: number): void {
    const { ranges, ecnCounts: counts } = this;
    const top = ranges.count - 1;
    let room = writer.room - ACK_OVERHEAD;
    if (room < 0 || top < 0) return;
    let bottom = top;
    const news = Math.min(this.lowestNew, this.lowestTold, this.largestReported + 1);
    while (bottom > 0 && ranges.end(bottom - 1) > this.reportFrom) {
      if (top - bottom + 1 >= USUAL_RANGES && ranges.end(bottom - 1) <= news) break;
      room -= varintLength(this.gapBelow(bottom)) + varintLength(this.span(bottom - 1));
      if (room < 0) break;
      bottom--;
    }
    const marked = counts[Ecn.Ect0] + counts[Ecn.Ect1] + counts[Ecn.Congested] > 0;
    const delay = Math.floor((Math.max(0, now - this.largestTime) * 1000) / (1 << delayExponent));
    writer
      .uint8(marked ? Frame.AckEcn : Frame.Ack)
      .varint(this.largest)
      .varint(delay);
    writer.varint(top - bottom).varint(this.span(top));
    for (let index = top; index > bottom; index--)
      writer.varint(this.gapBelow(index)).varint(this.span(index - 1));
    if (marked) writer.varint(counts[Ecn.Ect0]).varint(counts[Ecn.Ect1]).varint(counts[Ecn.Congested]);

    if (top > bottom) log.record(this, Frame.Ack, ranges.start(top), 0);
    this.largestReported = this.largest;
    this.lowestTold = this.lowestNew;
    this.lowestNew = Infinity;
    this.eliciting = 0;
    this.urgent = false;
    this.deadline = Infinity;
  }

  settle(_type: Frame, newestRange: number, _b: number, acked: boolean): void {
    if (acked && newestRange > this.reportFrom) this.reportFrom = newestRange;
  }

  private span(index: number): number {
    return this.ranges.end(index) - this.ranges.start(index) - 1;
  }

  private gapBelow(index: number): number {
    return this.ranges.start(index) - this.ranges.end(index - 1) - 1;
  }

  /** Whether an ACK now would let the peer declare a loss, or take one back. */
  private revealsLoss(number: number): boolean {
    const { ranges, reordering } = this;
    if (reordering === 0) return false;
    if (number < this.largest && (reordering === 1 || number <= this.largestReported - reordering))
      return true;
    if (ranges.count === 1) return false;
    const unreported = Math.max(this.largestReported - reordering + 1, ranges.start(0));
    if (ranges.start(ranges.count - 1) <= unreported) return false;
    const index = ranges.find(unreported);
    const missing = ranges.start(index) > unreported ? unreported : ranges.end(index);
    return this.largest - missing >= reordering;
  }
}
