// Repeating reminders that are nearly all cancelled at once. A timer for each would cost a tenth of a connect.
import { now } from "../../src/stack.js";

export interface Reminded {
  /** Milliseconds. */
  readonly interval: number;
  remind(): void;
}

export class Reminders {
  private readonly due = new Map<Reminded, number>();
  private timer: NodeJS.Timeout | undefined;
  private timerAt = Infinity;

  add(item: Reminded): void {
    const at = now() + item.interval;
    this.due.set(item, at);
    this.arm(at);
  }

  delete(item: Reminded): void {
    this.due.delete(item);
  }

  private arm(at: number): void {
    if (at >= this.timerAt) return;
    clearTimeout(this.timer);
    this.timerAt = at;
    this.timer = setTimeout(() => this.ring(), Math.ceil(at - now())).unref();
  }

  private ring(): void {
    const time = now();
    this.timerAt = Infinity;
    for (const [item, at] of this.due) {
      if (at > time) {
        this.arm(at);
        continue;
      }
      this.add(item);
      // Timers run before sockets are read, and a pause of our own is not the peer's silence.
      setImmediate(() => item.remind());
    }
  }
}
