// One request on its way to the program, and the response on its way back.
import http from "node:http";
import { messageOf } from "../../src/core.js";
import {
  type ExchangeHandler,
  fieldValue,
  Http3Code,
  isBodiless,
  isSafeMethod,
  MAX_FIELD_SECTION,
  type RequestHead,
  type Section,
} from "../../src/http3/index.js";
import type { ProgramSocket } from "./program-socket.js";
import { endToEnd, forProgram, requestFields, responseFields, WITHOUT_CONTENT } from "./translate.js";
import type { Upstream } from "./upstream.js";

/**
 * A request waits until it is whole, or has this much content, or has taken this long. So a small one is checked
 * before the program sees any of it, has a length even if it came without, and can be sent again.
 */
const GATHER_BYTES = 64 * 1024;
const GATHER_TIME = 250;
/** Pieces of content cost memory whatever their size, so no more than this many wait for the program. */
const MAX_PIECES = 64;
/** Seconds for which a request may stand still before the program has seen it, or after it has answered. */
const MAX_UNFINISHED = 60;
const MAX_INFORMATIONAL = 16;

/** The client's end of a request, in any version of HTTP. It follows the HTTP/3 exchange. */
export interface Downstream {
  handler: ExchangeHandler;
  /** The request came in 0-RTT. */
  readonly early: boolean;
  readonly responded: boolean;
  /** How much of the response it could take now without waiting. */
  readonly room: number;
  respond(status: number, section: Section): void;
  write(chunk: Uint8Array): boolean;
  end(trailers?: Section): void;
  /** Ends it so that the client cannot take the response for whole. */
  cancel(code: number): void;
  stopReading(): void;
  pause(): void;
  resume(): void;
  /** For a request to become a WebSocket: takes over once the program has agreed. */
  upgrade?(fields: readonly string[], program: ProgramSocket): void;
}

export interface RelayHost {
  readonly upstream: Upstream;
  readonly forwarding: readonly string[];
  /** The port that the program believes its clients to use. */
  readonly programPort: number;
  /** The program failed to answer, or to finish. */
  onFailure(cause: string): void;
  onRelayEnd(relay: Relay): void;
}

/** Answers in the program's place. */
export function answer(client: Downstream, method: string, status: number, text: string): void {
  const body = Buffer.from(`${text}\n`);
  const fields = [
    "content-type",
    "text/plain; charset=utf-8",
    "content-length",
    `${body.length}`,
    "cache-control",
    "no-store",
  ];
  try {
    client.respond(status, { fields });
    if (!isBodiless(method, status)) client.write(body);
    client.end();
    client.stopReading();
  } catch {
    client.cancel(Http3Code.InternalError);
  }
}

export class Relay implements ExchangeHandler {
  private request: http.ClientRequest | undefined;
  private response: http.IncomingMessage | undefined;
  /** Content that the program has not been given; or all of it, while the request can be sent again. */
  private gathered: Buffer[] = [];
  private received = 0;
  private ended = false;
  private trailers: Section | undefined;
  private repeatable = false;
  private informational = 0;
  private unfinished = 0;
  /** Writes that the program has yet to take. */
  private pieces = 0;
  private timer: NodeJS.Timeout | undefined;
  /** The program's response is whole, and its end waits for that of the request. */
  private answered = false;
  /** What is left of the response's stated length, or NaN. */
  private unsent = Number.NaN;
  /** Sends the part of the response that would have told the client that it is whole. */
  private withheld: (() => void) | undefined;
  private over = false;

  constructor(
    private readonly host: RelayHost,
    private readonly client: Downstream,
    private readonly head: RequestHead,
  ) {
    client.handler = this;
  }

  begin(): void {
    const { fields, length, method } = this.head;
    if (length > 0 || (length < 0 && !WITHOUT_CONTENT.has(method))) this.startSoon();
    if (fieldValue(fields, "expect")?.toLowerCase() === "100-continue")
      this.guard(() => this.client.respond(100, { fields: [] }));
  }

  /** Called each second. */
  age(): void {
    if (this.answered) this.guard(() => this.concludeIfDue(++this.unfinished > MAX_UNFINISHED));
    if (this.request || ++this.unfinished <= MAX_UNFINISHED) return;
    answer(this.client, this.head.method, 408, "The request did not end.");
    this.finish(false);
  }

