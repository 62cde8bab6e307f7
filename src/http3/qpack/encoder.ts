// The QPACK encoder (RFC 9204 section 2.1), in one pass over each section.
import { Http3Code } from "../errors.js";
import { TABLE_CAPACITY } from "../limits.js";
import type { Section } from "./decoder.js";
import { INTEGER_ROOM, Input, Instructions, Output } from "./primitives.js";
import { STATIC_NAMES } from "./static-table.js";
import { DynamicTable, type Entry, OVERHEAD, sizeOf } from "./table.js";

/** Values that seldom come twice, and would only push others out. */
const VOLATILE = new Set([
  ":path",
  "age",
  "content-length",
  "content-range",
  "etag",
  "if-modified-since",
  "if-none-match",
  "if-range",
  "last-modified",
  "location",
  "range",
]);
/** Whoever can add fields and see sizes could guess these from a table (RFC 9204 section 7.1.3). */
const SECRET = new Set(["authorization", "proxy-authorization", "set-cookie"]);
const GUESSABLE_COOKIE = 20;
/** While the peer leaves this many streams' sections unacknowledged, new ones do without the table. */
const MAX_UNACKNOWLEDGED = 1024;
/** The room before a section's lines for its prefix, and before that for the caller's frame header. */
const HEADROOM = 2 * INTEGER_ROOM + 16;

interface Stored extends Entry {
  readonly index: number;
  /** The sizes of all earlier entries, added up. */
  readonly offset: number;
  /** How many unacknowledged sections name this entry and no older one. The oldest go first, so that is enough. */
  pins: number;
}

/** A section that the peer has yet to acknowledge. */
interface Sent {
  readonly required: number;
  readonly oldest: Stored;
  next: Sent | undefined;
}

const lines = new Output();
const prefix = new Output();

export class Encoder {
  readonly table = new DynamicTable<Stored>((entry) => this.forget(entry));
  /** Instructions for our encoder stream. The caller takes them. */
  readonly output = new Output();
  /** The newest entry of each name and value. */
  private readonly stored = new Map<string, Map<string, Stored>>();
  private readonly sent = new Map<number, Sent>();
  /** Streams that may be blocked, with the highest count that they require. */
  private readonly atRisk = new Map<number, number>();
  private knownReceived = 0;
  private nextOffset = 0;
  private maxCapacity = 0;
  private maxBlocked = 0;
  private readonly instructions = new Instructions(new Input(Http3Code.DecoderStreamError), (from) =>
    this.execute(from),
  );

  // The section in hand.
  private base = 0;
  private required = 0;
  private oldest: Stored | undefined;
  /** It may name the entries below this index. */
  private usable = 0;
  private credit = 0;

  /** Takes the peer's settings. */
  allow(maxCapacity: number, maxBlocked: number): void {
    this.maxCapacity = maxCapacity;
    this.maxBlocked = maxBlocked;
  }

  /** Takes bytes of the peer's decoder stream. */
  receive(bytes: Buffer): void {
    this.instructions.receive(bytes);
  }

  /**
   * Adds no more than `credit` bytes to `output`; below zero, it does without the table. The section lies in `bytes`
   * from `start` to `end` until the next call on any encoder, with 16 free bytes before it.
   */
  encode(
    id: number,
    { fields, sensitive }: Section,
    credit: number,
  ): { bytes: Buffer; start: number; end: number } {
    this.begin(id, credit);
    for (let i = 0; i < fields.length; i += 2)
      this.writeLine(fields[i], fields[i + 1], sensitive?.has(fields[i]));
    const { required, base, oldest } = this;
    prefix.at = 0;
    if (oldest) {
      prefix.integer(0, 8, (required % (2 * Math.floor(this.maxCapacity / OVERHEAD))) + 1);
      if (base >= required) prefix.integer(0x00, 7, base - required);
      else prefix.integer(0x80, 7, required - base - 1);
      this.remember(id, { required, oldest, next: undefined });
    } else {
      prefix.integer(0, 8, 0).integer(0, 7, 0);
    }
    const start = HEADROOM - prefix.at;
    for (let i = 0; i < prefix.at; i++) lines.bytes[start + i] = prefix.bytes[i];
    return { bytes: lines.bytes, start, end: lines.at };
  }

  private begin(id: number, credit: number): void {
    const mayBlock = this.atRisk.size < this.maxBlocked || this.atRisk.has(id);
    const without = credit < 0 || this.sent.size >= MAX_UNACKNOWLEDGED;
    this.usable = without ? 0 : mayBlock ? Infinity : this.knownReceived;
    this.credit = without ? 0 : credit;
    this.base = this.table.inserted;
    this.required = 0;
    this.oldest = undefined;
    lines.at = HEADROOM;
    lines.reserve(0);
  }

