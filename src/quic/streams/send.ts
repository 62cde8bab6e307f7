// The sending part of a stream (RFC 9000 section 3.1). A FIN takes the position after the last byte.
import { WIDE_ZERO } from "../wide.js";
import type { Writer } from "../wire/codec.js";
import { Frame, type FrameLog, type FrameOwner, StreamBit } from "../wire/frames.js";
import type { Flow } from "./flow.js";
import { Outbox } from "./outbox.js";
import { Pages } from "./pages.js";

/** A type, a stream ID, an offset, a length and one byte. */
export const LEAST_STREAM_FRAME = 22;

export class SendPart {
  readonly outbox = new Outbox();
  readonly pages: Pages;
  written = WIDE_ZERO;
  limit = WIDE_ZERO;
  /** The most that the application lets the stream take ahead of the wire. */
  maxUnsent = Infinity;
  ended = false;
  /** An empty frame is owed, to make the stream known. */
  announcing = false;
  /** The code of our RESET_STREAM, or -1. */
  resetCode = -1;
  resetAcked = false;
  /** The limit that STREAM_DATA_BLOCKED last named. */
  blockedAt = WIDE_ZERO - 1;

  constructor(
    private readonly flow: Flow,
    limit: number,
  ) {
    this.limit = limit;
    this.pages = new Pages(flow.sendPages);
  }

  get isOpen(): boolean {
    return !this.ended && this.resetCode < 0;
  }

  get isDone(): boolean {
    return this.resetAcked || this.outbox.acked > this.written;
  }

  /** How many bytes have been on the wire. */
  get sentBytes(): number {
    return Math.min(this.outbox.sent, this.written);
  }

  get acknowledged(): number {
    return Math.min(this.outbox.acked, this.written);
  }

  get unsent(): number {
    return this.written - this.sentBytes;
  }

  get unacknowledged(): number {
    return this.resetCode >= 0 ? 0 : this.written + (this.ended ? 1 : 0) - this.outbox.acked;
  }

  /** Room as far as this stream is concerned; the connection's memory may be less. */
  get room(): number {
    if (!this.isOpen) return 0;
    const { flow, written } = this;
    const ahead = Math.min(this.unsentTarget - this.unsent, this.limit + flow.aheadOfCredit - written);
    return Math.max(0, Math.min(ahead, flow.sending.sendShare - (written - this.outbox.acked)));
  }

  private get unsentTarget(): number {
    return Math.min(this.flow.unsentTarget, this.maxUnsent);
  }

  /** Whether there is room enough to be worth waking a writer for. */
  get wantsMore(): boolean {
    return this.unsent <= this.unsentTarget / 4 && this.room > 0;
  }

  /** Whether there is a frame to write, if the connection has the credit. */
  get hasFrame(): boolean {
    if (this.resetCode >= 0) return false;
    const sent = this.outbox.sent;
    if (sent < this.written ? sent < this.limit : this.ended && sent === this.written) return true;
    return this.announcing || this.outbox.hasLost;
  }

  /** Bytes have been put in the pages. */
  onWritten(length: number): void {
    this.written += length;
    this.pages.extend(this.written);
    this.flow.unacknowledged += length;
    this.flow.account();
  }

  /** Writes one STREAM frame. False if the connection's credit allows none. */
  writeFrame(id: number, writer: Writer, shift: number, log: FrameLog, owner: FrameOwner): boolean {
    const { outbox, flow, written } = this;
    const start = outbox.nextStart;
    const isNew = start === outbox.sent;
    const permitted = Math.min(written, this.limit, start + flow.sendLimit - flow.sent);
    let end = outbox.nextEnd(permitted === written && this.ended ? written + 1 : permitted);
    if (end <= start && !this.announcing) return false;

    const typeAt = writer.at++;
    let type = start > 0 ? Frame.Stream | StreamBit.Offset : Frame.Stream;
    writer.varint(id);
    if (start > 0) writer.varint(Math.min(start, written));
    let length = Math.max(0, Math.min(end, written) - start);
    if (length >= writer.room) {
      length = writer.room | 0;
    } else {
      length = Math.min(length, writer.room - (length < 0x4000 ? 2 : 4)) | 0;
      type |= StreamBit.Length;
      writer.varint(length);
    }
    if (end > written && start + length === written) type |= StreamBit.Fin;
    else end = start + length;
    writer.bytes[typeAt] = type;
    this.pages.load(start, writer.bytes, shift, writer.at, length);
    writer.at += length;

    if (isNew) flow.sent += length;
    outbox.onSent(start, end);
    this.announcing = false;
    log.record(owner, Frame.Stream, start, end);
    return true;
  }

  onAcked(start: number, end: number): void {
    if (this.resetCode >= 0) return;
    const outbox = this.outbox;
    const before = this.acknowledged;
    outbox.onAcked(start, end);
    this.flow.unacknowledged -= this.acknowledged - before;
    if (outbox.acked >= this.written) this.pages.clear(this.written);
    else this.pages.release(outbox.acked);
  }

  onLost(start: number, end: number): void {
    if (start < end) this.outbox.onLost(start, end);
    else this.announcing = this.outbox.sent === 0;
  }

  abandon(code: number): void {
    this.resetCode = code;
    this.flow.unacknowledged -= this.written - this.acknowledged;
    this.flow.account();
    this.pages.clear(this.written);
  }
}
