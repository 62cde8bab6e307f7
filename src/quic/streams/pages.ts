import { arena, freePages, PAGE, PAGE_BITS, returnPage, takePage, upcomingPage } from "../arena.js";
import { WIDE_ZERO } from "../wide.js";

/** Counts the pages that a connection holds for one direction. */
export interface PageCount {
  pages: number;
}

const HOLE = 0;

/** Extends the last span if the bytes follow it. Returns the new count, or -1 if `spans` is full. */
function addSpan(spans: Int32Array, count: number, offset: number, length: number): number {
  if (count > 0 && spans[2 * count - 2] + spans[2 * count - 1] === offset) {
    spans[2 * count - 1] += length;
    return count;
  }
  if (2 * count + 2 > spans.length) return -1;
  spans[2 * count] = offset;
  spans[2 * count + 1] = length;
  return count + 1;
}

/**
 * A window of one stream's bytes, in pages of the arena. It holds no page while it is empty. Where a method
 * takes `bytes` and `shift`, `shift` is their `arenaOffset`.
 */
export class Pages {
  private table: number[] = [];
  /** The first entry of `table` still in use, and the stream offset at which its page starts. */
  private head = 0;
  private base = WIDE_ZERO;

  constructor(private readonly count: PageCount) {}

  /** Copies bytes in. The caller has checked that the arena has the pages. */
  store(offset: number, bytes: Uint8Array, shift: number, start: number, length: number): void {
    const relative = (offset - this.base) | 0;
    for (let done = 0; done < length; ) {
      const within = (relative + done) & (PAGE - 1);
      const part = Math.min(length - done, PAGE - within);
      const to = this.claim(this.head + ((relative + done) >> PAGE_BITS)) + within;
      const from = start + done;
      if (shift >= 0) arena.copyWithin(to, shift + from, shift + from + part);
      else arena.set(bytes.subarray(from, from + part), to);
      done += part;
    }
  }

  /** Copies stored bytes out. */
  load(offset: number, bytes: Uint8Array, shift: number, start: number, length: number): void {
    const relative = (offset - this.base) | 0;
    for (let done = 0; done < length; ) {
      const within = (relative + done) & (PAGE - 1);
      const part = Math.min(length - done, PAGE - within);
      const from = this.table[this.head + ((relative + done) >> PAGE_BITS)] + within;
      if (shift >= 0) arena.copyWithin(shift + start + done, from, from + part);
      else bytes.set(arena.subarray(from, from + part), start + done);
      done += part;
    }
  }

  /** Where these bytes are. Past the last page, where they will be once `extend` has taken the pages. */
  locate(spans: Int32Array, offset: number, length: number): number {
    const relative = (offset - this.base) | 0;
    const table = this.table;
    let count = 0;
    for (let done = 0; done < length; ) {
      const index = this.head + ((relative + done) >> PAGE_BITS);
      if (index - table.length >= freePages()) break;
      const page = index < table.length ? table[index] : upcomingPage(index - table.length);
      const within = (relative + done) & (PAGE - 1);
      const part = Math.min(length - done, PAGE - within);
      const added = addSpan(spans, count, page + within, part);
      if (added < 0) break;
      count = added;
      done += part;
    }
    return count;
  }

  /** Takes pages at the end, until they reach `end`. */
  extend(end: number): void {
    const needed = this.head + ((((end - this.base) | 0) + PAGE - 1) >> PAGE_BITS);
    while (this.table.length < needed) this.claim(this.table.length);
  }

  /** Gives back the pages that lie wholly before `offset`. */
  release(offset: number): void {
    const whole = ((offset - this.base) | 0) >> PAGE_BITS;
    for (let i = 0; i < whole; i++) this.free(this.table[this.head++]);
    this.base += whole << PAGE_BITS;
    if (this.head >= 256 && 2 * this.head >= this.table.length) {
      this.table = this.table.slice(this.head);
      this.head = 0;
    }
  }

  /** Gives back every page. No later byte comes before `offset`. */
  clear(offset: number): void {
    // Last first, so that they are taken again in the same order and adjacent pages make one span.
    const table = this.table;
    while (table.length > this.head) this.free(table.pop() ?? HOLE);
    if (this.head > 0) table.length = 0;
    this.head = 0;
    this.base = offset;
  }

  private claim(index: number): number {
    const table = this.table;
    while (table.length <= index) table.push(HOLE);
    if (table[index] === HOLE) {
      table[index] = takePage();
      this.count.pages++;
    }
    return table[index];
  }

  private free(page: number): void {
    if (page === HOLE) return;
    returnPage(page);
    this.count.pages--;
  }
}
