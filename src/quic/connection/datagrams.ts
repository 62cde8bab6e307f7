// Unreliable datagrams on their way out (RFC 9221).
import { Queue } from "../streams/queue.js";
import { varintLength, type Writer } from "../wire/codec.js";
import { Frame } from "../wire/frames.js";
import { MAX_ID_LENGTH } from "../wire/header.js";

const MAX_QUEUED = 1024;
/** The longest header that may carry one, and the tag. */
const SHORT_OVERHEAD = 1 + MAX_ID_LENGTH + 4 + 16;
const LONG_OVERHEAD = SHORT_OVERHEAD + MAX_ID_LENGTH + 8;

export class Datagrams {
  /** The largest frame that the peer takes. */
  peerLimit = 0;
  /** How many the application has sent or been given. */
  count = 0;
  private readonly queue = new Queue<Uint8Array>();

  get pending(): boolean {
    return this.queue.length > 0;
  }

  maxSize(datagramSize: number, early: boolean): number {
    const frame = Math.min(this.peerLimit, datagramSize - (early ? LONG_OVERHEAD : SHORT_OVERHEAD));
    return Math.max(0, frame - 1 - varintLength(frame));
  }

  add(bytes: Uint8Array): boolean {
    if (this.queue.length >= MAX_QUEUED) return false;
    this.count++;
    this.queue.push(new Uint8Array(bytes));
    return true;
  }

  /** Drops those above `maxSize`, which has fallen since they were queued. */
  write(writer: Writer, maxSize: number): void {
    for (let bytes = this.queue.first; bytes; bytes = this.queue.first) {
      if (bytes.length <= maxSize && this.peerLimit > 0) {
        if (1 + varintLength(bytes.length) + bytes.length > writer.room) return;
        writer.uint8(Frame.DatagramWithLength).varint(bytes.length).append(bytes);
      }
      this.queue.shift();
    }
  }
}
