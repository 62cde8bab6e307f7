// A lane's copy of the front of the inbox. What it shows stays in the inbox until the program has read it, so
// credit, counts and the order of events are as they would be without a lane.
import type { Stream } from "../../src/core.js";
import { arena } from "../../src/stack.js";
import { Flag } from "./abi.js";
import { MAX_PAYLOAD } from "./call.js";
import { type Inbox, Message } from "./inbox.js";
import { ALIGN, type LaneMemory, OPEN, sizeOfRecord, Word } from "./lane-memory.js";

const BELLS = 0x7f;
const ASK = 0x80;
/** Only a request lets us take bytes back from the descriptor, so after this many the program must make one. */
const MOST_BELLS = 100;
const MOST_OFFERS = 256;
const HEAD = Word.ReceiveHead / 2;

const spans = new Int32Array(256);

/** One record in the ring. */
interface Offer {
  readonly item: Message | Stream;
  readonly size: number;
  readonly fin: boolean;
  readonly length: number;
  taken: number;
}

export class LaneReceiving {
  private readonly offers: Offer[] = [];
  /** How much of each item is in the ring and not yet taken. A stream's end counts as one byte. */
  private readonly offered = new Map<Message | Stream, number>();
  private head = 0;
  private tail = 0;
  private isClosed = true;
  private wasRead = false;

  constructor(
    private readonly memory: LaneMemory,
    private readonly inbox: Inbox,
  ) {}

  /** Takes from the inbox what the program has read. */
  settle(): void {
    if (!this.isClosed && this.offers.length > 0) this.takeUpTo(Atomics.load(this.memory.longs, HEAD));
  }

  /** The same, and the rest is withdrawn. */
  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.takeUpTo(Atomics.exchange(this.memory.longs, HEAD, 0n));
    this.offers.length = 0;
    this.offered.clear();
    this.head = this.tail = (this.tail + ALIGN) | 0;
  }

  /** The descriptor has, or may have, no byte to read any more. Returns whether it was taken to have one. */
  forgetBells(): boolean {
    return (Atomics.and(this.memory.words, Word.ReceiveTail, ~BELLS) & BELLS) > 0;
  }

  /** Fills the ring. Returns whether to send the descriptor a byte, which has been counted. */
  offer(): boolean {
    const { words, longs } = this.memory;
    if ((Atomics.load(words, Word.ReceiveTail) & BELLS) >= MOST_BELLS) {
      this.close();
      const wasRead = this.wasRead;
      this.wasRead = false;
      return wasRead;
    }
    const hasMore = !this.fill();
    const ask = hasMore || this.inbox.discarding ? ASK : 0;
    // After a read that leaves something, edge-triggered epoll must wake again.
    const renews = this.wasRead;
    let rings: boolean;
    for (let tries = 0; ; tries++) {
      const seen = Atomics.load(words, Word.ReceiveTail);
      const head = this.isClosed ? this.head : Atomics.load(words, Word.ReceiveHead) & ~OPEN;
      rings = (hasMore || head !== this.tail) && (renews || (seen & BELLS) === 0);
      const next = (this.tail << 4) | ask | ((seen & BELLS) + Number(rings));
      // A hook changes the word once at most, so a program that goes on doing so harms only itself.
      if (Atomics.compareExchange(words, Word.ReceiveTail, seen, next) === seen || tries === MOST_BELLS)
        break;
    }
    if (this.isClosed) Atomics.store(longs, HEAD, BigInt((this.head | OPEN) >>> 0));
    this.isClosed = this.wasRead = false;
    return rings;
  }

  /** Streams take turns. Returns whether everything is in the ring. */
  private fill(): boolean {
    for (let again = true; again; ) {
      again = false;
      for (const item of this.inbox.inOrder()) {
        const before = this.offered.get(item) ?? 0;
        const isMessage = item instanceof Message;
        if (isMessage && item.level !== undefined) return false;
        const left = (isMessage ? item.unread.length : item.readable) - before;
        if (isMessage ? this.offered.has(item) : left + Number(item.complete) <= 0) continue;
        const room = this.memory.ringSize - ((this.tail - this.head) | 0) - ALIGN;
        if (room < (isMessage ? left : Math.min(left, 1)) || this.offers.length >= MOST_OFFERS) return false;
        const length = isMessage ? left : Math.min(left, room, MAX_PAYLOAD);
        this.add(item, before, length, !isMessage && item.complete && length === left);
        again ||= length < left;
      }
    }
    return true;
  }

  private add(item: Message | Stream, skip: number, length: number, fin: boolean): void {
    const { memory, tail } = this;
    const at = memory.receiving.wordAt(tail);
    const isMessage = item instanceof Message;
    memory.setLong(at, isMessage ? 0 : item.id);
    memory.words[at + 2] = length;
    memory.words[at + 3] = isMessage ? item.flags : fin ? Flag.StreamFin : 0;
    if (isMessage) memory.receiving.write(tail + ALIGN, item.unread);
    else this.copy(item, skip, length);
    const size = sizeOfRecord(length);
    this.offers.push({ item, size, fin, length, taken: 0 });
    this.offered.set(item, skip + length + Number(fin));
    this.tail = (tail + size) | 0;
  }

  private copy(stream: Stream, skip: number, length: number): void {
    for (let i = 0, count = stream.peek(spans, skip + length), done = -skip; i < count; i++) {
      const start = spans[2 * i] + Math.max(0, -done);
      const end = spans[2 * i] + spans[2 * i + 1];
      if (start < end)
        this.memory.receiving.write(this.tail + ALIGN + Math.max(0, done), arena.subarray(start, end));
      done += spans[2 * i + 1];
    }
  }

  private takeUpTo(head: bigint): void {
    const position = Number(BigInt.asIntN(32, head)) & ~OPEN;
    let count = 0;
    for (const offer of this.offers) {
      const isWhole = this.head !== position;
      const length = (isWhole ? offer.length : Math.min(Number(head >> 32n), offer.length - 1)) - offer.taken;
      if (!isWhole && length <= 0) break;
      const fin = isWhole && offer.fin;
      const left = (this.offered.get(offer.item) ?? 0) - length - Number(fin);
      if (left > 0) this.offered.set(offer.item, left);
      else this.offered.delete(offer.item);
      offer.taken += length;
      this.inbox.take(offer.item, length, fin);
      this.wasRead = true;
      if (!isWhole) break;
      this.head = (this.head + offer.size) | 0;
      count++;
    }
    this.offers.splice(0, count);
  }
}
