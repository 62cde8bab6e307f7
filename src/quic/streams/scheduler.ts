import { Queue } from "./queue.js";

export const PRIORITIES = 8;
/** A stream with no more than this to send is interactive, and goes ahead of the bulk streams of its level. */
const INTERACTIVE_BYTES = 4096;
/** How many frames a bulk stream sends in a row, and how many interactive frames may pass it meanwhile. */
const TURN = 16;
/** Even a sequential stream gives way after this many, so that none starves. */
const LONG_TURN = 1024;

/** Chooses the stream that sends next: by priority, then interactive first, then in turn. */
export class Scheduler<Item> {
  /** For each priority, its interactive queue and then its bulk queue. */
  private readonly queues: (Queue<Item> | undefined)[] = new Array(2 * PRIORITIES).fill(undefined);
  /** One bit for each queue that is not empty. */
  private occupied = 0;
  private chosen = 0;
  private bulkFrames = 0;
  private passes = 0;

  get isEmpty(): boolean {
    return this.occupied === 0;
  }

  add(item: Item, priority: number, unsent: number): void {
    const index = 2 * priority + (unsent > INTERACTIVE_BYTES ? 1 : 0);
    this.queues[index] ??= new Queue();
    this.queues[index].push(item);
    this.occupied |= 1 << index;
  }

  next(): Item | undefined {
    if (this.occupied === 0) return undefined;
    let index = 31 - Math.clz32(this.occupied & -this.occupied);
    if ((index & 1) === 0 && (this.occupied & (2 << index)) !== 0 && ++this.passes > TURN) {
      this.passes = 0;
      index++;
    }
    this.chosen = index;
    return this.queues[index]?.first;
  }

  /** Counts a frame of the stream that `next` gave. False once its turn is over. */
  mayContinue(sequential: boolean): boolean {
    return (this.chosen & 1) === 1 && ++this.bulkFrames < (sequential ? LONG_TURN : TURN);
  }

  /** Removes the stream that `next` gave. */
  remove(): void {
    const queue = this.queues[this.chosen];
    queue?.shift();
    if (queue?.length === 0) this.occupied &= ~(1 << this.chosen);
    if ((this.chosen & 1) === 1) this.bulkFrames = 0;
  }
}
