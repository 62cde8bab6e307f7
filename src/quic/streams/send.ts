// The sending part of a stream (RFC 9000 section 3.1). A FIN takes the position after the last byte.
import { WIDE_ZERO } from "../wide.js";
import type { Writer } from "../wire/codec.js";
import { Frame, type FrameLog, type FrameOwner, StreamBit } from "../wire/frames.js";
import type { Flow } from "./flow.js";
import { Outbox } from "./outbox.js";
import { Pages } from "./pages.js";

/** A stream takes this much from its application ahead of the wire: all that a socket pair holds, in one read. */
const UNSENT_TARGET = 512 * 1024;
/** And this much ahead of the peer's credit, so that a stalled stream holds little. */
const AHEAD_OF_CREDIT = 16 * 1024;
/** A type, a stream ID, an offset, a length and one byte. */
export const LEAST_STREAM_FRAME = 22;

export class SendPart {
  readonly outbox = new Outbox();
  readonly pages: Pages;
  written = WIDE_ZERO;
  limit = WIDE_ZERO;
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

  get unsent(): number {
    return this.written - this.sentBytes;
  }

  get unacknowledged(): number {
    return this.resetCode >= 0 ? 0 : this.written + (this.ended ? 1 : 0) - this.outbox.acked;
  }

  /** Room as far as this stream is concerned; the connection's memory may be less. */
  get room(): number {
    if (!this.isOpen) return 0;
    return Math.max(0, Math.min(UNSENT_TARGET - this.unsent, this.limit + AHEAD_OF_CREDIT - this.written));
  }

  /** Whether there is room enough to be worth waking a writer for. */
  get wantsMore(): boolean {
    return this.room > 0 && this.unsent <= UNSENT_TARGET / 4;
  }

  /** Whether there is a frame to write, if the connection has the credit. */
  get hasFrame(): boolean {
    if (this.resetCode >= 0) return false;
    const sent = this.outbox.sent;
    if (sent < this.written ? sent < this.limit : this.ended && sent === this.written) return true;
    return this.announcing || this.outbox.hasLost;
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
    outbox.onAcked(start, end);
    if (outbox.acked >= this.written) this.pages.clear(this.written);
    else this.pages.release(outbox.acked);
  }

  onLost(start: number, end: number): void {
    if (start < end) this.outbox.onLost(start, end);
    else this.announcing = this.outbox.sent === 0;
  }

  abandon(code: number): void {
    this.resetCode = code;
    this.pages.clear(this.written);
  }
}