  /** The bytes that wait here, in either direction. */
  get held(): number {
    const { request, response } = this;
    const gathered = this.gathered.reduce((sum, chunk) => sum + chunk.length, 0);
    return (
      gathered +
      (request?.writableLength ?? 0) +
      (response?.readableLength ?? 0) +
      (request?.socket?.readableLength ?? 0)
    );
  }

  private get programHasGone(): boolean {
    const program = this.request?.socket as unknown as ProgramSocket;
    return program.isOver || program.destroyed;
  }

  cut(): void {
    this.client.cancel(Http3Code.ExcessiveLoad);
    this.finish(false);
  }

  onData(chunk: Buffer): void {
    if (this.over) return;
    this.received += chunk.length;
    this.gathered.push(chunk);
    if (this.request || this.received >= GATHER_BYTES || this.gathered.length >= MAX_PIECES) this.proceed();
    else this.startSoon();
  }

  onEnd(trailers: Section | undefined): void {
    if (this.over) return;
    this.ended = true;
    this.trailers = trailers;
    this.proceed();
  }

  onWritable(): void {
    this.response?.resume();
  }

  onError(): void {
    this.finish(false);
  }

  private startSoon(): void {
    this.timer ??= setTimeout(() => this.proceed(), GATHER_TIME);
  }

  private proceed(): void {
    this.unfinished = 0;
    this.guard(() => {
      if (this.answered && this.programHasGone) this.gathered = [];
      else if (this.request) this.forward(this.request);
      else this.start(false);
      if (this.answered) this.concludeIfDue(false);
    });
  }

  private start(again: boolean): void {
    const { head, client, host } = this;
    clearTimeout(this.timer);
    const length = head.length < 0 && this.ended && !this.trailers ? this.received : head.length;
    const headers = requestFields(head, length, host.forwarding);
    if (client.early && fieldValue(head.fields, "early-data") === undefined) headers.push("Early-Data", "1");
    if (client.upgrade) headers.push("Connection", "Upgrade", "Upgrade", "websocket");
    const { method, path } = head;
    const options = {
      agent: host.upstream,
      method,
      path,
      headers,
      maxHeaderSize: MAX_FIELD_SECTION,
      insecureHTTPParser: false,
      fresh: again,
    };
    const request = http.request(options as unknown as http.RequestOptions);
    request.maxHeadersCount = 0;
    this.request = request;
    this.repeatable =
      this.ended && !again && (isSafeMethod(method) || method === "PUT" || method === "DELETE");
    request.on("error", (error) => this.onRequestError(request, error));
    request.on("information", (information) => this.onInformation(information));
    request.on("response", (response) => {
      this.response = response;
      response.on("error", () => this.fail("its response was cut"));
      // By then the parser has all that came with the head, and it can leave in one packet.
      process.nextTick(() => this.guard(() => this.respond(response)));
    });
    request.on("upgrade", (response, socket, rest) =>
      this.onUpgrade(response, socket as unknown as ProgramSocket, rest),
    );
    if (!this.ended) request.flushHeaders();
    this.forward(request);
  }

  /** The last byte of a stated length waits for the request's end, or else a spoilt request could pass for whole. */
  private forward(request: http.ClientRequest): void {
    const { gathered, ended, trailers } = this;
    if (!this.repeatable) this.gathered = [];
    const last = !ended && this.received === this.head.length ? gathered.pop() : undefined;
    if (last) {
      gathered.push(last.subarray(0, -1));
      this.gathered.push(last.subarray(-1));
    }
    let room = true;
    for (const chunk of gathered) {
      if (chunk.length === 0) continue;
      this.pieces++;
      room = request.write(chunk, () => --this.pieces === 0 && !this.over && this.client.resume());
    }
    if (trailers) request.addTrailers(pairsOf(forProgram(trailers.fields)));
    if (ended) request.end();
    else if (!room || this.pieces >= MAX_PIECES) this.client.pause();
  }

  private onRequestError(request: http.ClientRequest, error: Error): void {
    if (this.over || request !== this.request || this.response?.complete) return;
    // The program may have closed an idle connection just as we took it.
    const stale =
      request.reusedSocket && !this.response && this.informational === 0 && !("rawPacket" in error);
    if (stale && this.repeatable) this.guard(() => this.start(true));
    else this.fail(error.message);
  }

  private onInformation({ statusCode, rawHeaders }: http.InformationEvent): void {
    if (++this.informational > MAX_INFORMATIONAL || statusCode === 100) return;
    this.guard(() => this.client.respond(statusCode, { fields: endToEnd(rawHeaders) }));
  }

