// The server's side of a connection and of its exchanges.
import type { Connection, Stream } from "../quic/api.js";
import type { QuicError } from "../quic/errors.js";
import { RateLimit } from "../quic/rate-limit.js";
import { Http3Connection } from "./connection.js";
import { connectionError, Http3Code, type Http3Error, streamError } from "./errors.js";
import { Exchange, type ExchangeHost, Stage } from "./exchange.js";
import { controlFrame, FrameType } from "./frames.js";
import { RESET_BURST, RESETS_PER_SECOND } from "./limits.js";
import {
  checkResponse,
  fieldValue,
  isBodiless,
  isSafeMethod,
  type RequestHead,
  readRequest,
} from "./message.js";
import { type Priority, parsePriority } from "./priority.js";
import type { Section } from "./qpack/decoder.js";

export interface ServerHandler {
  /** Set the exchange's handler here. */
  onRequest(exchange: ServerExchange, head: RequestHead): void;
  /** The handshake is complete. Requests of 0-RTT may have come before. */
  onReady?(): void;
  onClose?(error: QuicError): void;
}

interface RequestHost extends ExchangeHost {
  onRequest(exchange: ServerExchange, head: RequestHead): void;
}

const NO_FIELDS: Section = { fields: [] };

export class ServerExchange extends Exchange {
  /** The request was passed on before the handshake was complete, so it may be a replay. */
  early = false;
  /** Undefined while neither side has asked for one. */
  priority: Priority | undefined;
  private method = "";

  constructor(
    protected override readonly host: RequestHost,
    stream: Stream,
  ) {
    super(host, stream);
  }

  /** Whether the final response has begun, or can no longer. */
  get responded(): boolean {
    return this.sending !== Stage.Head;
  }

  /** Sends an informational response or the final one. Throws an Http3Error, with nothing sent, if it is invalid. */
  respond(status: number, { fields, sensitive }: Section = NO_FIELDS): void {
    if (this.responded) return;
    const length = checkResponse(status, fields);
    const wish = fieldValue(fields, "priority");
    if (wish !== undefined) this.prioritize(parsePriority(wish, this.priority));
    this.sendSection({ fields: [":status", `${status}`, ...fields], sensitive });
    if (status < 200) return;
    this.sending = Stage.Content;
    this.toSend = isBodiless(this.method, status) ? 0 : length;
  }

  /** Also drops what the client has yet to send, which can make no difference now. */
  override end(trailers?: Section): void {
    super.end(trailers);
    if (this.sending === Stage.Over && !this.stream.complete) this.stopReading();
  }

  prioritize(priority: Priority | undefined): void {
    if (!priority) return;
    this.priority = priority;
    this.stream.priority = priority.urgency;
    this.stream.sequential = !priority.incremental;
  }

  onReset(_stream: Stream, code: number): void {
    // A client resets its side when it is told to stop, and still wants the response.
    if (this.receiving !== Stage.Over) this.onCancelled(code);
  }

  onStopSending(_stream: Stream, code: number): void {
    this.onCancelled(code);
  }

  protected onHead(section: Section): void {
    const head = readRequest(section);
    this.method = head.method;
    this.receiving = Stage.Content;
    this.toReceive = head.length;
    // An update that came first is the newer signal (RFC 9218 section 7).
    const wish = this.priority ? undefined : fieldValue(head.fields, "priority");
    if (wish !== undefined) this.prioritize(parsePriority(wish));
    this.host.onRequest(this, head);
  }

  protected headless(): Http3Error {
    return streamError(Http3Code.RequestIncomplete, "the stream ends before its request");
  }

  protected override onOversized(): void {
    if (this.receiving !== Stage.Head) super.onOversized();
    this.stopReading();
    this.respond(431);
    this.end();
    this.host.onWasted();
  }

  private onCancelled(code: number): void {
    if (this.receiving !== Stage.Over || this.sending !== Stage.Over) this.host.onWasted();
    this.abort(streamError(code, "the client cancelled the request"));
  }
}

export class ServerConnection extends Http3Connection<ServerExchange> {
  /** How many requests it has passed on. */
  requests = 0;
  /** The ID of the first request stream that the client has not opened. */
  private nextId = 0;
  private closedStreams = 0;
  /** Priorities of streams that are not open yet. The limit on streams bounds it. */
  private readonly foretold = new Map<number, Priority>();
  /** Requests of 0-RTT that wait for the handshake. */
  private readonly held = new Map<ServerExchange, RequestHead>();
  private readonly resets = new RateLimit(RESETS_PER_SECOND, RESET_BURST);

  constructor(
    quic: Connection,
    private readonly handler: ServerHandler,
  ) {
    super(quic);
  }

  /** Sends GOAWAY, rejects later requests, and closes once the earlier ones are answered. */
  shutDown(): void {
    if (this.draining) return;
    this.draining = true;
    this.control.send(controlFrame(FrameType.GoAway, [this.nextId]));
    this.closeIfDrained();
  }

  onEarlyData(): void {
    this.start();
  }

  onReady(): void {
    this.start();
    this.handler.onReady?.();
    for (const [exchange, head] of this.held) {
      this.held.delete(exchange);
      exchange.handler = {};
      this.onRequest(exchange, head);
      exchange.resume();
    }
  }

  /** Only a safe request may be a replay (RFC 8470), and none may come from a forged address. */
  onRequest(exchange: ServerExchange, head: RequestHead): void {
    const { state, addressValidated } = this.quic;
    if (state === "closed") return;
    exchange.early = state === "handshaking";
    if (exchange.early && !(addressValidated && isSafeMethod(head.method))) {
      exchange.pause();
      exchange.handler = { onError: () => this.held.delete(exchange) };
      this.held.set(exchange, head);
      return;
    }
    this.requests++;
    this.handler.onRequest(exchange, head);
  }

  /** A client's GOAWAY is about pushes, and there are none. */
  onGoAway(): void {}

  onPriorityUpdate(id: number, value: string): void {
    if (id % 4 !== 0 || id / 4 >= this.closedStreams + this.quic.settings.maxStreamsBidi)
      throw connectionError(Http3Code.IdError, "PRIORITY_UPDATE names no request that the client may make");
    const priority = parsePriority(value);
    if (id < this.nextId) this.exchanges.get(id)?.prioritize(priority);
    else if (priority) this.foretold.set(id, priority);
  }

  onWasted(): void {
    if (this.resets.take(this.quic.stats().lastReceived) > 0) return;
    this.fail(
      connectionError(
        Http3Code.ExcessiveLoad,
        `more than ${RESETS_PER_SECOND} requests a second were cancelled or invalid`,
      ),
    );
  }

  override onExchangeClosed(exchange: Exchange): void {
    if (this.exchanges.has(exchange.stream.id)) this.closedStreams++;
    super.onExchangeClosed(exchange);
  }

  override onClose(error: QuicError): void {
    super.onClose(error);
    this.handler.onClose?.(error);
  }

  protected onBidirectional(stream: Stream): void {
    const exchange = new ServerExchange(this, stream);
    this.exchanges.set(stream.id, exchange);
    this.nextId = stream.id + 4;
    exchange.prioritize(this.foretold.get(stream.id));
    this.foretold.delete(stream.id);
    if (!this.draining) return;
    exchange.cancel(Http3Code.RequestRejected);
    this.onWasted();
  }
}
