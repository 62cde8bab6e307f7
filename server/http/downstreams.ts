// Requests of Node's HTTP/2 and HTTP/1.1 servers, in the shape that a relay takes.
import type http from "node:http";
import http2 from "node:http2";
import type { Duplex, Readable, Writable } from "node:stream";
import { type ExchangeHandler, fieldValue, isBodiless, type Section } from "../../src/http3/index.js";
import type { ProgramSocket } from "./program-socket.js";
import type { Downstream } from "./relay.js";

const GONE = new Error("the client has gone") as Parameters<Required<ExchangeHandler>["onError"]>[0];

const RESET_DELAY = 500;

/** Browsers read each of these fields by itself, and not as part of a list. */
const APART = /^(set-cookie|(www|proxy)-authenticate|strict-transport-security|content-disposition)$/;
/** These are no lists either, but Node sends only one of each. */
const SINGLE = /^(age|content-(location|range)|date|etag|expires|last-modified|location|retry-after)$/;

/** Node wants the values of one name together. */
function grouped(fields: readonly string[]): Record<string, string | string[]> {
  const groups: Record<string, string | string[]> = Object.create(null);
  for (let i = 0; i < fields.length; i += 2) {
    const earlier = groups[fields[i]];
    const value = fields[i + 1];
    if (earlier === undefined) groups[fields[i]] = value;
    else if (APART.test(fields[i])) groups[fields[i]] = [earlier, value].flat();
    else if (!SINGLE.test(fields[i])) groups[fields[i]] = `${earlier}, ${value}`;
  }
  return groups;
}

abstract class NodeDownstream implements Downstream {
  handler: ExchangeHandler = {};
  readonly early = false;
  responded = false;
  protected finished = false;

  constructor(
    private readonly input: Readable,
    private readonly output: Writable,
    /** The value of Alt-Svc. */
    private readonly alternative: string,
  ) {
    output.on("drain", () => this.handler.onWritable?.());
    output.on("error", () => {}).on("close", () => this.finished || this.handler.onError?.(GONE));
    input.on("error", () => {});
  }

  get room(): number {
    return this.output.writableLength > 0 ? 0 : 64 * 1024;
  }

  /** Starts to pass the request's content on. */
  start(): void {
    this.input.on("data", (chunk: Buffer) => this.handler.onData?.(chunk));
    this.input.on("end", () =>
      this.isWhole() ? this.handler.onEnd?.(this.trailers()) : this.handler.onError?.(GONE),
    );
  }

  respond(status: number, { fields }: Section): void {
    if (status < 200) {
      this.inform(status, fields);
      return;
    }
    // A client that we turn away would fare no better over QUIC.
    const tells = status !== 403 && fieldValue(fields, "alt-svc") === undefined;
    this.begin(status, tells ? [...fields, "alt-svc", this.alternative] : [...fields]);
    this.responded = true;
  }

  write(chunk: Uint8Array): boolean {
    return this.output.write(chunk);
  }

  stopReading(): void {
    this.handler = {};
    this.input.resume();
  }

  pause(): void {
    this.input.pause();
  }

  resume(): void {
    this.input.resume();
  }

  abstract end(trailers?: Section): void;
  abstract cancel(): void;
  protected abstract inform(status: number, fields: readonly string[]): void;
  protected abstract begin(status: number, fields: string[]): void;
  protected abstract isWhole(): boolean;
  protected abstract trailers(): Section | undefined;
}

export class Http2Downstream extends NodeDownstream {
  private received: Section | undefined;
  private awaitsTrailers = false;

  constructor(
    private readonly stream: http2.ServerHttp2Stream,
    private readonly method: string,
    alternative: string,
  ) {
    super(stream, stream, alternative);
    stream.on("trailers", (_headers: unknown, _flags: number, fields: string[]) => {
      this.received = { fields };
    });
  }

  end(trailers?: Section): void {
    const { stream } = this;
    this.finished = true;
    stream.once("wantTrailers", () => {
      try {
        stream.sendTrailers(grouped(trailers?.fields ?? []));
      } catch {
        this.cancel();
      }
    });
    stream.end();
  }

  /** Some clients stop sending once they have the response, and wait to hear that they may (RFC 9113 section 8.1). */
  override stopReading(): void {
    const { stream } = this;
    super.stopReading();
    // The reset must not overtake the response's end, and some clients take one that comes with it for a failure.
    const reset = (): unknown =>
      setTimeout(() => stream.destroyed || stream.state.remoteClose || stream.close(), RESET_DELAY).unref();
    if (this.awaitsTrailers) stream.once("wantTrailers", reset);
    else reset();
  }

  cancel(): void {
    this.stream.destroy(new Error("the response was cut"));
  }

  protected inform(status: number, fields: readonly string[]): void {
    if (!this.stream.closed) this.stream.additionalHeaders({ ...grouped(fields), ":status": status });
  }

  protected begin(status: number, fields: string[]): void {
    // While Node waits for trailers, nothing but `end` can make the response look whole.
    const waitForTrailers = !isBodiless(this.method, status) && status !== 205;
    this.awaitsTrailers = waitForTrailers;
    this.stream.respond({ ...grouped(fields), ":status": status }, { waitForTrailers });
  }

  /** Node reports the end of a stream that was reset, too. */
  protected isWhole(): boolean {
    const { stream } = this;
    return !stream.aborted && !stream.destroyed && stream.rstCode === http2.constants.NGHTTP2_NO_ERROR;
  }

  protected trailers(): Section | undefined {
    return this.received;
  }
}

export class Http1Downstream extends NodeDownstream {
  constructor(
    protected readonly request: http.IncomingMessage,
    protected readonly response: http.ServerResponse,
    alternative: string,
  ) {
    super(request, response, alternative);
  }

  end(trailers?: Section): void {
    this.finished = true;
    if (trailers) this.response.addTrailers(grouped(trailers.fields));
    this.response.end();
  }

  cancel(): void {
    this.request.socket.destroy();
  }

  /** Clients of HTTP/1.1 are known to take other informational responses for the final one. */
  protected inform(status: number): void {
    if (status === 100 && this.request.httpVersion === "1.1") this.response.writeContinue();
  }

  protected begin(status: number, fields: string[]): void {
    // Node refuses to announce trailers where it cannot send them.
    this.response.writeHead(
      status,
      fields.filter((_, i) => fields[i & ~1] !== "trailer"),
    );
    if (fieldValue(fields, "content-length") === undefined) this.response.flushHeaders();
  }

  protected isWhole(): boolean {
    return this.request.complete;
  }

  protected trailers(): Section | undefined {
    const { rawTrailers } = this.request;
    return rawTrailers.length > 0
      ? { fields: rawTrailers.map((text, i) => (i % 2 ? text : text.toLowerCase())) }
      : undefined;
  }
}

/** A request to become a WebSocket. Node has left the connection to us, so any other answer is its last. */
export class UpgradeDownstream extends Http1Downstream {
  override start(): void {
    this.handler.onEnd?.(undefined);
  }

  upgrade(fields: readonly string[], program: ProgramSocket): void {
    const client: Duplex = this.request.socket;
    const lines = fields.map((text, i) => (i % 2 ? `${text}\r\n` : `${text}: `)).join("");
    this.finished = true;
    this.response.detachSocket(this.request.socket);
    client.write(
      `HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n${lines}\r\n`,
      "latin1",
    );
    client.pipe(program).pipe(client);
    client.on("close", () => (client.readableEnded ? program.end(() => program.destroy()) : program.cut()));
    program.on("close", () => program.readableEnded || client.destroy());
  }
}
