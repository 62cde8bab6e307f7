// One request and its response, on one stream (RFC 9114 section 4.1). This is what both roles share.
import type { Stream, StreamHandler } from "../quic/api.js";
import type { QuicError } from "../quic/errors.js";
import { varintLength, Writer } from "../quic/wire/codec.js";
import type { Control } from "./control.js";
import { connectionError, Http3Code, Http3Error, malformed, streamError } from "./errors.js";
import { FrameReader, FrameType, isKnownFrame, unexpectedFrame } from "./frames.js";
import { MAX_FIELD_SECTION } from "./limits.js";
import { checkTrailers, type ResponseHead } from "./message.js";
import { Outlet } from "./outlet.js";
import type { Section } from "./qpack/decoder.js";
import { sizeOf } from "./qpack/table.js";

/** The most content that one `onData` brings. */
const CHUNK = 64 * 1024;

export interface ExchangeHandler {
  /** A client gets any informational responses, and then the final one. */
  onResponse?(head: ResponseHead): void;
  /** Content, for the handler to keep. It is not known to be whole before `onEnd`. */
  onData?(chunk: Buffer): void;
  /** The peer's message is whole, and as long as it said. */
  onEnd?(trailers: Section | undefined): void;
  /** `write` had returned false, and nothing waits any more. */
  onWritable?(): void;
  /** The server wants no more of the request. Its response may still come. */
  onStopped?(): void;
  /** The exchange is over before its time, and not by `cancel`. Nothing follows. */
  onError?(error: Http3Error | QuicError): void;
}

export interface ExchangeHost {
  readonly control: Control;
  readonly error: Http3Error | QuicError | undefined;
  /** Closes the connection with an Http3Error, and throws anything else. */
  fail(error: unknown): void;
  /** The peer has cancelled or spoilt an exchange. */
  onWasted(): void;
  onExchangeClosed(exchange: Exchange): void;
}

/** What one direction waits for. */
export const enum Stage {
  Head,
  Content,
  /** The trailers have passed. */
  End,
  Over,
}

const NO_HANDLER: ExchangeHandler = Object.freeze({});
const dataHeader = new Writer(new Uint8Array(9));
const headersHeader = new Writer();

export abstract class Exchange implements StreamHandler {
  handler = NO_HANDLER;
  protected receiving = Stage.Head;
  protected sending = Stage.Head;
  /** The content that each message has announced and not yet brought; -1 if it has announced none. */
  protected toReceive = -1;
  protected toSend = -1;
  protected readonly outlet: Outlet;
  private readonly frames: FrameReader;
  private blocked: Buffer | undefined;
  private trailers: Section | undefined;
  private paused = false;
  private reading = false;
  private streamClosed = false;
  /** The connection has ended, but the peer's message had arrived whole. */
  private lateError: QuicError | undefined;

  constructor(
    protected readonly host: ExchangeHost,
    readonly stream: Stream,
  ) {
    this.outlet = new Outlet(stream);
    this.frames = new FrameReader(stream);
    stream.handler = this;
  }

  /** The bytes that it holds beyond those of its stream. */
  get held(): number {
    return this.outlet.backlog + this.frames.held + (this.blocked?.length ?? 0);
  }

  /** How much content could be written now without waiting. */
  get room(): number {
    return this.outlet.backlog > 0 ? 0 : this.stream.writable;
  }

  /** No `onData` or `onEnd` until `resume`. Flow control then slows the peer down. */
  pause(): void {
    this.paused = true;
  }

  /** May call the handler at once. */
  resume(): void {
    this.paused = false;
    this.onReadable();
  }

  /**
   * Sends content, which must not change until `onWritable` if this returns false. Throws an Http3Error if that is
   * more than Content-Length said. Once nothing more can be sent, it is dropped.
   */
  write(chunk: Uint8Array): boolean {
    if (this.sending !== Stage.Content || chunk.length === 0) return this.outlet.backlog === 0;
    if (this.toSend >= 0 && chunk.length > this.toSend)
      throw malformed("the content is longer than its content-length");
    if (this.toSend >= 0) this.toSend -= chunk.length;
    dataHeader.at = 0;
    this.outlet.write(dataHeader.uint8(FrameType.Data).varint(chunk.length).written(), true);
    this.outlet.write(chunk);
    return this.outlet.backlog === 0;
  }

  /** Throws an Http3Error if the trailers are invalid, or the content is shorter than Content-Length said. */
  end(trailers?: Section): void {
    if (this.sending !== Stage.Content) return;
    if (this.toSend > 0) throw malformed("the content is shorter than its content-length");
    if (trailers && trailers.fields.length > 0) {
      checkTrailers(trailers);
      this.sendSection(trailers);
    }
    this.sending = Stage.Over;
    this.outlet.end();
  }

  /** Gives up both directions. The handler hears no more. */
  cancel(code: number = Http3Code.RequestCancelled): void {
    this.handler = NO_HANDLER;
    this.stopReading(code);
    this.sending = Stage.Over;
    this.outlet.drop();
    this.stream.reset(code);
  }

  /** Cancels it, and tells the handler why. */
  abort(error: Http3Error | QuicError, code: number = Http3Code.RequestCancelled): void {
    const { handler } = this;
    const unfinished =
      this.receiving !== Stage.Over || this.sending !== Stage.Over || this.outlet.backlog > 0;
    this.cancel(code);
    if (unfinished) handler.onError?.(error);
  }

