export interface Timed {
  /** The item's place in the heap, or -1, and the time that it is filed under. */
  heapIndex: number;
  heapTime: number;
}

/** The items that wait for a time, earliest first. */
export class TimerHeap<Item extends Timed> {
  private readonly items: Item[] = [];

  get earliest(): number {
    return this.items.length > 0 ? this.items[0].heapTime : Infinity;
  }

  /** A later time is ignored: deadlines mostly recede, and one early look costs less than moving each time. */
  wakeBy(item: Item, time: number): void {
    if (time >= (item.heapIndex < 0 ? Infinity : item.heapTime)) return;
    item.heapTime = time;
    this.rise(item, item.heapIndex < 0 ? this.items.length : item.heapIndex);
  }

  takeDue(now: number): Item | undefined {
    if (this.earliest > now) return undefined;
    const item = this.items[0];
    this.remove(item);
    return item;
  }

  remove(item: Item): void {
    const items = this.items;
    let hole = item.heapIndex;
    if (hole < 0) return;
    item.heapIndex = -1;
    const last = items.pop();
    if (!last || last === item) return;
    // The hole sinks to a leaf, and the last item rises from there.
    for (let child = 2 * hole + 1; child < items.length; child = 2 * hole + 1) {
      if (child + 1 < items.length && items[child + 1].heapTime < items[child].heapTime) child++;
      this.place(items[child], hole);
      hole = child;
    }
    this.rise(last, hole);
  }

  private rise(item: Item, from: number): void {
    let hole = from;
    for (
      let parent = (hole - 1) >> 1;
      hole > 0 && this.items[parent].heapTime > item.heapTime;
      parent = (hole - 1) >> 1
    ) {
      this.place(this.items[parent], hole);
      hole = parent;
    }
    this.place(item, hole);
  }

  private place(item: Item, index: number): void {
    this.items[index] = item;
    item.heapIndex = index;
  }
}
