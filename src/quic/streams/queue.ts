/** First in, first out, on an array that is reused. */
export class Queue<Item> {
  private items: (Item | undefined)[] = [];
  private head = 0;
  private tail = 0;

  get length(): number {
    return this.tail - this.head;
  }

  get first(): Item | undefined {
    return this.head < this.tail ? this.items[this.head] : undefined;
  }

  push(item: Item): void {
    this.items[this.tail++] = item;
  }

  shift(): Item | undefined {
    if (this.head === this.tail) return undefined;
    const item = this.items[this.head];
    this.items[this.head++] = undefined;
    if (this.head >= 1024 && 2 * this.head >= this.tail) {
      this.items = this.items.slice(this.head, this.tail);
      this.tail -= this.head;
      this.head = 0;
    } else if (this.head === this.tail) {
      this.head = this.tail = 0;
    }
    return item;
  }
}
