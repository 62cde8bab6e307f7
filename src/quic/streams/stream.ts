// One stream: what its application may do, and the frames and notices that follow from that.
import type { BufferLimits, Connection, Stream, StreamHandler } from "../api.js";
import { arenaOffset } from "../arena.js";
import { checkCode, type QuicError } from "../errors.js";
import type { Writer } from "../wire/codec.js";
import { Frame, type FrameLog, type FrameOwner } from "../wire/frames.js";
import type { Flow } from "./flow.js";
import type { ReceivePart } from "./receive.js";
import { PRIORITIES } from "./scheduler.js";
import type { SendPart } from "./send.js";

/** What the handler has yet to be told. */
export const enum Notice {
  Opened = 1,
  Readable = 2,
  Reset = 4,
  StopSending = 8,
  SendLimit = 16,
  Writable = 32,
  Drained = 64,
  /** Nothing, but the stream may be over. */
  Check = 128,
}

/** The control frames that the stream has yet to send. */
export const enum Owed {
  Reset = 1,
  StopSending = 2,
  MaxData = 4,
  Blocked = 8,
}

export interface StreamHost {
  readonly flow: Flow;
  readonly connection: Connection;
  /** Whether a round trip is long enough for a wait for credit to matter. */
  readonly distant: boolean;
  /** Each of these puts the stream in a queue. */
  schedule(stream: QuicStream): void;
  queueControl(stream: QuicStream): void;
  queueNotice(stream: QuicStream): void;
  waitForMemory(stream: QuicStream): void;
  /** Has the connection polled. */
  wake(): void;
}

const NO_HANDLER: StreamHandler = Object.freeze({});

export class QuicStream implements Stream, FrameOwner {
  handler = NO_HANDLER;
  notices = 0;
  owed = 0;
  sequential = false;
  scheduled = false;
  closed = false;
  private urgency = 3;
  /** The application has found no room, and waits for `onWritable`. */
  private starved = false;
  private resetSent = false;

  /** A direction that a one-way stream lacks has a part that is over from the start. */
  constructor(
    readonly id: number,
    private readonly host: StreamHost,
    readonly send: SendPart,
    readonly receive: ReceivePart,
  ) {}

  get connection(): Connection {
    return this.host.connection;
  }

  get priority(): number {
    return this.urgency;
  }

  set priority(value: number) {
    if (!Number.isInteger(value) || value < 0 || value >= PRIORITIES) {
      throw new RangeError(`priority must be a whole number from 0 to ${PRIORITIES - 1}, not ${value}`);
    }
    this.urgency = value;
  }

  get writable(): number {
    const room = this.send.room;
    const memory = this.host.flow.sendRoom;
    if (room > 0 && memory > 0) return Math.min(room, memory);
    this.starved = true;
    if (room > 0) this.host.waitForMemory(this);
    return 0;
  }

  get unacknowledged(): number {
    return this.send.unacknowledged;
  }

  get bytesWritten(): number {
    return this.send.written;
  }

  get bytesAcknowledged(): number {
    return this.send.acknowledged;
  }

  get delivered(): boolean {
    return this.send.outbox.acked > this.send.written;
  }

  limitBuffers({ send = 0, receive = 0 }: BufferLimits): void {
    for (const size of [send, receive]) {
      if (!Number.isSafeInteger(size) || size < 0)
        throw new RangeError(`${size} is not the size of a buffer`);
    }
    if (receive === 0 && this.receive.fixedWindow > 0) this.receive.window.size = this.host.flow.usualWindow;
    this.receive.fixedWindow = receive;
    this.send.maxUnsent = send || Infinity;
    this.feed();
  }

  get sendLimit(): number {
    return this.send.limit;
  }

  write(bytes: Uint8Array): number {
    const length = Math.min(bytes.length, this.writable);
    this.send.pages.store(this.send.written, bytes, arenaOffset(bytes), 0, length);
    this.commit(length);
    // Memory comes in whole pages, so a short write may leave some room.
    return length > 0 && length < bytes.length ? length + this.write(bytes.subarray(length)) : length;
  }

  reserve(spans: Int32Array, limit: number): number {
    return this.send.pages.locate(spans, this.send.written, Math.min(limit, this.writable));
  }

  commit(length: number): void {
    const send = this.send;
    if (length === 0 || !send.isOpen) return;
    if (!(length > 0 && length <= send.room)) throw new RangeError(`${length} bytes were not reserved`);
    if (send.written === 0) this.openWindow();
    send.onWritten(length);
    if (this.writable === 0) this.starved = true;
    this.proceed();
  }

  announce(): void {
    if (!this.send.isOpen || this.send.outbox.sent > 0) return;
    this.send.announcing = true;
    this.openWindow();
    this.proceed();
  }

  end(): void {
    if (!this.send.isOpen) return;
    this.send.ended = true;
    this.proceed();
  }

  reset(code: number): void {
    checkCode(code);
    if (this.send.resetCode >= 0 || this.send.isDone) return;
    this.send.abandon(code);
    this.owe(Owed.Reset);
  }

  get readable(): number {
    return this.receive.readable;
  }

  get bytesRead(): number {
    return this.receive.consumed;
  }

  get complete(): boolean {
    return this.receive.isComplete;
  }

  get finalSize(): number {
    return this.receive.finalSize;
  }

  read(into: Uint8Array): number {
    const length = Math.min(into.length, this.readable);
    this.receive.pages.load(this.receive.consumed, into, arenaOffset(into), 0, length);
    this.consume(length);
    return length;
  }

