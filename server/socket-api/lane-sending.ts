// The program's sends in a lane, and the grants that let it make them unasked.
import { Flag } from "./abi.js";
import { MAX_PAYLOAD } from "./call.js";
import { ALIGN, type LaneMemory, OPEN, sizeOfRecord, Word } from "./lane-memory.js";
import type { Session } from "./session.js";

const enum GrantKind {
  None,
  Stream,
  New,
  Datagram,
}

const GRANTS = 32;
const WORDS_OF_GRANT = 4;
/** Beside the two kinds of new stream, and datagrams. */
const STREAM_GRANTS = GRANTS - 3;
const MOST_NEW_STREAMS = 256;
/** A holder of the lock that lets this many sends go by has been killed, or has jumped out of its call. */
const STUCK_AFTER = 64;

interface Grant {
  readonly kind: GrantKind;
  readonly subject: number;
  readonly count: number;
  readonly room: number;
}

const same = (a: Grant, b: Grant): boolean =>
  a.kind === b.kind && a.subject === b.subject && a.count === b.count;

export class LaneSending {
  /** The program has written something that no hook would. */
  isCorrupt = false;
  private head = 0;
  private grants: readonly Grant[] = [];
  private latest = -1;
  private isClosed = true;
  private lock = 0;
  private sendsUnderLock = 0;

  constructor(
    private readonly memory: LaneMemory,
    private readonly session: Session,
  ) {}

  /** Counts a send that came as a request. */
  isStuck(): boolean {
    const lock = Atomics.load(this.memory.words, Word.SendLock);
    this.sendsUnderLock = lock === this.lock && lock & 1 ? this.sendsUnderLock + 1 : 0;
    this.lock = lock;
    return this.sendsUnderLock >= STUCK_AFTER;
  }

  /** Carries out the sends so far. */
  collect(): void {
    if (this.isClosed) return;
    const tail = Atomics.load(this.memory.words, Word.SendTail);
    this.isClosed = !(tail & OPEN);
    this.takeUpTo(tail & ~OPEN);
  }

  /** The same, and no send can follow until `grant`. */
  close(): void {
    this.collect();
    if (this.isClosed) return;
    this.isClosed = true;
    this.takeUpTo(Atomics.and(this.memory.words, Word.SendTail, ~OPEN) & ~OPEN);
  }

  /** More room is granted in place. Any other change makes the sends that are under way start again. */
  grant(): void {
    let grants = this.due();
    const { latestId } = this.session.streams;
    const changed =
      grants.length !== this.grants.length || grants.some((grant, i) => !same(grant, this.grants[i]));
    if (!this.isClosed && (changed || latestId !== this.latest)) {
      const { head } = this;
      this.close();
      if (this.head !== head) grants = this.due();
    }
    const { words, sending } = this.memory;
    if (this.isClosed) this.head = (this.head + ALIGN) | 0;
    for (const [index, { kind, subject, count, room }] of grants.entries()) {
      const at = Word.Grants + index * WORDS_OF_GRANT;
      Atomics.store(words, at + 2, this.head + Math.min(room > 0 ? room + ALIGN : 0, sending.size));
      if (!this.isClosed) continue;
      this.memory.setLong(at, subject);
      words[at + 3] = kind | (count << 16);
    }
    if (!this.isClosed) return;
    if (grants.length < GRANTS) words[Word.Grants + grants.length * WORDS_OF_GRANT + 3] = GrantKind.None;
    this.grants = grants;
    this.latest = this.session.streams.latestId;
    this.memory.setLong(Word.Latest, this.latest);
    words[Word.Generation]++;
    Atomics.store(words, Word.SendTail, this.head | OPEN);
    this.isClosed = false;
  }

  private due(): Grant[] {
    const { streams, datagrams, isWritable, phase } = this.session;
    const grants: Grant[] = [];
    // The send that makes the socket writable again must do so before it returns.
    if (!isWritable || phase !== "established") return grants;
    for (const { id, room } of streams.writable(STREAM_GRANTS)) {
      grants.push({ kind: GrantKind.Stream, subject: id, count: 0, room });
    }
    for (const unidirectional of [false, true]) {
      const { id, count, room } = streams.openable(unidirectional);
      if (count > 0)
        grants.push({ kind: GrantKind.New, subject: id, count: Math.min(count, MOST_NEW_STREAMS), room });
    }
    const { largest } = datagrams;
    if (largest > 0) grants.push({ kind: GrantKind.Datagram, subject: largest, count: 0, room: Infinity });
    return grants;
  }

  private takeUpTo(tail: number): void {
    const { memory, session } = this;
    const { words, sending } = memory;
    this.isCorrupt ||= (tail - this.head) >>> 0 > sending.size;
    while (this.head !== tail && !this.isCorrupt) {
      const at = sending.wordAt(this.head);
      const length = words[at + 2] >>> 0;
      const flags = words[at + 3];
      this.isCorrupt = length > MAX_PAYLOAD || sizeOfRecord(length) > (tail - this.head) >>> 0;
      if (this.isCorrupt) return;
      const id = memory.longAt(at);
      this.isCorrupt = !session.sendGranted(id, flags, sending.read(this.head + ALIGN, length));
      // The program's count of what it has used up holds only for the grants as they were.
      if (flags & (Flag.StreamNew | Flag.StreamFin)) this.latest = Number.NaN;
      this.head = (this.head + sizeOfRecord(length)) | 0;
    }
  }
}
