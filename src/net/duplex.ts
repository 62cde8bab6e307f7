// A QUIC stream as a Node stream.
import { Duplex } from "node:stream";
import type { Stream } from "../quic/api.js";

const CHUNK = 64 * 1024;

/** The peer ended a direction of a stream before its time. */
export class StreamError extends Error {
  constructor(
    readonly kind: "reset" | "stopped",
    readonly code: number,
  ) {
    super(`the peer ${kind === "reset" ? "reset" : "stopped reading"} the stream, with code ${code}`);
    this.name = "StreamError";
  }
}

type Callback = (error?: Error | null) => void;

/** "finish" means that the peer has acknowledged every byte. A stream that is cut never emits "end". */
export class QuicDuplex extends Duplex {
  private unwritten: Uint8Array | undefined;
  private onWritten: Callback | undefined;
  private wanted = false;
  private ended = false;
  /** The peer has all that it will get. */
  private sent: boolean;
  /** Why nothing more can be written. */
  private writeError: Error | undefined;
  private resetCode = 0;

  /** `onSettled` is called once the stream needs its connection no more, though bytes may be left to read. */
  constructor(
    readonly stream: Stream,
    private onSettled?: () => void,
  ) {
    const oneWay = (stream.id & 2) !== 0;
    const ours = (stream.id & 1) === (stream.connection.role === "server" ? 1 : 0);
    // Node takes these two options, though its types leave them out.
    super({ highWaterMark: CHUNK, ...{ readable: !(oneWay && ours), writable: !(oneWay && !ours) } });
    this.ended = oneWay && ours;
    this.sent = oneWay && !ours;
    // What came with the stream's first packet may be all of it.
    process.nextTick(() => this.settle());
    stream.handler = {
      onReadable: () => this.pull(),
      onWritable: () => this.proceed(),
      onDrained: () => this.proceed(),
      onReset: (_, code) => this.destroy(new StreamError("reset", code)),
      onStopSending: (_, code) => this.failWrites(new StreamError("stopped", code)),
      onClose: (_, error) => {
        if (error && !stream.complete) this.destroy(error);
        else if (error) this.failWrites(error);
      },
    };
  }

  get id(): number {
    return this.stream.id;
  }

  /** Destroys the stream, and tells the peer `code`. */
  reset(code: number): void {
    this.resetCode = code;
    this.destroy();
  }

  override _read(): void {
    this.wanted = true;
    this.pull();
  }

  override _write(chunk: Uint8Array, _encoding: string, callback: Callback): void {
    this.unwritten = chunk;
    this.onWritten = callback;
    this.proceed();
  }

  override _final(callback: Callback): void {
    this.stream.end();
    this.onWritten = () => {
      this.sent = true;
      callback();
      this.settle();
    };
    this.proceed();
  }

  override _destroy(error: Error | null, callback: Callback): void {
    this.stream.stopSending(this.resetCode);
    this.stream.reset(this.resetCode);
    callback(error);
    this.settle();
  }

  private settle(): void {
    const { onSettled } = this;
    if (!onSettled || !(this.destroyed || (this.sent && (this.ended || this.stream.complete)))) return;
    this.onSettled = undefined;
    onSettled();
  }

  private pull(): void {
    const { stream } = this;
    while (this.wanted && stream.readable > 0) {
      const chunk = Buffer.allocUnsafe(Math.min(stream.readable, CHUNK));
      stream.read(chunk);
      this.wanted = this.push(chunk);
    }
    this.settle();
    if (this.ended || !stream.complete || stream.readable > 0 || this.destroyed) return;
    this.ended = true;
    this.push(null);
  }

  private proceed(): void {
    const { stream, onWritten } = this;
    if (!onWritten || this.writeError) {
      if (onWritten && (this.readableEnded || !this.readable)) this.destroy(this.writeError);
      return;
    }
    if (this.unwritten) {
      this.unwritten = this.unwritten.subarray(stream.write(this.unwritten));
      if (this.unwritten.length > 0) return;
    } else if (stream.unacknowledged > 0) {
      return;
    }
    this.unwritten = this.onWritten = undefined;
    onWritten();
  }

  /** The error waits until the peer's answer has been read, since it would destroy both directions. */
  private failWrites(error: Error): void {
    this.writeError ??= error;
    this.sent = true;
    this.settle();
    this.once("end", () => this.proceed());
    this.proceed();
  }
}
