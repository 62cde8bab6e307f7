// Reading and writing QUIC's integers (RFC 9000 section 16), with cursors that are reused.
import { fault, TransportCode } from "../errors.js";

export const EMPTY: Uint8Array = new Uint8Array(0);
const WORD = 2 ** 32;

export function varintLength(value: number): number {
  if (value < 0x40) return 1;
  if (value < 0x4000) return 2;
  return value < 0x40000000 ? 4 : 8;
}

export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return Buffer.compare(a, b) === 0;
}

export function hex(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("hex");
}

export function uint32At(bytes: Uint8Array, at: number): number {
  return ((bytes[at] << 24) | (bytes[at + 1] << 16) | (bytes[at + 2] << 8) | bytes[at + 3]) >>> 0;
}

/** Reading past `end` throws a fault with `code`. */
export class Reader {
  constructor(
    public bytes: Uint8Array = EMPTY,
    public at = 0,
    public end = bytes.length,
    private readonly code = TransportCode.FrameEncoding,
  ) {}

  /** Steps over `length` bytes, and returns where they start. */
  skip(length: number): number {
    const start = this.at;
    if (length > this.end - start) throw fault(this.code, "a field runs past the end of its message");
    this.at = start + length;
    return start;
  }

  uint8(): number {
    return this.bytes[this.skip(1)];
  }

  uint16(): number {
    return (this.uint8() << 8) | this.uint8();
  }

  uint32(): number {
    return uint32At(this.bytes, this.skip(4));
  }

  /** A value that a double cannot hold is rounded up, so that it still exceeds every limit that it should. */
  varint(): number {
    const bytes = this.bytes;
    const at = this.at;
    const first = at < this.end ? bytes[at] : 0;
    this.skip(1 << (first >> 6));
    if (first < 0x40) return first;
    if (first < 0x80) return ((first & 0x3f) << 8) | bytes[at + 1];
    const high = ((first & 0x3f) << 24) | (bytes[at + 1] << 16) | (bytes[at + 2] << 8) | bytes[at + 3];
    if (first < 0xc0) return high;
    const low = uint32At(bytes, at + 4);
    const value = high * WORD + low;
    return value - high * WORD < low ? value * (1 + Number.EPSILON) : value;
  }

  /** A copy, which outlives the packet. */
  copy(length: number): Uint8Array {
    return new Uint8Array(this.bytes.subarray(this.skip(length), this.at));
  }
}

/** The caller checks `room` before it writes. */
export class Writer {
  constructor(
    public bytes: Uint8Array = EMPTY,
    public at = 0,
    public end = bytes.length,
  ) {}

  get room(): number {
    return this.end - this.at;
  }

  uint8(value: number): this {
    this.bytes[this.at++] = value;
    return this;
  }

  uint16(value: number): this {
    return this.uint8(value >> 8).uint8(value);
  }

  uint32(value: number): this {
    const { bytes, at } = this;
    bytes[at] = value >>> 24;
    bytes[at + 1] = value >>> 16;
    bytes[at + 2] = value >>> 8;
    bytes[at + 3] = value;
    this.at = at + 4;
    return this;
  }

  varint(value: number): this {
    if (value < 0x40) return this.uint8(value);
    if (value < 0x4000) return this.uint16(value | 0x4000);
    if (value < 0x40000000) return this.uint32(value | 0x80000000);
    if (value >= 2 ** 62) return this.uint32(-1).uint32(-1);
    return this.uint32(Math.floor(value / WORD) | 0xc0000000).uint32(value | 0);
  }

  append(bytes: Uint8Array): this {
    this.bytes.set(bytes, this.at);
    this.at += bytes.length;
    return this;
  }

  zeros(length: number): this {
    this.bytes.fill(0, this.at, this.at + length);
    this.at += length;
    return this;
  }

  written(): Uint8Array {
    return this.bytes.subarray(0, this.at);
  }
}