  private onUpgrade(response: http.IncomingMessage, socket: ProgramSocket, rest: Buffer): void {
    if (this.over || !this.client.upgrade || response.headers.upgrade?.toLowerCase() !== "websocket") {
      socket.cut();
      this.fail("it switched protocols unasked");
      return;
    }
    socket.unshift(rest);
    this.client.upgrade(endToEnd(response.rawHeaders), socket);
    socket.once("close", () => this.finish(true));
  }

  private respond(response: http.IncomingMessage): void {
    const { client } = this;
    const { statusCode = 0, rawHeaders } = response;
    checkCoding(rawHeaders);
    if (statusCode < 200) throw new Error(`its final status is ${statusCode}`);
    const fields = responseFields(statusCode, rawHeaders, this.head.authority, this.host.programPort);
    const begin = (): void => client.respond(statusCode, { fields });
    if (!this.ended && this.head.length > 0 && statusCode < 400)
      this.unsent = isBodiless(this.head.method, statusCode)
        ? 0
        : Number(fieldValue(fields, "content-length"));
    if (this.unsent === 0) this.withheld = begin;
    else begin();
    const request = this.request as http.ClientRequest;
    if (!this.ended && !request.shouldKeepAlive) {
      // Node would end the connection with the response, though the program may still be reading.
      request.shouldKeepAlive = true;
      (response.socket as unknown as ProgramSocket).spent = true;
    }
    if (response.complete) {
      for (let chunk = response.read(); chunk; chunk = response.read()) this.send(chunk);
      this.concludeIfDue(false);
      return;
    }
    (response.socket as unknown as ProgramSocket).reader = client;
    response.on("data", (chunk: Buffer) => this.guard(() => this.send(chunk) || response.pause()));
    response.on("end", () => this.guard(() => this.concludeIfDue(false)));
  }

  /** Some clients stop their upload at the last byte of a response's stated length, so that byte waits for it. */
  private send(chunk: Buffer): boolean {
    this.unsent -= chunk.length;
    if (this.unsent !== 0) return this.client.write(chunk);
    this.withheld = () => this.client.write(chunk.subarray(-1));
    this.client.write(chunk.subarray(0, -1));
    return true;
  }

  /**
   * The response is whole. A program may say yes first and read the content later, and the end of the response
   * would stop the client from sending it. Only an error says that it is not wanted (RFC 9112 section 9.5).
   */
  private concludeIfDue(stalled: boolean): void {
    const { rawTrailers, statusCode = 0 } = this.response as http.IncomingMessage;
    this.answered = true;
    if (!this.ended && !stalled && statusCode < 400) {
      if (!this.programHasGone) return;
      // The rest of a stated length is read and dropped, as curl takes no success before it has sent all.
      if (this.head.length > 0) {
        this.client.resume();
        return;
      }
    }
    this.withheld?.();
    this.client.end(rawTrailers.length > 0 ? { fields: endToEnd(rawTrailers) } : undefined);
    if (!this.ended) this.client.stopReading();
    this.finish(this.request?.writableEnded === true);
  }

  private guard(step: () => unknown): void {
    try {
      if (!this.over) step();
    } catch (error) {
      this.fail(messageOf(error));
    }
  }

  private fail(cause: string): void {
    if (this.over) return;
    this.host.onFailure(cause);
    if (this.client.responded) this.client.cancel(Http3Code.InternalError);
    else answer(this.client, this.head.method, 502, "The server's program gave no valid answer.");
    this.finish(false);
  }

  private finish(whole: boolean): void {
    if (this.over) return;
    this.over = true;
    clearTimeout(this.timer);
    this.gathered = [];
    const { request } = this;
    // Node may have handed the connection on already.
    if (!whole && request && !request.destroyed) {
      (request.socket as unknown as ProgramSocket | null)?.cut();
      request.destroy();
    }
    this.host.onRelayEnd(this);
  }
}

function pairsOf(fields: readonly string[]): [string, string][] {
  return fields.flatMap((name, i) => (i % 2 === 0 ? [[name, fields[i + 1]] as [string, string]] : []));
}

/** Node undoes "chunked" alone, and the client could not be told of any other transfer coding. */
function checkCoding(raw: readonly string[]): void {
  for (let i = 0; i < raw.length; i += 2) {
    if (raw[i].length !== 17 || raw[i].toLowerCase() !== "transfer-encoding") continue;
    if (!/^(chunked|identity)$/i.test(raw[i + 1])) throw new Error("its transfer coding is not chunked");
  }
}
