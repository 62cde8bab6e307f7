// The receiving part of a stream (RFC 9000 section 3.2).

import { fault, TransportCode } from "../errors.js";
import { Ranges } from "../ranges.js";
import { WIDE_ZERO } from "../wide.js";
import type { Flow } from "./flow.js";
import { Pages } from "./pages.js";
import { ReceiveWindow } from "./window.js";

/** A stream keeps one gap for this many bytes of its window, within these bounds. */
const BYTES_PER_GAP = 128;
const MIN_GAPS = 64;
const MAX_GAPS = 65_536;

export class ReceivePart {
  readonly pages: Pages;
  readonly window: ReceiveWindow;
  consumed = WIDE_ZERO;
  /** Every byte before this has arrived. */
  contiguous = WIDE_ZERO;
  finalSize = WIDE_ZERO - 1;
  /** The code of the peer's RESET_STREAM, or -1. */
  resetCode = -1;
  /** The code of our STOP_SENDING, or -1. */
  stopCode = -1;
  /** The window that the application chose, in place of one that follows the path; 0 for none. */
  fixedWindow = 0;
  private promised = WIDE_ZERO;
  private highest = WIDE_ZERO;
  /** How far the connection has been told that this stream's bytes are gone. */
  private credited = WIDE_ZERO;
  private ahead: Ranges | undefined;

  constructor(
    private readonly flow: Flow,
    window: number,
    firstCredit: number,
  ) {
    this.pages = new Pages(flow.receivePages);
    this.window = new ReceiveWindow(window, firstCredit);
  }

  get readable(): number {
    return this.contiguous - this.consumed;
  }

  get isComplete(): boolean {
    return this.contiguous === this.finalSize && this.resetCode < 0;
  }

  /** Whether the peer may yet send bytes that we want. */
  get wantsCredit(): boolean {
    return this.finalSize < 0 && this.stopCode < 0;
  }

  get isDone(): boolean {
    if (this.stopCode >= 0) return this.finalSize >= 0;
    return this.readable === 0 && (this.resetCode >= 0 || this.contiguous === this.finalSize);
  }

  /** False if there is no memory for the bytes, so that their packet must count as lost. */
  onData(
    offset: number,
    bytes: Uint8Array,
    shift: number,
    at: number,
    length: number,
    fin: boolean,
  ): boolean {
    const end = offset + length;
    const wanted = length > 0 && end > this.contiguous && this.stopCode < 0 && this.resetCode < 0;
    const inOrder = offset <= this.contiguous;
    this.checkSize(end, fin);
    if (wanted && !(this.flow.hasRoomFor(length, inOrder) && (inOrder || this.hasRoomForGap(offset, end))))
      return false;
    this.noteSize(end, fin);
    if (!wanted) return true;

    if (inOrder) {
      const known = (this.contiguous - offset) | 0;
      this.pages.store(this.contiguous, bytes, shift, at + known, length - known);
      this.contiguous = this.ahead === undefined ? end : this.ahead.absorb(end);
      return true;
    }
    this.ahead ??= new Ranges();
    this.ahead.add(offset, end);
    this.window.reach = Math.max(this.window.reach, end - this.contiguous);
    this.pages.store(offset, bytes, shift, at, length);
    return true;
  }

  /** False if the reset changes nothing, because every byte has arrived or it is a repeat. */
  onReset(code: number, finalSize: number): boolean {
    const news = this.resetCode < 0 && !this.isComplete;
    this.checkSize(finalSize, true);
    this.noteSize(finalSize, true);
    if (!news) return false;
    this.cut(code);
    return true;
  }

  /** Takes the bytes that have arrived for the whole stream. False if it has ended, or has a gap. */
  endHere(): boolean {
    if (this.finalSize >= 0 || this.contiguous < this.highest) return false;
    this.noteSize(this.contiguous, true);
    return true;
  }

  /** No more will arrive. What has arrived in order can still be read. */
  cut(code = Math.max(0, this.resetCode)): void {
    this.resetCode = code;
    this.ahead = undefined;
    this.consume(0);
  }

  consume(length: number): void {
    this.consumed += length;
    const over = this.stopCode >= 0 || this.resetCode >= 0;
    const empty = this.consumed === (over ? this.contiguous : this.highest);
    if (empty) this.pages.clear(this.consumed);
    else this.pages.release(this.consumed);
    const gone = empty ? this.highest : this.consumed;
    this.flow.consumed += gone - this.credited;
    this.credited = gone;
    this.account();
  }

  /** Moves the limit, as far as memory allows. */
  grant(now: number, rtt: number): void {
    const { window, flow, consumed, fixedWindow } = this;
    if (fixedWindow > 0) window.size = fixedWindow;
    window.tune(consumed, now, rtt, Math.min(fixedWindow || Infinity, flow.maxWindow));
    window.advance(
      consumed,
      flow.receiving.receiveShare(this.promised, consumed, window.perRound, flow.usualWindow),
    );
    this.account();
  }

  /** Drops what is unread, and all that follows. */
  stop(code: number): void {
    this.stopCode = code;
    this.ahead = undefined;
    this.consume(this.readable);
  }

  private account(): void {
    const before = this.promised;
    const open = this.wantsCredit && this.resetCode < 0;
    this.promised = (open ? this.window.limit : this.highest) - this.credited;
    this.flow.account(this.promised - before);
  }

  /** Bytes that touch others make no new gap, so the sender's repairs are always taken. */
  private hasRoomForGap(start: number, end: number): boolean {
    const { ahead } = this;
    const most = Math.max(MIN_GAPS, Math.min(this.window.size / BYTES_PER_GAP, MAX_GAPS));
    if (ahead === undefined || ahead.count < most) return true;
    const index = ahead.find(start - 1);
    return index < ahead.count && ahead.start(index) <= end;
  }

  private checkSize(end: number, final: boolean): void {
    const known = this.finalSize;
    if (known >= 0 ? end > known || (final && end !== known) : final && end < this.highest) {
      throw fault(TransportCode.FinalSize, "the peer changed the final size of a stream");
    }
    if (end > this.window.limit)
      throw fault(TransportCode.FlowControl, "the peer sent more than a stream's credit");
  }

  private noteSize(end: number, final: boolean): void {
    if (final) this.finalSize = end;
    if (final) this.account();
    if (end <= this.highest) return;
    this.flow.onReceived(end - this.highest);
    this.highest = end;
    if (this.stopCode >= 0) this.consume(0);
  }
}
