// The dynamic table (RFC 9204 section 3.2).

export interface Entry {
  readonly name: string;
  readonly value: string;
}

/** What an entry weighs beyond its name and value. */
export const OVERHEAD = 32;

export function sizeOf(name: string, value: string): number {
  return name.length + value.length + OVERHEAD;
}

export class DynamicTable<Item extends Entry> {
  capacity = 0;
  size = 0;
  /** The absolute index of the oldest entry. */
  dropped = 0;
  private readonly entries: Item[] = [];

  constructor(private readonly onEvicted?: (entry: Item) => void) {}

  /** The Insert Count. */
  get inserted(): number {
    return this.dropped + this.entries.length;
  }

  at(absolute: number): Item | undefined {
    return absolute >= this.dropped && absolute < this.inserted
      ? this.entries[absolute - this.dropped]
      : undefined;
  }

  resize(capacity: number): void {
    this.capacity = capacity;
    this.evictDownTo(capacity);
  }

  /** The caller has checked that it is no larger than the capacity. */
  insert(entry: Item): void {
    const size = sizeOf(entry.name, entry.value);
    this.evictDownTo(this.capacity - size);
    this.entries.push(entry);
    this.size += size;
  }

  private evictDownTo(size: number): void {
    while (this.size > size) {
      const oldest = this.entries.shift() as Item;
      this.size -= sizeOf(oldest.name, oldest.value);
      this.dropped++;
      this.onEvicted?.(oldest);
    }
  }
}
