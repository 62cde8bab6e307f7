// The memory of a lane, as preload/quic-lane.h lays it out. The program can write all of it at any time.
import { refuse } from "./call.js";
import { addon } from "./native.js";

/** Indexes of 32-bit words. */
export const enum Word {
  RingSize = 0,
  Turn = 1,
  SendTail = 16,
  SendLock = 17,
  ReceiveHead = 32,
  ReceiveTail = 48,
  Generation = 64,
  Latest = 66,
  Grants = 80,
}

export const OPEN = 1;
/** The length of a record's head, and what its bytes are padded to. */
export const ALIGN = 16;
const HEADER = 1024;
const HIGH = 2 ** 32;

export const sizeOfRecord = (length: number): number => ALIGN + Math.ceil(length / ALIGN) * ALIGN;
export const sizeOfLane = (ringSize: number): number => HEADER + 2 * ringSize;

/** Positions count bytes from the lane's start of life, and wrap at 32 bits. */
export class Ring {
  constructor(
    private readonly memory: LaneMemory,
    private readonly start: number,
    readonly size: number,
  ) {}

  /** The index of the first word of the record at `position`: two for its stream, its length, its flags. */
  wordAt(position: number): number {
    return (this.start + (position & (this.size - ALIGN))) >> 2;
  }

  write(position: number, bytes: Uint8Array): void {
    const offset = position & (this.size - 1);
    const first = this.size - offset;
    this.memory.bytes.set(bytes.length > first ? bytes.subarray(0, first) : bytes, this.start + offset);
    if (bytes.length > first) this.memory.bytes.set(bytes.subarray(first), this.start);
  }

  /** The bytes where they lie, unless they wrap. */
  read(position: number, length: number): Uint8Array {
    const { bytes } = this.memory;
    const from = this.start + (position & (this.size - 1));
    const over = from + length - this.start - this.size;
    if (over <= 0) return bytes.subarray(from, from + length);
    return Buffer.concat([
      bytes.subarray(from, from + length - over),
      bytes.subarray(this.start, this.start + over),
    ]);
  }
}

/** Address space whose lane has gone, by the size of its rings. */
const unused = new Map<number, ArrayBuffer[]>();

export class LaneMemory {
  readonly fd: number;
  readonly bytes: Uint8Array;
  readonly words: Int32Array;
  readonly longs: BigUint64Array;
  readonly sending: Ring;
  readonly receiving: Ring;
  private readonly buffer: ArrayBuffer;

  constructor(readonly ringSize: number) {
    const buffer = unused.get(ringSize)?.pop() ?? addon.sharedReserve(sizeOfLane(ringSize));
    this.buffer = typeof buffer === "number" ? refuse(-buffer) : buffer;
    this.bytes = new Uint8Array(this.buffer);
    this.words = new Int32Array(this.buffer);
    this.longs = new BigUint64Array(this.buffer);
    this.sending = new Ring(this, HEADER, ringSize);
    this.receiving = new Ring(this, HEADER + ringSize, ringSize);
    this.fd = addon.sharedOpen(this.bytes);
    if (this.fd < 0) {
      this.giveBack();
      refuse(-this.fd);
    }
    this.words[Word.RingSize] = ringSize;
    this.words[Word.Turn] = 1;
  }

  longAt(word: number): number {
    return this.words[word + 1] * HIGH + (this.words[word] >>> 0);
  }

  setLong(word: number, value: number): void {
    this.words[word] = value;
    this.words[word + 1] = Math.floor(value / HIGH);
  }

  close(): void {
    if (addon.sharedClose(this.bytes, this.fd) === 0) this.giveBack();
  }

  private giveBack(): void {
    const list = unused.get(this.ringSize) ?? [];
    list.push(this.buffer);
    unused.set(this.ringSize, list);
  }
}
