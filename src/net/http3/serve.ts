// An HTTP/3 server whose handler takes a Request and gives a Response.
import { lookup } from "node:dns/promises";
import { HTTP3_ALPN } from "../../http3/connection.js";
import { Http3Code } from "../../http3/errors.js";
import { TRANSPORT_LIMITS } from "../../http3/limits.js";
import { fieldValue, isBodiless, type RequestHead } from "../../http3/message.js";
import { ServerConnection, type ServerExchange } from "../../http3/server.js";
import type { Address } from "../../quic/address.js";
import type { HandshakeSummary } from "../../tls/handshake.js";
import type { CommonTlsOptions, ServerPolicy, TicketKeeper } from "../../tls/options.js";
import { serverHandshake } from "../../tls/server.js";
import { keyLogFromEnvironment, type Listener, serve as listen, type ServeOptions } from "../index.js";
import { Bodies, fieldsOf, type HeadersLike, pairsOf, withTrailers } from "./bodies.js";

/** A connection that has had no request for one to two such spans is closed. */
const IDLE_CHECK = 60_000;
/** The standard Request cannot stand for these. */
const FORBIDDEN_METHODS = /^(CONNECT|TRACE|TRACK)$/i;

export interface RequestContext {
  readonly remoteAddress: Address;
  readonly tls: HandshakeSummary;
  /** The request came in 0-RTT, and may be a replay. Its method is a safe one. */
  readonly early: boolean;
  /** Sends an informational response, such as 103. */
  inform(status: number, headers?: HeadersLike): void;
}

export type Handler = (request: Request, context: RequestContext) => Response | Promise<Response>;

export interface ServerOptions
  extends CommonTlsOptions,
    Omit<ServerPolicy, "alpn">,
    Omit<ServeOptions, "handshake" | "onConnection"> {
  /** A name or an address; "::", the default, is every address. */
  readonly host?: string;
  /** 0 takes a free port. */
  readonly port: number;
  readonly tickets?: TicketKeeper;
  /** Gets what the handler, or a response's body, throws. By default it goes to standard error. */
  readonly onError?: (error: unknown) => void;
}

class Call extends Bodies {
  readonly aborter = new AbortController();

  override onError(error: unknown): void {
    super.onError(error);
    // Later, so that no listener runs within the engine.
    queueMicrotask(() => this.aborter.abort(error));
  }
}

let dateSecond = 0;
let dateText = "";

function currentDate(): string {
  const second = Math.floor(Date.now() / 1000);
  if (second !== dateSecond) dateText = new Date(1000 * second).toUTCString();
  dateSecond = second;
  return dateText;
}

function answerEmpty(exchange: ServerExchange, status: number): void {
  exchange.respond(status);
  exchange.end();
}

export class Server {
  private readonly listener: Listener;
  /** Each with the number of its requests at the last check. */
  private readonly connections = new Map<ServerConnection, number>();
  private readonly idleTimer = setInterval(() => this.closeIdle(), IDLE_CHECK).unref();
  private readonly onError: (error: unknown) => void;
  private closing: Promise<void> | undefined;
  private onEmpty: (() => void) | undefined;

  constructor(
    address: Address,
    options: ServerOptions,
    private readonly handler: Handler,
  ) {
    this.onError = options.onError ?? console.error;
    this.listener = listen(address, {
      ...options,
      settings: { ...TRANSPORT_LIMITS, ...options.settings },
      handshake: serverHandshake({ keyLog: keyLogFromEnvironment(), ...options, alpn: [HTTP3_ALPN] }),
      onConnection: (quic) => {
        const connection: ServerConnection = new ServerConnection(quic, {
          onRequest: (exchange, head) => this.take(exchange, head),
          onClose: () => {
            this.connections.delete(connection);
            if (this.connections.size === 0) this.onEmpty?.();
          },
        });
        this.connections.set(connection, -1);
      },
    });
  }

  get address(): Address {
    return this.listener.address;
  }

  /** Takes no new request, and frees the port once those in hand are answered. */
  close(): Promise<void> {
    this.closing ??= new Promise<void>((resolve) => {
      this.listener.endpoint.accepting = false;
      this.onEmpty = () => setImmediate(resolve);
      for (const connection of this.connections.keys()) connection.shutDown();
      if (this.connections.size === 0) resolve();
    }).then(() => this.destroy());
    return this.closing;
  }

  /** Cuts every request, and frees the port. */
  destroy(): void {
    clearInterval(this.idleTimer);
    for (const { quic } of this.connections.keys()) quic.close(Http3Code.NoError);
    this.listener.close();
  }

  private closeIdle(): void {
    for (const [connection, before] of this.connections) {
      const idle = connection.exchanges.size === 0;
      if (idle && connection.requests === before) connection.shutDown();
      this.connections.set(connection, idle ? connection.requests : -1);
    }
  }

  private take(exchange: ServerExchange, head: RequestHead): void {
    const { method, scheme, authority, path } = head;
    const url = `${scheme}://${authority}${path === "*" ? "" : path}`;
    if (FORBIDDEN_METHODS.test(method) || !URL.canParse(url)) {
      answerEmpty(exchange, FORBIDDEN_METHODS.test(method) ? 501 : 400);
      return;
    }
    const call = new Call(exchange);
    const body = /^(GET|HEAD)$/i.test(method) ? null : call.receive(() => exchange.stopReading());
    const request = new Request(url, {
      method,
      headers: pairsOf(head),
      body,
      duplex: "half",
      signal: call.aborter.signal,
    });
    withTrailers(request, () => call.trailers());
    if (fieldValue(head.fields, "expect")?.toLowerCase() === "100-continue") exchange.respond(100);
    queueMicrotask(() => this.answer(exchange, call, request));
  }

  private async answer(exchange: ServerExchange, call: Call, request: Request): Promise<void> {
    const { route, handshake } = exchange.stream.connection;
    const inform = (status: number, headers?: HeadersLike): void => {
      if (!(status >= 100 && status < 200)) throw new RangeError(`${status} is no informational status`);
      exchange.respond(status, { fields: fieldsOf(new Headers(headers)) });
    };
    try {
      // A request that turned out to be malformed at once is not worth the handler's time.
      if (exchange.responded) return;
      const response = await this.handler(request, {
        remoteAddress: route.remote,
        tls: handshake.summary,
        early: exchange.early,
        inform,
      });
      if (!(response instanceof Response)) throw new TypeError("the handler must give a Response");
      const fields = fieldsOf(response.headers);
      if (!response.headers.has("date")) fields.push("date", currentDate());
      exchange.respond(response.status, { fields });
      const bodiless = isBodiless(request.method, response.status);
      if (bodiless) response.body?.cancel().catch(() => {});
      await call.send(bodiless ? null : response.body, response);
    } catch (error) {
      if (exchange.responded) exchange.cancel(Http3Code.InternalError);
      else answerEmpty(exchange, 500);
      if (!request.signal.aborted) this.onError(error);
    } finally {
      if (!call.isSettled) {
        exchange.stopReading();
        call.cutInput(new Error("the response ended before the request"));
      }
    }
  }
}

export async function serve(options: ServerOptions, handler: Handler): Promise<Server> {
  if (typeof handler !== "function") throw new TypeError("serve needs a handler after its options");
  const { address } = await lookup(options.host ?? "::");
  return new Server({ host: address, port: options.port }, options, handler);
}
