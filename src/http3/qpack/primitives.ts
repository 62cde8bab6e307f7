// Prefixed integers and string literals (RFC 9204 section 4.1). Each character of a string stands for one byte.
import { connectionError, Http3Code, Http3Error } from "../errors.js";
import { MAX_FIELD_SECTION } from "../limits.js";
import { huffmanDecode, huffmanEncode, huffmanLength } from "./huffman.js";

const NOTHING = Buffer.alloc(0);
const decoded = Buffer.allocUnsafeSlow(2 * MAX_FIELD_SECTION);
/** Thrown when the bytes end within an instruction. On a stream of instructions that is no error. */
const UNFINISHED = connectionError(Http3Code.DecompressionFailed, "a field section ends within a field");

export class Input {
  bytes: Buffer = NOTHING;
  at = 0;
  end = 0;
  /** After UNFINISHED: nothing can be gained until the bytes reach this far. */
  wanted = 0;

  /** A string of more than `longest` bytes on the wire is an error, with `code` as are all others. */
  constructor(
    private readonly code: Http3Code,
    private readonly longest = MAX_FIELD_SECTION,
  ) {}

  open(bytes: Buffer, end: number): this {
    this.bytes = bytes;
    this.at = 0;
    this.end = end;
    return this;
  }

  /** The byte whose high bits say what follows. */
  peek(): number {
    this.need(1);
    return this.bytes[this.at];
  }

  /** Above 2^53 it is rounded, and still exceeds every limit. */
  integer(prefix: number): number {
    const mask = (1 << prefix) - 1;
    let value = this.peek() & mask;
    this.at++;
    if (value < mask) return value;
    for (let weight = 1; weight < 2 ** 63; weight *= 128) {
      const byte = this.peek();
      this.at++;
      value += (byte & 0x7f) * weight;
      if (byte < 0x80) return value;
    }
    throw this.tooLarge("an integer has more than 63 bits");
  }

  /** `prefix` is the number of bits for the length, which the Huffman flag precedes. */
  string(prefix: number): string {
    const huffman = this.peek() & (1 << prefix);
    const start = this.skipString(prefix);
    if (!huffman) return this.bytes.toString("latin1", start, this.at);
    const length = huffmanDecode(this.bytes, start, this.at, decoded);
    if (length < 0) throw this.invalid("a string's Huffman code is invalid");
    return decoded.toString("latin1", 0, length);
  }

  /** Returns where its bytes start. */
  skipString(prefix: number): number {
    const length = this.integer(prefix);
    if (length > this.longest) throw this.tooLarge(`a string is longer than ${this.longest} bytes`);
    this.need(length);
    this.at += length;
    return this.at - length;
  }

  invalid(message: string): Http3Error {
    return connectionError(this.code, message);
  }

  /** RFC 9204 section 7.4. */
  private tooLarge(message: string): Http3Error {
    return new Http3Error(
      this.code === Http3Code.DecompressionFailed ? "stream" : "connection",
      this.code,
      message,
    );
  }

  private need(length: number): void {
    if (length <= this.end - this.at) return;
    this.wanted = this.at + length;
    throw UNFINISHED;
  }
}

/** Cuts the bytes of an encoder or decoder stream into instructions. */
export class Instructions {
  private rest: Buffer = NOTHING;
  private length = 0;
  private wanted = 0;

  /** `execute` reads one instruction, and must change nothing before it has read all of it. */
  constructor(
    private readonly input: Input,
    private readonly execute: (input: Input) => void,
  ) {}

  receive(bytes: Buffer): void {
    const { input } = this;
    if (this.length === 0) input.open(bytes, bytes.length);
    else if (this.keep(bytes) < this.wanted) return;
    else input.open(this.rest, this.length);
    this.rest = NOTHING;
    this.length = 0;
    let start = 0;
    try {
      for (; start < input.end; start = input.at) this.execute(input);
    } catch (error) {
      if (error !== UNFINISHED) throw error;
      this.wanted = input.wanted - start;
      this.keep(input.bytes.subarray(start, input.end));
    }
    input.open(NOTHING, 0);
  }

  /** The room doubles, so an instruction that comes byte by byte costs no more than its length. */
  private keep(bytes: Buffer): number {
    const needed = this.length + bytes.length;
    if (needed > this.rest.length) this.rest = Buffer.concat([this.rest], 2 * needed);
    this.length += bytes.copy(this.rest, this.length);
    return needed;
  }
}

/** The most bytes that an integer takes. */
export const INTEGER_ROOM = 10;

/** A buffer that grows as it is written. */
export class Output {
  bytes: Buffer = NOTHING;
  at = 0;

  /** `pattern` is the first byte's bits above the prefix. */
  integer(pattern: number, prefix: number, value: number): this {
    this.reserve(INTEGER_ROOM);
    const { bytes } = this;
    const mask = (1 << prefix) - 1;
    bytes[this.at++] = pattern | Math.min(value, mask);
    if (value < mask) return this;
    let rest = value - mask;
    for (; rest >= 0x80; rest = Math.floor(rest / 0x80)) bytes[this.at++] = 0x80 | (rest % 0x80);
    bytes[this.at++] = rest;
    return this;
  }

  string(pattern: number, prefix: number, text: string): this {
    const length = huffmanLength(text);
    this.reserve(INTEGER_ROOM + text.length);
    if (length < text.length) {
      this.integer(pattern | (1 << prefix), prefix, length);
      this.at = huffmanEncode(text, this.bytes, this.at);
    } else {
      this.integer(pattern, prefix, text.length);
      for (let i = 0; i < text.length; i++) this.bytes[this.at++] = text.charCodeAt(i);
    }
    return this;
  }

  /** What was written. It is overwritten by what is written next. */
  take(): Buffer {
    const written = this.bytes.subarray(0, this.at);
    this.at = 0;
    return written;
  }

  reserve(length: number): void {
    if (this.at + length > this.bytes.length)
      this.bytes = Buffer.concat([this.bytes], 2 * (this.at + length));
  }
}
