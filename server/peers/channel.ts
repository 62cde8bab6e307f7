// One TCP connection's stream. It takes the listener's answer off the front, and passes on the rest.
import { type Address, QuicError, type Stream, type StreamHandler } from "../../src/core.js";
import { type Channel, type ChannelHandler, type ChannelOptions, type Owner, StreamCode } from "./api.js";
import { endByClosing } from "./no-alpn.js";
import { Watchdog } from "./watchdog.js";
import { ACCEPT, type Notice } from "./wire.js";

/** What a channel needs of its connection. */
export interface Carrier {
  /** Plain mode has no header, answer or notice. */
  readonly plain: boolean;
  notify(notice: Notice, acknowledged?: () => void): void;
  remove(channel: StreamChannel): void;
}

/** A dial that waits to hear what became of its stream. One of the outcomes is called, once. */
export interface Waiter {
  accepted(channel: StreamChannel): void;
  refused(code: number): void;
  lost(error: QuicError | undefined): void;
  /** The connection has `trouble`. This may come first, any number of times. */
  troubled(): void;
}

const NOBODY: ChannelHandler = Object.freeze({});
const NO_OPTIONS: ChannelOptions = Object.freeze({});
/** Over a shorter round trip, nothing is gained by waiting for the client. In milliseconds. */
const NEAR_RTT = 1;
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
  private onEstablished: (() => void) | undefined;
  private options = NO_OPTIONS;
  private watchdog: Watchdog | undefined;
  private aborted = false;
  private closed = false;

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

  get plain(): boolean {
    return this.carrier.plain;
  }

  /** Something of it awaits the peer, and the program has set no limit of its own on that. */
  get waitsForPeer(): boolean {
    return this.aborted || (this.stream.unacknowledged > 0 && !this.options.userTimeout);
  }

  configure(options: ChannelOptions): void {
    const { keepAlive, userTimeout, sendBuffer: send, receiveBuffer: receive } = options;
    this.stream.limitBuffers({ send, receive });
    const timers = (of: ChannelOptions): string => JSON.stringify([of.keepAlive, of.userTimeout || 0]);
    const unchanged = this.watchdog !== undefined && timers(options) === timers(this.options);
    this.options = options;
    if (unchanged) return;
    this.watchdog?.stop();
    const watched = !this.closed && (keepAlive || userTimeout);
    this.watchdog = watched ? new Watchdog(this.stream, options, (cause) => this.timeOut(cause)) : undefined;
  }

  get isNear(): boolean {
    return this.stream.connection.minRtt < NEAR_RTT;
  }

  whenEstablished(callback: () => void): void {
    const { stream, local, remote } = this;
    const heard = this.closed || stream.readable > 0 || stream.finalSize >= 0 || stream.unacknowledged === 0;
    if (heard || this.plain || local.host === remote.host || this.isNear) {
      callback();
      return;
    }
    this.onEstablished = callback;
    stream.connection.ping();
  }

  /** Ends the channel now, since the peer may never confirm the reset. */
  timeOut(cause: string): void {
    const { stream } = this;
    stream.reset(StreamCode.Abort);
    stream.handler = {};
    this.closeIfOnlyWay(StreamCode.Abort);
    this.onClose(stream, new QuicError("timeout", cause));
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

  abort(code: StreamCode = StreamCode.Abort): void {
    this.aborted = true;
    refuseStream(this.stream, code);
    if (!this.closed) this.closeIfOnlyWay(code);
  }

  /** Aborts for a reason of our own, which the holder hears of as a reset. */
  cut(code: StreamCode = StreamCode.Abort): void {
    if (this.stream.complete && this.stream.readable > 0) this.handler.onDropped?.();
    this.abort(code);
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
    if (stream.readable > 0 || stream.complete) this.establish();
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
    this.establish();
    if (this.unanswered) stream.read(answer);
    this.unanswered = false;
    this.settle(code);
    this.handler.onReset?.(stream, code);
  }

  onStopSending(stream: Stream, code: number): void {
    this.establish();
    this.settle(code);
    this.handler.onStopSending?.(stream, code);
  }

  onDrained(stream: Stream): void {
    this.establish();
    this.handler.onDrained?.(stream);
  }

  onSendLimit(stream: Stream): void {
    this.handler.onSendLimit?.(stream);
  }

  onClose(stream: Stream, error: QuicError | undefined): void {
    this.establish();
    this.closed = true;
    this.watchdog?.stop();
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

  private closeIfOnlyWay(code: StreamCode): void {
    const { connection } = this.stream;
    if (connection.closeEndsStreams) endByClosing(connection, code);
  }

  private establish(): void {
    const { onEstablished } = this;
    this.onEstablished = undefined;
    onEstablished?.();
  }

  private takeWaiter(): Waiter | undefined {
    const { waiter } = this;
    this.waiter = undefined;
    return waiter;
  }
}
