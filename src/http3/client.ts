// The client's side of a connection and of its exchanges. It sends no 0-RTT.
import type { Connection, Stream } from "../quic/api.js";
import type { QuicError } from "../quic/errors.js";
import { Http3Connection } from "./connection.js";
import { connectionError, Http3Code, type Http3Error, malformed, streamError } from "./errors.js";
import { Exchange, Stage } from "./exchange.js";
import { controlFrame, FrameType } from "./frames.js";
import { MAX_INFORMATIONAL } from "./limits.js";
import { isBodiless, type RequestHead, readRequest, readResponse } from "./message.js";
import { formatPriority, type Priority } from "./priority.js";
import type { Section } from "./qpack/decoder.js";

export interface ClientHandler {
  /** `request` may now succeed where it gave nothing before, or `isOpen` has become false. */
  onChange?(): void;
  onClose?(error: QuicError): void;
}

export type Request = Omit<RequestHead, "length">;

export class ClientExchange extends Exchange {
  private method = "";
  private informational = 0;

  /** Asks the server to send the response with another priority. */
  reprioritize(priority: Priority): void {
    this.host.control.send(
      controlFrame(FrameType.PriorityUpdate, [this.stream.id], formatPriority(priority)),
    );
  }

  begin(section: Section, { method, length }: RequestHead): void {
    this.sendSection(section);
    this.method = method;
    this.sending = Stage.Content;
    this.toSend = length;
  }

  onReset(_stream: Stream, code: number): void {
    const rejected = code === Http3Code.RequestRejected && this.receiving === Stage.Head;
    const verb = rejected ? "rejected" : "cancelled";
    this.abort(streamError(code, `the server ${verb} the request, with code 0x${code.toString(16)}`));
  }

  onStopSending(): void {
    this.sending = Stage.Over;
    this.outlet.drop();
    this.handler.onStopped?.();
  }

  protected onHead(section: Section): void {
    const head = readResponse(section);
    if (head.status >= 200) {
      this.receiving = Stage.Content;
      this.toReceive = isBodiless(this.method, head.status) ? 0 : head.length;
    } else if (++this.informational > MAX_INFORMATIONAL) {
      throw streamError(
        Http3Code.ExcessiveLoad,
        `there are more than ${MAX_INFORMATIONAL} informational responses`,
      );
    }
    this.handler.onResponse?.(head);
  }

  protected headless(): Http3Error {
    return malformed("the stream ends before its response");
  }
}

export class ClientConnection extends Http3Connection<ClientExchange> {
  constructor(
    quic: Connection,
    private readonly handler: ClientHandler = {},
  ) {
    super(quic);
  }

  /** Whether it takes requests, now or later. */
  get isOpen(): boolean {
    return !this.draining && this.quic.state !== "closed";
  }

  /**
   * Sends a request's head. Undefined during the handshake, while the server allows no more streams, and once the
   * connection is not open. Throws an Http3Error if the request is invalid.
   */
  request({ method, scheme, authority, path, fields, sensitive }: Request): ClientExchange | undefined {
    const target = method === "CONNECT" ? [] : [":scheme", scheme, ":path", path];
    const section = { fields: [":method", method, ":authority", authority, ...target, ...fields], sensitive };
    const head = readRequest(section);
    const stream = this.isOpen && this.quic.state === "ready" ? this.quic.openStream() : undefined;
    if (!stream) return undefined;
    const exchange = new ClientExchange(this, stream);
    this.exchanges.set(stream.id, exchange);
    try {
      exchange.begin(section, head);
    } catch (error) {
      exchange.cancel();
      throw error;
    }
    return exchange;
  }

  /** Closes once the requests that were made are over. */
  shutDown(): void {
    this.draining = true;
    this.closeIfDrained();
  }

  onReady(): void {
    this.start();
    this.handler.onChange?.();
  }

  onStreamCredit(): void {
    this.handler.onChange?.();
  }

  onGoAway(first: number): void {
    this.shutDown();
    for (const [id, exchange] of this.exchanges) {
      if (id >= first) exchange.abort(streamError(Http3Code.RequestRejected, "the server is going away"));
    }
    this.handler.onChange?.();
  }

  /** A server may not send PRIORITY_UPDATE, and can spoil only what we asked for. */
  onPriorityUpdate(): void {}
  onWasted(): void {}

  override onClose(error: QuicError): void {
    super.onClose(error);
    this.handler.onClose?.(error);
  }

  protected onBidirectional(): void {
    this.fail(connectionError(Http3Code.StreamCreationError, "the server opened a bidirectional stream"));
  }
}
