// The handshake's bytes at one level, in both directions (RFC 9000 section 19.6).
import { fault, TransportCode } from "../errors.js";
import { Ranges } from "../ranges.js";
import { Outbox } from "../streams/outbox.js";
import { EMPTY, varintLength, type Writer } from "../wire/codec.js";
import { Frame, type FrameLog, type FrameOwner, SMALL_FRAME } from "../wire/frames.js";

/** How far the peer may send ahead of what has arrived in order, and in how many pieces. */
const MAX_AHEAD = 64 * 1024;
const MAX_GAPS = 256;

export class CryptoStream implements FrameOwner {
  /** How many bytes have arrived in order. */
  delivered = 0;
  private readonly ahead = new Ranges();
  /** Bytes from `delivered` on, while there is a gap. */
  private early = EMPTY;
  private readonly outbox = new Outbox();
  /** Our bytes from `base` on. */
  private outgoing = EMPTY;
  private base = 0;

  get hasData(): boolean {
    return this.outbox.hasLost || this.outbox.sent < this.base + this.outgoing.length;
  }

  get hasGap(): boolean {
    return this.ahead.count > 0;
  }

  append(bytes: Uint8Array): void {
    this.outgoing = Buffer.concat([this.outgoing, bytes]);
  }

  write(writer: Writer, log: FrameLog): void {
    const outbox = this.outbox;
    while (this.hasData && writer.room >= SMALL_FRAME) {
      const start = outbox.nextStart;
      const room = writer.room - 1 - varintLength(start) - varintLength(writer.room);
      const end = Math.min(outbox.nextEnd(this.base + this.outgoing.length), start + room);
      writer
        .uint8(Frame.Crypto)
        .varint(start)
        .varint(end - start);
      writer.append(this.outgoing.subarray(start - this.base, end - this.base));
      outbox.onSent(start, end);
      log.record(this, Frame.Crypto, start, end);
    }
  }

  settle(_type: Frame, start: number, end: number, acked: boolean): void {
    if (acked) this.outbox.onAcked(start, end);
    else this.outbox.onLost(start, end);
    if (this.outbox.acked < this.base + this.outgoing.length) return;
    this.base = this.outbox.acked;
    this.outgoing = EMPTY;
  }

  /** Returns a copy of the bytes that are now in order. */
  receive(offset: number, bytes: Uint8Array): Uint8Array {
    const from = this.delivered;
    const end = offset + bytes.length;
    if (end <= from) return EMPTY;
    if (end - from > MAX_AHEAD || this.ahead.count > MAX_GAPS) {
      throw fault(TransportCode.CryptoBufferExceeded, "the peer sent too much of the handshake out of order");
    }
    if (end - from > this.early.length) {
      const grown = new Uint8Array(Math.min(Math.max(end - from, 2 * this.early.length), MAX_AHEAD));
      grown.set(this.early);
      this.early = grown;
    }
    this.early.set(bytes.subarray(Math.max(0, from - offset)), Math.max(0, offset - from));
    this.ahead.add(Math.max(offset, from), end);
    this.delivered = this.ahead.absorb(from);
    const ready = this.early.slice(0, this.delivered - from);
    this.early = this.hasGap ? this.early.subarray(ready.length) : EMPTY;
    return ready;
  }
}
