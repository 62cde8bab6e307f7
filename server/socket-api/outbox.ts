// Bytes that a send has taken and its stream has not: before the handshake, under MSG_MORE, or beyond the room that
// a lane was granted.
import type { Stream } from "../../src/core.js";

/** What a program may write before there is a connection to take it. */
const MAX_EARLY_BYTES = 256 * 1024;
/** MSG_MORE holds bytes back until they would fill a packet. */
export const MOST_HELD = 1200;

export interface Writer {
  readonly stream: Stream | undefined;
  readonly waiting: Uint8Array[];
  /** The program has sent the stream's end. */
  readonly hasEnded: boolean;
}

export class Outbox<Entry extends Writer> {
  bytes = 0;
  /** Opened by the program and not yet by the connection, in order; or with bytes here. */
  readonly behind = new Set<Entry>();
  /** Those of `behind` that wait for a send without MSG_MORE. */
  private readonly held = new Set<Entry>();
  private heldBytes = 0;

  get earlyRoom(): number {
    return Math.max(0, MAX_EARLY_BYTES - this.bytes);
  }

  /** Whether any stream waits for the connection, and not only for the program. */
  get isStalled(): boolean {
    return this.behind.size > this.held.size;
  }

  stalls(entry: Entry): boolean {
    return this.behind.has(entry) && !this.held.has(entry);
  }

  mayHold(entry: Entry, length: number): boolean {
    return this.heldBytes + length < MOST_HELD && !this.stalls(entry);
  }

  /** Takes all of the bytes, and the stream's end if it `hasEnded`. */
  put(entry: Entry, bytes: Uint8Array, holds: boolean): void {
    const stream = holds || this.behind.has(entry) ? undefined : entry.stream;
    const written = stream?.write(bytes) ?? 0;
    if (holds) {
      this.held.add(entry);
      this.heldBytes += bytes.length;
    }
    if (holds || written < bytes.length) this.behind.add(entry);
    if (written < bytes.length) {
      entry.waiting.push(Uint8Array.from(bytes.subarray(written)));
      this.bytes += bytes.length - written;
    } else if (entry.hasEnded) {
      stream?.end();
    }
  }

  flush(entry: Entry): void {
    const { stream, waiting } = entry;
    if (!stream || !this.stalls(entry)) return;
    while (waiting.length > 0) {
      const taken = stream.write(waiting[0]);
      this.bytes -= taken;
      waiting[0] = waiting[0].subarray(taken);
      if (waiting[0].length > 0) return;
      waiting.shift();
    }
    if (entry.hasEnded) stream.end();
    this.behind.delete(entry);
  }

  /** Lets go of what MSG_MORE held back. */
  release(): void {
    if (this.held.size === 0) return;
    const held = [...this.held];
    this.held.clear();
    this.heldBytes = 0;
    for (const entry of held) this.flush(entry);
  }

  drop(entry: Entry): void {
    for (const bytes of entry.waiting.splice(0)) this.bytes -= bytes.length;
    this.behind.delete(entry);
    if (this.held.delete(entry) && this.held.size === 0) this.heldBytes = 0;
  }
}
