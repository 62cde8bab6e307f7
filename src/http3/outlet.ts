import type { Stream } from "../quic/api.js";

/** Writes to a stream, and keeps what does not fit until `flush`. */
export class Outlet {
  /** The bytes that wait. */
  backlog = 0;
  private queue: Uint8Array[] | undefined;
  private ending = false;

  constructor(readonly stream: Stream) {}

  /** Unless the bytes are `lent`, and so copied if they must wait, they may not change until `backlog` is 0. */
  write(bytes: Uint8Array, lent = false): void {
    const taken = this.backlog > 0 ? 0 : this.stream.write(bytes);
    if (taken === bytes.length) return;
    const rest = bytes.subarray(taken);
    this.queue ??= [];
    this.queue.push(lent ? new Uint8Array(rest) : rest);
    this.backlog += rest.length;
  }

  end(): void {
    this.ending = true;
    if (this.backlog === 0) this.stream.end();
  }

  /** Returns whether nothing waits any more. */
  flush(): boolean {
    const { queue, stream } = this;
    while (queue && queue.length > 0) {
      const taken = stream.write(queue[0]);
      this.backlog -= taken;
      if (taken < queue[0].length) {
        queue[0] = queue[0].subarray(taken);
        return false;
      }
      queue.shift();
    }
    if (this.ending) stream.end();
    return true;
  }

  drop(): void {
    this.queue = undefined;
    this.backlog = 0;
    this.ending = false;
  }
}