  /** Drops the rest of the peer's message. Ours goes on. */
  stopReading(code: number = Http3Code.NoError): void {
    if (this.receiving === Stage.Over) return;
    this.receiving = Stage.Over;
    this.blocked = undefined;
    this.stream.stopSending(code);
    this.host.control.decoder.cancel(this.stream.id);
    this.host.control.flush();
    this.release();
  }

  /** The table has what the waiting section needs. */
  onUnblocked(): void {
    const { blocked } = this;
    this.blocked = undefined;
    if (blocked) this.read(blocked);
    this.release();
  }

  onReadable(): void {
    if (!this.reading) this.read(undefined);
  }

  onWritable(): void {
    if (this.outlet.backlog > 0 && this.outlet.flush()) this.handler.onWritable?.();
  }

  abstract onReset(stream: Stream, code: number): void;
  abstract onStopSending(stream: Stream, code: number): void;

  onClose(_stream: Stream, error: QuicError | undefined): void {
    this.streamClosed = true;
    if (error) this.onConnectionEnd(error);
    this.release();
  }

  onConnectionEnd(error: QuicError): void {
    const { stream } = this;
    if (stream.complete && this.paused && !this.blocked && stream.connection.role === "client")
      this.lateError = error;
    else this.abort(this.host.error ?? error);
  }

  /** Takes a header section, and moves `receiving` on unless it is an informational response. */
  protected abstract onHead(section: Section): void;
  /** The stream has ended with no header section, or no final one. */
  protected abstract headless(): Http3Error;

  protected onOversized(): void {
    throw streamError(Http3Code.ExcessiveLoad, `a field section is larger than ${MAX_FIELD_SECTION} bytes`);
  }

  /** Throws an Http3Error, with nothing sent, if the peer has said that it takes no section so large. */
  protected sendSection(section: Section): void {
    const { control } = this.host;
    const { fields } = section;
    let size = 0;
    for (let i = 0; i < fields.length; i += 2) size += sizeOf(fields[i], fields[i + 1]);
    if (size > control.peerFieldSection)
      throw streamError(
        Http3Code.ExcessiveLoad,
        `the peer takes no more than ${control.peerFieldSection} bytes of fields`,
      );
    // Trailers may wait behind content for long, and would keep the table's entries from being evicted.
    const credit = this.sending === Stage.Head ? control.encoderCredit : -1;
    const { bytes, start, end } = control.encoder.encode(this.stream.id, section, credit);
    const first = start - 1 - varintLength(end - start);
    headersHeader.bytes = bytes;
    headersHeader.at = first;
    headersHeader.uint8(FrameType.Headers).varint(end - start);
    control.flush();
    this.outlet.write(bytes.subarray(first, end), true);
  }

  /** A section that was the stream's last bytes may outlast the stream, waiting for the table. */
  private release(): void {
    if (this.streamClosed && !this.blocked) this.host.onExchangeClosed(this);
  }

  private read(unblocked: Buffer | undefined): void {
    this.reading = true;
    try {
      if (unblocked) this.decode(unblocked);
      while (this.receiving !== Stage.Over && !this.paused && !this.blocked) {
        if (this.step()) continue;
        if (this.stream.complete) this.finish();
        break;
      }
      if (this.blocked && this.lateError) this.abort(this.lateError);
    } catch (error) {
      if (!(error instanceof Http3Error)) throw error;
      this.abort(error, error.code);
      if (error.scope === "connection") this.host.fail(error);
      else this.host.onWasted();
    } finally {
      this.reading = false;
    }
  }

  /** Returns false if it needs more bytes. */
  private step(): boolean {
    const { frames } = this;
    if (frames.type === FrameType.None) {
      if (!frames.begin()) return false;
      this.checkFrame(frames);
      if (this.receiving === Stage.Over) return true;
    }
    if (frames.type === FrameType.Headers) {
      const payload = frames.whole();
      if (payload) this.decode(payload);
      return payload !== undefined;
    }
    if (frames.type !== FrameType.Data || frames.left === 0) return frames.skip();
    if (this.stream.readable === 0) return false;
    const chunk = frames.some(CHUNK);
    this.handler.onData?.(chunk);
    return true;
  }

  private checkFrame({ type, left }: FrameReader): void {
    if (type === FrameType.Data && this.receiving === Stage.Content) {
      if (this.toReceive < 0) return;
      if (left > this.toReceive) throw malformed("the content is longer than its content-length");
      this.toReceive -= left;
    } else if (type === FrameType.Headers && this.receiving !== Stage.End) {
      if (left > MAX_FIELD_SECTION) this.onOversized();
    } else if (type === FrameType.PushPromise && this.stream.connection.role === "client") {
      throw connectionError(Http3Code.IdError, "push is not allowed");
    } else if (isKnownFrame(type)) {
      throw unexpectedFrame(type);
    }
  }

  private decode(payload: Buffer): void {
    const { control } = this.host;
    const section = control.decoder.decode(this.stream.id, payload);
    if (section === "blocked") this.blocked = Buffer.from(payload);
    else if (section === "too large") this.onOversized();
    else if (this.receiving === Stage.Head) {
      control.flush();
      this.onHead(section);
    } else {
      control.flush();
      checkTrailers(section);
      this.trailers = section;
      this.receiving = Stage.End;
    }
  }

  private finish(): void {
    if (this.frames.type !== FrameType.None || this.stream.readable > 0)
      throw connectionError(Http3Code.FrameError, "a stream ends within a frame");
    if (this.receiving === Stage.Head) throw this.headless();
    if (this.toReceive > 0) throw malformed("the content is shorter than its content-length");
    this.receiving = Stage.Over;
    this.handler.onEnd?.(this.trailers);
  }
}
