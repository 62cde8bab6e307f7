// Runs a handshake's states: cuts the CRYPTO bytes into messages, and suspends on a signer or a look-up.
import { messageOf } from "../text.js";
import { Alert } from "./alert.js";
import { EMPTY } from "./codec.js";
import type { Context } from "./context.js";
import { type Handshake, type HandshakeSummary, type Level, QuicRuleError, TlsError } from "./handshake.js";
import { MessageType, wholeMessageLength } from "./messages.js";
import type { SchemeName, Signer } from "./options.js";

/** Waits for one of a few messages, at one level. A handler gets the message with its header. */
export interface Expecting {
  readonly level: Level;
  readonly on: { readonly [Type in MessageType]?: (message: Uint8Array) => State };
}

/** Waits for our own signature. Meanwhile the peer has nothing to send. */
export interface Signing {
  readonly signer: Signer;
  readonly scheme: SchemeName;
  readonly content: Uint8Array;
  signed(signature: Uint8Array): State;
}

/** Waits for something that our own side needs. What the peer sends meanwhile is kept for later. */
interface Waiting {
  readonly until: Promise<unknown>;
  next(): State;
}

export type State = Expecting | Signing | Waiting;

/** `next` now, or once `pending` has settled. */
export function after(pending: Promise<unknown> | undefined, next: () => State): State {
  return pending ? { until: pending, next } : next();
}

/** More than the rest of any flight. */
const MAX_BACKLOG_BYTES = 16_384;

/** For each signer. Further handshakes fail at once rather than queue without end. */
export const MAX_PENDING_SIGNATURES = 1024;

const pendingSignatures = new WeakMap<Signer, Set<Machine>>();

function signerFailure(cause: unknown): TlsError {
  return new TlsError(Alert.InternalError, `the signer failed: ${messageOf(cause)}`, { cause });
}

export class Machine implements Handshake {
  readonly summary: HandshakeSummary;
  /** Undefined before the start, while signing, and for good after a failure. */
  private expecting: Expecting | undefined;
  private signing: { readonly abort: AbortController; readonly queue: Set<Machine> } | undefined;
  /** The start of a message whose rest is to come: the first `heldLength` bytes. */
  private held: Uint8Array = EMPTY;
  private heldLength = 0;
  /** Defined while waiting. */
  private backlog: { bytes: number; readonly pieces: [Level, Uint8Array][] } | undefined;

  /** `first` is the first state, or sends the first message and returns the state after it. */
  constructor(
    private readonly context: Context,
    private readonly first: Expecting | (() => State),
  ) {
    this.summary = context.summary;
    if (typeof first !== "function") this.expecting = first;
  }

  start(): void {
    if (typeof this.first === "function") this.enter(this.first());
  }

  receive(level: Level, bytes: Uint8Array): void {
    let rest = this.heldLength > 0 ? this.hold(bytes) : bytes;
    while (rest.length > 0) {
      if (this.backlog) {
        this.backlog.bytes += rest.length;
        if (this.backlog.bytes > MAX_BACKLOG_BYTES) {
          throw new TlsError(Alert.UnexpectedMessage, "too many TLS bytes came out of turn");
        }
        this.backlog.pieces.push([level, new Uint8Array(rest)]);
        return;
      }
      const state = this.expecting;
      this.expecting = undefined;
      const handle = state?.level === level ? state.on[rest[0] as MessageType] : undefined;
      if (!handle) {
        const name = MessageType[rest[0]] ?? `type ${rest[0]}`;
        // RFC 9001 section 4.1.3.
        const Fault = state && level < state.level ? QuicRuleError : TlsError;
        throw new Fault(Alert.UnexpectedMessage, `a TLS message (${name}) came out of turn`);
      }
      const length = wholeMessageLength(rest);
      if (length === undefined) {
        if (this.heldLength === 0) this.hold(rest);
        this.expecting = state;
        return;
      }
      this.held = EMPTY;
      this.heldLength = 0;
      this.enter(handle(rest.subarray(0, length)));
      rest = rest.subarray(length);
    }
  }

  abandon(): void {
    this.expecting = this.backlog = undefined;
    this.stopSigning()?.abort();
  }

  /** The room doubles, so that a message sent a byte at a time costs no more than its length. */
  private hold(bytes: Uint8Array): Uint8Array {
    const length = this.heldLength + bytes.length;
    if (length > this.held.length) {
      const larger = new Uint8Array(2 * length);
      larger.set(this.held);
      this.held = larger;
    }
    this.held.set(bytes, this.heldLength);
    this.heldLength = length;
    return this.held.subarray(0, length);
  }

  private enter(state: State): void {
    if ("signer" in state) this.sign(state);
    else if ("until" in state) this.wait(state);
    else this.expecting = state;
  }

  private wait({ until, next }: Waiting): void {
    this.backlog = { bytes: 0, pieces: [] };
    const proceed = (): void =>
      this.context.host.resume(() => {
        const { backlog } = this;
        if (!backlog) return;
        this.backlog = undefined;
        this.enter(next());
        for (const [level, bytes] of backlog.pieces) this.receive(level, bytes);
      });
    until.then(proceed, proceed);
  }

  private sign({ signer, scheme, content, signed }: Signing): void {
    const queue = pendingSignatures.get(signer) ?? new Set();
    pendingSignatures.set(signer, queue);
    if (queue.size >= MAX_PENDING_SIGNATURES) {
      throw new TlsError(Alert.InternalError, `${MAX_PENDING_SIGNATURES} signatures are pending already`);
    }
    const abort = new AbortController();
    let answer: Uint8Array | Promise<Uint8Array>;
    try {
      answer = signer.sign(scheme, content, abort.signal);
    } catch (error) {
      throw signerFailure(error);
    }
    if (answer instanceof Uint8Array) {
      this.enter(signed(answer));
      return;
    }

    this.signing = { abort, queue: queue.add(this) };
    const resume = (step: () => State): void => {
      if (this.stopSigning()) this.context.host.resume(() => this.enter(step()));
    };
    Promise.resolve(answer).then(
      (signature) => resume(() => signed(signature)),
      (error: unknown) =>
        resume(() => {
          throw signerFailure(error);
        }),
    );
  }

  private stopSigning(): AbortController | undefined {
    const { signing } = this;
    this.signing = undefined;
    signing?.queue.delete(this);
    return signing?.abort;
  }
}
