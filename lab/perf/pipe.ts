// Carries one direction of a stream from one leg of a proxy to the other.
import type { Stream } from "../../src/core.js";
import { arena } from "../../src/stack.js";

const spans = new Int32Array(128);

export class Pipe {
  private ended = false;
  private over = false;

  /** `onOver` is called once nothing is left that could still be delivered. */
  constructor(
    private readonly from: Stream,
    private readonly to: Stream,
    private readonly onBytes: (count: number) => void,
    private readonly onOver: (pipe: Pipe) => void,
  ) {
    // Two pipes share the handlers of a bidirectional stream, each with the methods of its own direction.
    from.handler = {
      ...from.handler,
      onReadable: () => this.flow(),
      onReset: (_, code) => this.abort(code),
      // Having this method keeps the unread bytes when the connection closes.
      onClose: () => {},
    };
    to.handler = {
      ...to.handler,
      onWritable: () => this.flow(),
      onStopSending: (_, code) => this.abort(code),
      onDrained: () => {
        if (this.ended) this.finish();
      },
    };
  }

  flow(): void {
    const { from, to } = this;
    if (this.ended || this.over) return;
    while (from.readable > 0) {
      const count = from.peek(spans, from.readable);
      let moved = 0;
      let full = false;
      for (let index = 0; index < count && !full; index++) {
        const [offset, length] = [spans[2 * index], spans[2 * index + 1]];
        const taken = to.write(arena.subarray(offset, offset + length));
        moved += taken;
        full = taken < length;
      }
      from.consume(moved);
      this.onBytes(moved);
      if (full) return;
    }
    if (!from.complete) return;
    this.ended = true;
    to.end();
  }

  /** A stream that had arrived whole is still delivered after its own leg has closed. */
  reviewAfterClose(code: number): void {
    const cut = this.from.connection.state === "closed" && !this.from.complete;
    if (cut || this.to.connection.state === "closed") this.abort(code);
  }

  abort(code: number): void {
    if (this.over) return;
    this.from.stopSending(code);
    this.to.reset(code);
    this.finish();
  }

  private finish(): void {
    this.over = true;
    this.onOver(this);
  }
}