  peek(spans: Int32Array, limit: number): number {
    return this.receive.pages.locate(spans, this.receive.consumed, Math.min(limit, this.readable));
  }

  consume(length: number): void {
    const receive = this.receive;
    if (length === 0) return;
    if (!(length > 0 && length <= receive.readable)) throw new RangeError(`${length} bytes are not readable`);
    receive.consume(length);
    if (receive.isDone) this.notify(Notice.Check);
    else if (receive.wantsCredit && receive.window.isDue(receive.consumed)) this.owe(Owed.MaxData);
    else if (this.host.flow.window.isDue(this.host.flow.received)) this.host.wake();
  }

  stopSending(code: number): void {
    checkCode(code);
    const receive = this.receive;
    if (receive.stopCode >= 0) return;
    receive.stop(code);
    if (receive.finalSize < 0) this.owe(Owed.StopSending);
    else this.notify(Notice.Check);
  }

  notify(notice: Notice): void {
    if (this.closed) return;
    if (this.notices === 0) this.host.queueNotice(this);
    this.notices |= notice;
  }

  owe(frame: Owed): void {
    if (this.closed) return;
    if (this.owed === 0) this.host.queueControl(this);
    this.owed |= frame;
  }

  /** Takes the next step after bytes, credit or room have changed. */
  proceed(): void {
    const send = this.send;
    if (send.hasFrame) {
      if (!this.scheduled) this.host.schedule(this);
    } else if (send.unsent > 0 && send.resetCode < 0 && send.blockedAt !== send.limit) {
      send.blockedAt = send.limit;
      this.owe(Owed.Blocked);
    }
    this.feed();
  }

  /** Wakes a writer that was waiting for room. */
  feed(): void {
    if (!this.starved || !this.send.wantsMore || this.writable === 0) return;
    this.starved = false;
    this.notify(Notice.Writable);
  }

  /** Writes what is owed, in at most three small frames. */
  writeControl(writer: Writer, log: FrameLog): void {
    const { owed, send, receive } = this;
    this.owed = 0;
    if (owed & Owed.Reset && !send.resetAcked) {
      this.writeFrame(writer, log, Frame.ResetStream, send.resetCode).varint(send.sentBytes);
      this.resetSent = true;
    }
    if (owed & Owed.StopSending && receive.finalSize < 0)
      this.writeFrame(writer, log, Frame.StopSending, receive.stopCode);
    if (owed & Owed.MaxData && receive.wantsCredit)
      this.writeFrame(writer, log, Frame.MaxStreamData, receive.window.limit);
    if (owed & Owed.Blocked && !this.resetSent)
      this.writeFrame(writer, log, Frame.StreamDataBlocked, send.blockedAt);
  }

  settle(type: Frame, a: number, b: number, acked: boolean): void {
    const send = this.send;
    if (this.closed) return;
    if (type === Frame.Stream && acked) {
      const before = send.unacknowledged;
      send.onAcked(a, b);
      if (before > 0 && send.unacknowledged === 0) this.notify(Notice.Drained);
      this.feed();
    } else if (type === Frame.Stream) {
      send.onLost(a, b);
      this.proceed();
    } else if (acked) {
      if (type !== Frame.ResetStream || send.resetAcked) return;
      send.resetAcked = true;
      this.notify(Notice.Drained);
    } else if (type === Frame.ResetStream) this.owe(Owed.Reset);
    else if (type === Frame.StopSending) this.owe(Owed.StopSending);
    else if (type === Frame.MaxStreamData && a === this.receive.window.limit) this.owe(Owed.MaxData);
    else if (type === Frame.StreamDataBlocked && a === send.limit) this.owe(Owed.Blocked);
  }

  /** Tells the handler what has happened. Returns whether both directions are now over. */
  dispatch(): boolean {
    const { notices, send, receive } = this;
    this.notices = 0;
    if (notices & Notice.Opened) {
      // With no one to read it, a stream would hold its bytes for ever.
      if (this.connection.handler.onStream) this.connection.handler.onStream(this);
      else this.refuse();
    }
    if (notices & Notice.Readable && receive.stopCode < 0) this.handler.onReadable?.(this);
    if (notices & Notice.Reset) this.handler.onReset?.(this, receive.resetCode);
    if (notices & Notice.StopSending) this.handler.onStopSending?.(this, send.resetCode);
    if (notices & Notice.SendLimit) this.handler.onSendLimit?.(this);
    if (notices & Notice.Writable && send.isOpen) this.handler.onWritable?.(this);
    if (notices & Notice.Drained && send.unacknowledged === 0) this.handler.onDrained?.(this);
    return this.notices === 0 && send.isDone && receive.isDone;
  }

  /** The last call. Unread bytes stay for a handler, which must read or drop them. */
  close(error: QuicError | undefined): void {
    this.closed = true;
    if (error && !this.receive.isComplete) this.receive.cut();
    if (error && !this.handler.onClose) this.receive.stop(0);
    this.handler.onClose?.(this, error);
  }

  /** The rest of the starting window rides on the stream's first frame. */
  private openWindow(): void {
    const { window, wantsCredit } = this.receive;
    if (this.host.distant && wantsCredit && window.limit < window.size) this.owe(Owed.MaxData);
  }

  private refuse(): void {
    this.stopSending(0);
    this.reset(0);
  }

  private writeFrame(writer: Writer, log: FrameLog, type: Frame, value: number): Writer {
    log.record(this, type, value, 0);
    return writer.uint8(type).varint(this.id).varint(value);
  }
}
