// One attempt at one request of `fetch`.
import type { ClientExchange, Request as Head } from "../../http3/client.js";
import { Http3Code, Http3Error } from "../../http3/errors.js";
import { isBodiless, isSafeMethod, type ResponseHead } from "../../http3/message.js";
import { QuicError } from "../../quic/errors.js";
import { Bodies } from "./bodies.js";
import type { Pool } from "./pool.js";

export interface Attempt {
  readonly url: URL;
  readonly head: Head;
  /** It gives the signal and the trailers. */
  readonly request: Request;
  readonly body: () => ReadableStream<Uint8Array> | null;
  readonly onInformational: (head: ResponseHead) => void;
}

export interface Answer {
  readonly head: ResponseHead;
  readonly body: ReadableStream<Uint8Array> | null;
  readonly bodies: Bodies;
}

/** A failure after which the request may be made again. */
export class Repeatable {
  constructor(readonly cause: unknown) {}
}

/** Those that wait for a server, and so keep the process alive. */
const waiters = new Set<object>();
let lifeline: NodeJS.Timeout | undefined;

function setWaiting(waiter: object, waiting: boolean): void {
  if (waiting) waiters.add(waiter);
  else waiters.delete(waiter);
  lifeline ??= setInterval(() => {}, 2 ** 30);
  if (waiters.size > 0) lifeline.ref();
  else lifeline.unref();
}

class Call extends Bodies {
  constructor(
    exchange: ClientExchange,
    private readonly attempt: Attempt,
    private readonly reused: boolean,
    private readonly resolve: (answer: Answer) => void,
    private readonly reject: (error: unknown) => void,
    private readonly onOver: () => void,
  ) {
    super(exchange);
  }

  fail(error: unknown): void {
    this.exchange.cancel();
    this.onError(error);
  }

  onResponse(head: ResponseHead): void {
    if (head.status < 200) {
      queueMicrotask(() => this.attempt.onInformational(head));
      return;
    }
    const empty = isBodiless(this.attempt.head.method, head.status) || head.status === 205;
    this.resolve({ head, body: empty ? null : this.receive(() => this.fail(undefined)), bodies: this });
  }

  override onEnd(...trailers: Parameters<Bodies["onEnd"]>): void {
    super.onEnd(...trailers);
    this.onOver();
  }

  override onError(error: unknown): void {
    const { method } = this.attempt.head;
    const rejected = error instanceof Http3Error && error.code === Http3Code.RequestRejected;
    const stale = error instanceof QuicError && this.reused && isSafeMethod(method);
    super.onError(error);
    this.reject(rejected || stale ? new Repeatable(error) : error);
    this.onOver();
  }

  protected override onWaiting(waiting: boolean): void {
    setWaiting(this, waiting);
  }
}

/** Resolves once the final response has begun. */
export function call(pool: Pool, attempt: Attempt): Promise<Answer> {
  const { request, head } = attempt;
  const { signal } = request;
  setWaiting(attempt, true);
  return new Promise<Answer>((resolve, reject) => {
    let started: Call | undefined;
    const onAbort = (): void => (started ? started.fail(signal.reason) : reject(signal.reason));
    const forget = (): void => signal.removeEventListener("abort", onAbort);
    signal.addEventListener("abort", onAbort);
    pool.apply(attempt.url, {
      head,
      signal,
      onStarted: (exchange, reused) => {
        const made = new Call(exchange, attempt, reused, resolve, reject, forget);
        started = made;
        made.send(attempt.body(), request).catch((error) => made.fail(error));
      },
      onFailed: (error) => {
        forget();
        reject(error);
      },
    });
  }).finally(() => setWaiting(attempt, false));
}
