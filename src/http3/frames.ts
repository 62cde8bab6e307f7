// Frames and stream types (RFC 9114 sections 6.2 and 7), read from a QUIC stream as they arrive.
import type { Stream } from "../quic/api.js";
import { arena } from "../quic/arena.js";
import { Reader, Writer } from "../quic/wire/codec.js";
import { connectionError, Http3Code } from "./errors.js";
import { MAX_FIELD_SECTION } from "./limits.js";

export const enum FrameType {
  /** Between frames. */
  None = -1,
  Data = 0x00,
  Headers = 0x01,
  CancelPush = 0x03,
  Settings = 0x04,
  PushPromise = 0x05,
  GoAway = 0x07,
  MaxPushId = 0x0d,
  PriorityUpdate = 0xf0700,
  PushPriorityUpdate = 0xf0701,
}

export const enum StreamType {
  Control = 0x00,
  Push = 0x01,
  Encoder = 0x02,
  Decoder = 0x03,
}

/** The types above, and those of HTTP/2 that are reserved (RFC 9114 section 7.2.8). Any other is skipped. */
export function isKnownFrame(type: number): boolean {
  return (
    type <= 0x09 ||
    type === FrameType.MaxPushId ||
    type === FrameType.PriorityUpdate ||
    type === FrameType.PushPriorityUpdate
  );
}

export function unexpectedFrame(type: number): Error {
  return connectionError(
    Http3Code.FrameUnexpected,
    `a frame of type 0x${type.toString(16)} is not allowed here`,
  );
}

/** A control frame: varints, and then ASCII text. */
export function controlFrame(type: FrameType, numbers: readonly number[], text = ""): Uint8Array {
  const payload = new Writer(new Uint8Array(8 * numbers.length + text.length));
  for (const number of numbers) payload.varint(number);
  payload.append(Buffer.from(text, "latin1"));
  return new Writer(new Uint8Array(16 + payload.at))
    .varint(type)
    .varint(payload.at)
    .append(payload.written())
    .written();
}

export function hasVarint({ bytes, at, end }: Reader): boolean {
  return at < end && at + (1 << (bytes[at] >> 6)) <= end;
}

const spans = new Int32Array(4);
const ahead = new Reader(new Uint8Array(16));
const scratch = Buffer.allocUnsafeSlow(MAX_FIELD_SECTION);

/** Enough of the stream's next bytes for two varints. They are not consumed. */
export function lookAhead(stream: Stream): Reader {
  const count = stream.peek(spans, ahead.bytes.length);
  ahead.at = ahead.end = 0;
  for (let span = 0; span < count; span++) {
    for (let i = 0; i < spans[2 * span + 1]; i++) ahead.bytes[ahead.end++] = arena[spans[2 * span] + i];
  }
  return ahead;
}

/** Reads up to `length` bytes into a buffer that the next read of any stream overwrites. */
export function readBriefly(stream: Stream, length = scratch.length): Buffer {
  const bytes = scratch.subarray(0, Math.min(length, stream.readable));
  stream.read(bytes);
  return bytes;
}

export class FrameReader {
  type: number = FrameType.None;
  /** The bytes of the payload that are still to come. */
  left = 0;
  private part: Buffer | undefined;
  private filled = 0;

  constructor(private readonly stream: Stream) {}

  /** The memory that an unfinished payload takes. */
  get held(): number {
    return this.part?.length ?? 0;
  }

  /** Reads the next frame's type and length, if they are whole. */
  begin(): boolean {
    if (this.stream.readable < 2) return false;
    const reader = lookAhead(this.stream);
    if (!hasVarint(reader)) return false;
    const type = reader.varint();
    if (!hasVarint(reader)) return false;
    this.type = type;
    this.left = reader.varint();
    this.stream.consume(reader.at);
    return true;
  }

  /** The whole payload once it is there, as from `readBriefly`. The caller has checked its length. */
  whole(): Buffer | undefined {
    const { stream } = this;
    const piece = readBriefly(stream, this.left);
    if (this.passed(piece.length) && !this.part) return piece;
    // Leaving the bytes unread could use up the very credit that the rest needs.
    const needed = this.filled + piece.length;
    let { part } = this;
    if (!part || part.length < needed)
      part = Buffer.concat([part ?? piece], Math.min(2 * needed, needed + this.left));
    piece.copy(part, this.filled);
    const done = this.left === 0;
    this.part = done ? undefined : part;
    this.filled = done ? 0 : needed;
    return done ? part : undefined;
  }

  /** As much of the payload as is there, up to `most` bytes, for the caller to keep. */
  some(most: number): Buffer {
    const bytes = Buffer.allocUnsafe(Math.min(this.left, this.stream.readable, most));
    this.passed(this.stream.read(bytes));
    return bytes;
  }

  /** Returns whether the frame is over. */
  skip(): boolean {
    const length = Math.min(this.left, this.stream.readable);
    this.stream.consume(length);
    return this.passed(length);
  }

  private passed(length: number): boolean {
    this.left -= length;
    if (this.left === 0) this.type = FrameType.None;
    return this.left === 0;
  }
}
