// Between an exchange and the standard types: headers, bodies as web streams, and trailers.
import type { Exchange, ExchangeHandler } from "../../http3/exchange.js";
import { CONNECTION_SPECIFIC } from "../../http3/message.js";
import type { Section } from "../../http3/qpack/decoder.js";

/** How much of a body is read ahead of its consumer. */
const READ_AHEAD = 64 * 1024;
/** What a chunk weighs besides its bytes, so that tiny ones cannot pile up. */
const CHUNK_COST = 256;

export type HeadersLike = ConstructorParameters<typeof Headers>[0];
type Message = Request | Response;

const trailers = new WeakMap<Message, () => HeadersLike | Promise<HeadersLike>>();

/** Gives a message trailers. A function is called once the body has been sent. */
export function withTrailers<Kind extends Message>(
  message: Kind,
  fields: HeadersLike | (() => HeadersLike | Promise<HeadersLike>),
): Kind {
  trailers.set(message, typeof fields === "function" ? fields : () => fields);
  return message;
}

/** The trailers of a message, once its body has been read. Empty if it has none. */
export async function trailersOf(message: Message): Promise<Headers> {
  return new Headers(await trailers.get(message)?.());
}

export function hasTrailers(message: Message): boolean {
  return trailers.has(message);
}

export function pairsOf({ fields }: Section): [string, string][] {
  const pairs: [string, string][] = [];
  for (let i = 0; i < fields.length; i += 2) pairs.push([fields[i], fields[i + 1]]);
  return pairs;
}

/** Leaves out the fields of HTTP/1.1's connections, which code that was written for it may set. */
export function fieldsOf(headers: Headers): string[] {
  const fields: string[] = [];
  for (const [name, value] of headers) {
    if (name !== "host" && !CONNECTION_SPECIFIC.has(name)) fields.push(name, value);
  }
  return fields;
}

/** The handler of an exchange. It offers the peer's content as a web stream, and sends ours from one. */
export class Bodies implements ExchangeHandler {
  private controller: ReadableStreamDefaultController<Uint8Array> | undefined;
  private source: ReadableStreamDefaultReader<Uint8Array> | undefined;
  private wakeSender: (() => void) | undefined;
  private stopped = false;
  /** How the peer's message ended. */
  private outcome: { readonly trailers?: Section | undefined; readonly error?: unknown } | undefined;
  private readonly awaitingOutcome: (() => void)[] = [];

  constructor(protected readonly exchange: Exchange) {
    exchange.handler = this;
  }

  /** The peer's message has ended, whole or not. */
  get isSettled(): boolean {
    return this.outcome !== undefined;
  }

  /** The peer's content from now on. Without this call it is dropped. */
  receive(onCancel: () => void): ReadableStream<Uint8Array> {
    return new ReadableStream<Uint8Array>(
      {
        start: (controller) => {
          this.controller = controller;
        },
        pull: () => {
          this.onWaiting(this.outcome === undefined);
          this.exchange.resume();
        },
        cancel: (reason) => {
          this.controller = undefined;
          this.settle({ error: reason ?? new Error("the body was cancelled") });
          onCancel();
        },
      },
      { highWaterMark: READ_AHEAD, size: (chunk) => chunk.length + CHUNK_COST },
    );
  }

  async trailers(): Promise<HeadersLike> {
    if (!this.outcome) await new Promise<void>((resolve) => this.awaitingOutcome.push(resolve));
    if (this.outcome?.error) throw this.outcome.error;
    return this.outcome?.trailers && pairsOf(this.outcome.trailers);
  }

  /** Sends `body`, the trailers of `message`, and the end. If it rejects, the caller must cancel the exchange. */
  async send(body: ReadableStream<Uint8Array> | null, message: Message): Promise<void> {
    const { exchange } = this;
    this.source = body?.getReader();
    try {
      while (this.source && !this.stopped) {
        const { done, value } = await this.source.read();
        if (done) break;
        if (!(value instanceof Uint8Array)) throw new TypeError("a body's chunks must be Uint8Arrays");
        if (!exchange.write(value) && !this.stopped)
          await new Promise<void>((resolve) => (this.wakeSender = resolve));
      }
      if (!this.stopped)
        exchange.end(hasTrailers(message) ? { fields: fieldsOf(await trailersOf(message)) } : undefined);
    } finally {
      this.onStopped();
    }
  }

  onData(chunk: Buffer): void {
    const { controller } = this;
    if (!controller) return;
    // A small Buffer shares its memory with others, which the reader must not see.
    controller.enqueue(
      chunk.length === chunk.buffer.byteLength ? new Uint8Array(chunk.buffer) : new Uint8Array(chunk),
    );
    if ((controller.desiredSize ?? 0) > 0) return;
    this.exchange.pause();
    this.onWaiting(false);
  }

  onEnd(section: Section | undefined): void {
    this.controller?.close();
    this.settle({ trailers: section });
  }

  onWritable(): void {
    this.wakeSender?.();
  }

  onStopped(): void {
    this.stopped = true;
    this.source?.cancel().catch(() => {});
    this.wakeSender?.();
  }

  onError(error: unknown): void {
    this.cutInput(error);
    this.onStopped();
  }

  /** The peer's content will not be read to its end. */
  cutInput(error: unknown): void {
    this.controller?.error(error);
    this.settle({ error });
  }

  /** Whether a consumer waits for the peer. */
  protected onWaiting(_waiting: boolean): void {}

  private settle(outcome: Bodies["outcome"]): void {
    this.controller = undefined;
    this.outcome ??= outcome;
    this.onWaiting(false);
    for (const resolve of this.awaitingOutcome.splice(0)) resolve();
  }
}
