// Big-endian integers and length-prefixed vectors (RFC 8446 section 3).
import { Alert } from "./alert.js";
import { TlsError } from "./handshake.js";

/** The size of an integer or of a vector's length, in bytes. */
export type Width = 1 | 2 | 3 | 4 | 6;

export const EMPTY: Uint8Array = new Uint8Array(0);

/** Reads within one structure. What it returns shares the memory that it reads. */
export class Reader {
  private at = 0;

  private constructor(
    private readonly data: Uint8Array,
    private readonly what: string,
  ) {}

  /** Runs `parse`, which must use every byte. `what` names the structure in errors. */
  static whole<T>(data: Uint8Array, what: string, parse: (reader: Reader) => T): T {
    const reader = new Reader(data, what);
    const value = parse(reader);
    if (!reader.done) reader.fail("has bytes left over");
    return value;
  }

  get done(): boolean {
    return this.at === this.data.length;
  }

  bytes(length: number): Uint8Array {
    if (length > this.data.length - this.at) this.fail("is cut short");
    this.at += length;
    return this.data.subarray(this.at - length, this.at);
  }

  rest(): Uint8Array {
    return this.bytes(this.data.length - this.at);
  }

  integer(width: Width): number {
    return this.bytes(width).reduce((value, byte) => value * 256 + byte, 0);
  }

  vector(width: Width, minimum = 0): Uint8Array {
    const length = this.integer(width);
    if (length < minimum) this.fail("has a field that is too short");
    return this.bytes(length);
  }

  /** A vector of items. `item` must read at least one byte. */
  list<T>(width: Width, minimumBytes: number, item: (reader: Reader) => T): T[] {
    const reader = new Reader(this.vector(width, minimumBytes), this.what);
    const items: T[] = [];
    while (!reader.done) items.push(item(reader));
    return items;
  }

  private fail(problem: string): never {
    throw new TlsError(Alert.DecodeError, `${this.what} ${problem}`);
  }
}

export function concat(...parts: readonly Uint8Array[]): Uint8Array {
  return Buffer.concat(parts);
}

export function integer(width: Width, value: number): Uint8Array {
  const bytes = Buffer.allocUnsafe(width);
  bytes.writeUIntBE(value, 0, width);
  return bytes;
}

export function vector(width: Width, ...parts: readonly Uint8Array[]): Uint8Array {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  return concat(integer(width, length), ...parts);
}

export function same(one: Uint8Array, other: Uint8Array): boolean {
  return Buffer.compare(one, other) === 0;
}

/** One character for each byte, so that any name survives the round trip. */
export function toText(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("latin1");
}

export function fromText(text: string): Uint8Array {
  return Buffer.from(text, "latin1");
}
