// One buffer holds the bytes of every stream, in pages. Bytes then move with `copyWithin`, which makes no
// object, and a system call can name them by offset. The kernel backs only the pages that have been used.

export const PAGE_BITS = 13;
export const PAGE = 1 << PAGE_BITS;

/** The start of the arena is set aside for datagrams on their way to and from the kernel. */
const DATAGRAM_ROOM = 1 << 20;

function allocate(size: number): Uint8Array {
  try {
    return new Uint8Array(size);
  } catch (error) {
    // A limit on address space, or strict overcommit, leaves us a smaller arena.
    if (size <= 32 * DATAGRAM_ROOM) throw error;
    return allocate(size / 2);
  }
}

export const arena = allocate(2 ** 30);

/** Offsets of pages that were used and are free again, the latest on top because it is in the cache. */
const freed = new Int32Array(arena.length >> PAGE_BITS);
let freedCount = 0;
/** The freed pages below this index have been handed back to the kernel. */
let trimmedCount = 0;
/** The fewest freed pages that there have been since the last trim. */
let leastFreed = 0;
let untouched = DATAGRAM_ROOM;

export function freePages(): number {
  return freedCount + ((arena.length - untouched) >> PAGE_BITS);
}

/** The page that `takePage` will return after `skip` others. */
export function upcomingPage(skip: number): number {
  return skip < freedCount ? freed[freedCount - 1 - skip] : untouched + ((skip - freedCount) << PAGE_BITS);
}

/** The caller has checked `freePages`. */
export function takePage(): number {
  if (freedCount === 0) {
    untouched += PAGE;
    return untouched - PAGE;
  }
  if (--freedCount < leastFreed) leastFreed = freedCount;
  return freed[freedCount];
}

export function returnPage(page: number): void {
  freed[freedCount++] = page;
}

/** Names the runs of pages that have stayed free since the last call. Returns whether others may follow. */
export function trimArena(release: (offset: number, length: number) => void): boolean {
  const idle = freed.subarray(Math.min(trimmedCount, leastFreed), leastFreed).sort();
  for (let first = 0, last = 1; first < idle.length; first = last++) {
    while (last < idle.length && idle[last] === idle[last - 1] + PAGE) last++;
    release(idle[first], (last - first) * PAGE);
  }
  trimmedCount = leastFreed;
  leastFreed = freedCount;
  return trimmedCount < freedCount;
}

/** Where a view starts in the arena, or -1 if it lies elsewhere. */
export function arenaOffset(bytes: Uint8Array): number {
  if (bytes === arena) return 0;
  return bytes.buffer === arena.buffer ? bytes.byteOffset : -1;
}
