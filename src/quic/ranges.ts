/** A set of whole numbers, as sorted half-open ranges that do not touch. */
export class Ranges {
  /** Start, end, start, end, and so on. */
  private readonly bounds: number[] = [];

  get count(): number {
    return this.bounds.length >> 1;
  }

  start(index: number): number {
    return this.bounds[2 * index];
  }

  end(index: number): number {
    return this.bounds[2 * index + 1];
  }

  /** The index of the first range that ends after `value`, or `count`. */
  find(value: number): number {
    let low = 0;
    let high = this.count;
    if (high === 0 || this.end(high - 1) <= value) return high;
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.end(middle) <= value) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  has(value: number): boolean {
    const index = this.find(value);
    return index < this.count && this.start(index) <= value;
  }

  add(start: number, end: number): void {
    const bounds = this.bounds;
    const length = bounds.length;
    if (start >= end) return;
    if (length === 0 || start > bounds[length - 1]) {
      bounds.push(start, end);
    } else if (start === bounds[length - 1]) {
      bounds[length - 1] = end;
    } else {
      const first = this.find(start - 1);
      let last = first;
      while (last < this.count && this.start(last) <= end) last++;
      const low = first < last ? Math.min(start, this.start(first)) : start;
      const high = first < last ? Math.max(end, this.end(last - 1)) : end;
      bounds.splice(2 * first, 2 * (last - first), low, high);
    }
  }

  /** Returns how many numbers were removed. */
  remove(start: number, end: number): number {
    let removed = 0;
    for (let index = this.find(start); index < this.count && this.start(index) < end && start < end; ) {
      const low = this.start(index);
      const high = this.end(index);
      removed += Math.min(high, end) - Math.max(low, start);
      if (low < start && high > end) this.bounds.splice(2 * index + 1, 0, start, end);
      else if (low < start) this.bounds[2 * index++ + 1] = start;
      else if (high > end) this.bounds[2 * index] = end;
      else this.bounds.splice(2 * index, 2);
      if (high > end) break;
    }
    return removed;
  }

  /** Removes the ranges that reach down to `edge`, and returns where the run from `edge` then ends. */
  absorb(edge: number): number {
    let reached = edge;
    let taken = 0;
    while (taken < this.count && this.start(taken) <= reached) reached = Math.max(reached, this.end(taken++));
    if (taken > 0) this.bounds.splice(0, 2 * taken);
    return reached;
  }

  clear(): void {
    this.bounds.length = 0;
  }
}
