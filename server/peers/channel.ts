// One TCP connection's stream. It takes the listener's answer off the front, and passes on the rest.
import type { Address, QuicError, Stream, StreamHandler } from "../../src/core.js";
import { type Channel, type ChannelHandler, type Owner, StreamCode } from "./api.js";
import { ACCEPT, type Notice } from "./wire.js";

/** What a channel needs of its connection. */
export interface Carrier {
  /** Plain mode has no header, answer or notice. */
  readonly plain: boolean;
  notify(notice: Notice, acknowledged?: () => void): void;
  remove(channel: StreamChannel): void;
}

/** A dial that waits to hear what became of its stream. One method is called, once. */
export interface Waiter {
  accepted(channel: StreamChannel): void;
  refused(code: number): void;
  lost(error: QuicError | undefined): void;
}

const NOBODY: ChannelHandler = Object.freeze({});
const answer = new Uint8Array(1);

export function refuseStream(stream: Stream, code: StreamCode): void {
  stream.reset(code);
  stream.stopSending(code);
}

export class StreamChannel implements Channel, StreamHandler {
  handler = NOBODY;
  unanswered = false;
  waiter: Waiter | undefined;
  private afterAnswer: (() => void) | undefined;

  constructor(
    private readonly carrier: Carrier,
    readonly stream: Stream,
    readonly local: Address,
    readonly remote: Address,
    readonly owner: Owner | undefined,
  ) {
    stream.handler = this;
  }

  /** Bytes of the server's memory. */
  get held(): number {
    return this.stream.readable + this.stream.unacknowledged;
  }

  markUrgent(ready: () => void): void {
    if (this.carrier.plain) {
      queueMicrotask(ready);
    } else if (this.unanswered) {
      // The listener could not yet tell which socket the notice is for.
      this.afterAnswer = () => this.markUrgent(ready);
    } else {
      const { id: streamId, bytesWritten: offset } = this.stream;
      this.carrier.notify({ kind: "urgent", streamId, offset }, ready);
    }
  }

  abort(): void {
    refuseStream(this.stream, StreamCode.Abort);
  }

  /** Aborts for a reason of our own, which the holder hears of as a reset. */
  cut(code: StreamCode = StreamCode.Abort): void {
    refuseStream(this.stream, code);
    this.onReset(this.stream, code);
  }

  /** Hands the channel to the dial that waits for it, if one does. */
  deliver(): void {
    this.takeWaiter()?.accepted(this);
  }

  onUrgent(offset: number): void {
    this.deliver();
    this.handler.onUrgent?.(offset);
  }

  onReadable(stream: Stream): void {
    if (this.unanswered) {
      const count = stream.read(answer);
      if (count === 0 && !stream.complete) return;
      if (count === 0 || answer[0] !== ACCEPT[0]) {
        this.cut(StreamCode.Malformed);
        return;
      }
      this.unanswered = false;
      this.afterAnswer?.();
    }
    if (this.waiter) this.deliver();
    else this.handler.onReadable?.(stream);
  }

  onWritable(stream: Stream): void {
    this.handler.onWritable?.(stream);
  }

  onReset(stream: Stream, code: number): void {
    if (this.unanswered) stream.read(answer);
    this.unanswered = false;
    this.settle(code);
    this.handler.onReset?.(stream, code);
  }

  onStopSending(stream: Stream, code: number): void {
    this.settle(code);
    this.handler.onStopSending?.(stream, code);
  }

  onDrained(stream: Stream): void {
    this.handler.onDrained?.(stream);
  }

  onSendLimit(stream: Stream): void {
    this.handler.onSendLimit?.(stream);
  }

  onClose(stream: Stream, error: QuicError | undefined): void {
    this.carrier.remove(this);
    if (this.handler === NOBODY) stream.stopSending(StreamCode.Abort);
    this.takeWaiter()?.lost(error);
    this.handler.onClose?.(stream, error);
  }

  /** A program that accepts and aborts at once takes its answer with it. In TCP that connect succeeds. */
  private settle(code: number): void {
    if (!this.waiter) return;
    if (code === StreamCode.Abort || this.carrier.plain) {
      this.deliver();
    } else {
      this.abort();
      this.takeWaiter()?.refused(code);
    }
  }

  private takeWaiter(): Waiter | undefined {
    const { waiter } = this;
    this.waiter = undefined;
    return waiter;
  }
}
