// The QPACK decoder (RFC 9204 section 2.2).
import { Http3Code } from "../errors.js";
import { MAX_BLOCKED_STREAMS, MAX_FIELD_SECTION, TABLE_CAPACITY } from "../limits.js";
import { Input, Instructions, Output } from "./primitives.js";
import { STATIC_TABLE } from "./static-table.js";
import { DynamicTable, type Entry, OVERHEAD, sizeOf } from "./table.js";

export interface Section {
  /** Names and values in turn. Each character stands for one byte. */
  readonly fields: readonly string[];
  /** The names of fields that no table may hold, on this hop or a later one. */
  readonly sensitive?: ReadonlySet<string> | undefined;
}

const input = new Input(Http3Code.DecompressionFailed);

function staticEntry(from: Input, index: number): Entry {
  if (index >= STATIC_TABLE.length) throw from.invalid(`the static table has no entry ${index}`);
  return STATIC_TABLE[index];
}

export class Decoder {
  readonly table = new DynamicTable<Entry>();
  /** Instructions for our decoder stream. The caller takes them. */
  readonly output = new Output();
  /** The Required Insert Count of each blocked stream. */
  private readonly blocked = new Map<number, number>();
  /** How many insertions the encoder has been told of. */
  private acknowledged = 0;
  private readonly instructions: Instructions;

  constructor(
    private readonly maxCapacity = TABLE_CAPACITY,
    private readonly maxBlocked = MAX_BLOCKED_STREAMS,
  ) {
    // Huffman coding can make a string nearly four times as long.
    const stream = new Input(Http3Code.EncoderStreamError, 4 * maxCapacity);
    this.instructions = new Instructions(stream, (from) => this.execute(from));
  }

  /** Takes bytes of the peer's encoder stream. Returns the streams whose sections can now be decoded. */
  receive(bytes: Buffer): number[] {
    this.instructions.receive(bytes);
    const freed: number[] = [];
    for (const [id, required] of this.blocked) if (required <= this.table.inserted) freed.push(id);
    return freed;
  }

  /** Tells the encoder of the insertions that no acknowledged section implies. */
  acknowledgeInsertions(): void {
    const { inserted } = this.table;
    if (inserted > this.acknowledged) this.output.integer(0x00, 6, inserted - this.acknowledged);
    this.acknowledged = inserted;
  }

  /** A stream whose section is "too large" must be cancelled. One that is "blocked" gives the same bytes later. */
  decode(id: number, bytes: Buffer, length = bytes.length): Section | "blocked" | "too large" {
    input.open(bytes, length);
    const encoded = input.integer(8);
    const required = this.blocked.get(id) ?? this.requiredInsertCount(encoded);
    const negative = input.peek() & 0x80;
    const delta = input.integer(7);
    const base = negative ? required - delta - 1 : required + delta;
    if (base < 0) throw input.invalid("a field section's base is negative");
    if (required > this.table.inserted) {
      if (this.blocked.set(id, required).size > this.maxBlocked)
        throw input.invalid(`more than ${this.maxBlocked} streams wait for table entries`);
      return "blocked";
    }
    if (this.blocked.size > 0) this.blocked.delete(id);
    const section = this.readLines(required, base);
    if (required === 0 || section === "too large") return section;
    this.output.integer(0x80, 7, id);
    this.acknowledged = Math.max(this.acknowledged, required);
    return section;
  }

  /** The stream's remaining sections will not be decoded. */
  cancel(id: number): void {
    this.blocked.delete(id);
    this.output.integer(0x40, 6, id);
  }

  /** RFC 9204 section 4.5.1.1: the count is sent modulo twice the most entries that the table can hold. */
  private requiredInsertCount(encoded: number): number {
    if (encoded === 0) return 0;
    const entries = Math.floor(this.maxCapacity / OVERHEAD);
    const period = 2 * entries;
    const highest = this.table.inserted + entries;
    const required = highest - ((highest + period - (encoded - 1)) % period);
    if (encoded > period || required <= 0) throw input.invalid("a Required Insert Count is impossible");
    return required;
  }

  /** RFC 9204 sections 4.5.2 to 4.5.6. */
  private readLines(required: number, base: number): Section | "too large" {
    const fields: string[] = [];
    let sensitive: Set<string> | undefined;
    for (let size = 0; input.at < input.end; ) {
      const first = input.peek();
      let entry: Entry | undefined;
      let name: string;
      let never = 0;
      if (first & 0x80) {
        const index = input.integer(6);
        entry = first & 0x40 ? staticEntry(input, index) : this.referenced(base - 1 - index, required);
        name = entry.name;
      } else if (first & 0x40) {
        const index = input.integer(4);
        name = (first & 0x10 ? staticEntry(input, index) : this.referenced(base - 1 - index, required)).name;
        never = first & 0x20;
      } else if (first & 0x20) {
        name = input.string(3);
        never = first & 0x10;
      } else if (first & 0x10) {
        entry = this.referenced(base + input.integer(4), required);
        name = entry.name;
      } else {
        name = this.referenced(base + input.integer(3), required).name;
        never = first & 0x08;
      }
      const value = entry ? entry.value : input.string(7);
      size += sizeOf(name, value);
      if (size > MAX_FIELD_SECTION) return "too large";
      if (never) sensitive = (sensitive ?? new Set<string>()).add(name);
      fields.push(name, value);
    }
    return { fields, sensitive };
  }

  private referenced(absolute: number, required: number): Entry {
    const entry = absolute < required ? this.table.at(absolute) : undefined;
    if (!entry)
      throw input.invalid("a field names a table entry that is gone, or that its section did not require");
    return entry;
  }

  /** RFC 9204 section 4.3. */
  private execute(from: Input): void {
    const first = from.peek();
    if (first & 0x80) {
      const index = from.integer(6);
      const { name } = first & 0x40 ? staticEntry(from, index) : this.recent(from, index);
      this.insert(from, { name, value: from.string(7) });
    } else if (first & 0x40) {
      // The name is decoded only once the value is whole too.
      const start = from.at;
      from.skipString(5);
      from.skipString(7);
      from.at = start;
      this.insert(from, { name: from.string(5), value: from.string(7) });
    } else if (first & 0x20) {
      const capacity = from.integer(5);
      if (capacity > this.maxCapacity)
        throw from.invalid(`the table may hold no more than ${this.maxCapacity} bytes`);
      this.table.resize(capacity);
    } else {
      this.insert(from, this.recent(from, from.integer(5)));
    }
  }

  private recent(from: Input, relative: number): Entry {
    const entry = this.table.at(this.table.inserted - 1 - relative);
    if (!entry) throw from.invalid("an instruction names an entry that is not in the table");
    return entry;
  }

  private insert(from: Input, entry: Entry): void {
    if (sizeOf(entry.name, entry.value) > this.table.capacity)
      throw from.invalid("an entry is larger than the table");
    this.table.insert(entry);
  }
}