  private writeLine(name: string, value: string, marked = false): void {
    const known = STATIC_NAMES.get(name);
    const whole = marked ? undefined : known?.values.get(value);
    if (whole !== undefined) {
      lines.integer(0xc0, 6, whole);
      return;
    }
    const never = marked || SECRET.has(name) || (name === "cookie" && value.length < GUESSABLE_COOKIE);
    const entry = never || VOLATILE.has(name) ? undefined : this.entryFor(name, value, known?.first);
    if (entry && entry.index < this.usable) {
      this.pin(entry);
      if (entry.index < this.base) lines.integer(0x80, 6, this.base - 1 - entry.index);
      else lines.integer(0x10, 4, entry.index - this.base);
      return;
    }
    if (known) lines.integer(never ? 0x70 : 0x50, 4, known.first);
    else lines.string(never ? 0x30 : 0x20, 3, name);
    lines.string(0, 7, value);
  }

  /** Finds or inserts an entry. One that is about to go is copied, since naming it would hold up insertions. */
  private entryFor(name: string, value: string, staticName: number | undefined): Stored | undefined {
    const { table, output } = this;
    const found = this.stored.get(name)?.get(value);
    if (found && this.nextOffset - found.offset <= 0.75 * table.capacity) return found;
    if (!this.makeRoom(sizeOf(name, value))) return undefined;
    if (found) output.integer(0x00, 5, table.inserted - 1 - found.index);
    else if (staticName !== undefined) output.integer(0xc0, 6, staticName).string(0, 7, value);
    else output.string(0x40, 5, name).string(0, 7, value);
    const entry = { name, value, index: table.inserted, offset: this.nextOffset, pins: 0 };
    this.nextOffset += sizeOf(name, value);
    table.insert(entry);
    this.stored.set(name, (this.stored.get(name) ?? new Map<string, Stored>()).set(value, entry));
    return entry;
  }

  /** Whether an entry may be inserted now (RFC 9204 sections 2.1.1 and 2.1.3). Its instructions are shorter than `size`. */
  private makeRoom(size: number): boolean {
    const { table } = this;
    const capacity = Math.min(this.maxCapacity, TABLE_CAPACITY);
    if (size > capacity / 2 || size > this.credit) return false;
    for (let index = table.dropped, free = capacity - table.size; free < size; index++) {
      const entry = table.at(index) as Stored;
      if (index >= this.knownReceived || entry.pins > 0) return false;
      free += sizeOf(entry.name, entry.value);
    }
    if (table.capacity === 0) {
      table.resize(capacity);
      this.output.integer(0x20, 5, capacity);
    }
    this.credit -= size;
    return true;
  }

  private pin(entry: Stored): void {
    this.required = Math.max(this.required, entry.index + 1);
    if (this.oldest && this.oldest.index <= entry.index) return;
    if (this.oldest) this.oldest.pins--;
    this.oldest = entry;
    entry.pins++;
  }

  private remember(id: number, section: Sent): void {
    let last = this.sent.get(id);
    while (last?.next) last = last.next;
    if (last) last.next = section;
    else this.sent.set(id, section);
    if (section.required > this.knownReceived)
      this.atRisk.set(id, Math.max(section.required, this.atRisk.get(id) ?? 0));
  }

  private forget(entry: Stored): void {
    const values = this.stored.get(entry.name);
    if (values?.get(entry.value) === entry) values.delete(entry.value);
    if (values?.size === 0) this.stored.delete(entry.name);
  }

  /** RFC 9204 section 4.4. */
  private execute(from: Input): void {
    const first = from.peek();
    if (first & 0x80) {
      const id = from.integer(7);
      const section = this.sent.get(id);
      if (!section) throw from.invalid(`stream ${id} has no field section to acknowledge`);
      section.oldest.pins--;
      if (section.next) this.sent.set(id, section.next);
      else this.sent.delete(id);
      this.learn(section.required);
    } else if (first & 0x40) {
      const id = from.integer(6);
      for (let section = this.sent.get(id); section; section = section.next) section.oldest.pins--;
      this.sent.delete(id);
      this.atRisk.delete(id);
    } else {
      const increment = from.integer(6);
      if (increment === 0 || this.knownReceived + increment > this.table.inserted)
        throw from.invalid("an Insert Count Increment is zero, or counts entries that were not sent");
      this.learn(this.knownReceived + increment);
    }
  }

  private learn(received: number): void {
    if (received <= this.knownReceived) return;
    this.knownReceived = received;
    for (const [id, required] of this.atRisk) if (required <= received) this.atRisk.delete(id);
  }
}
