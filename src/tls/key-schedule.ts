// The transcript (RFC 8446 section 4.4.1) and the secrets that follow from it (section 7.1).
import { type CryptoEngine, HASH_LENGTH, type HashName } from "../crypto/engine.js";
import { hkdfExpandLabel, hkdfExtract } from "../crypto/hkdf.js";
import { concat, EMPTY } from "./codec.js";
import { MessageType, writeMessage } from "./messages.js";

export class Transcript {
  private messages: Uint8Array[] = [];

  constructor(private readonly engine: CryptoEngine) {}

  add(message: Uint8Array): void {
    this.messages.push(message);
  }

  /** The hash of the messages so far, followed by `more`. */
  digest(hash: HashName, more: Uint8Array = EMPTY): Uint8Array {
    return this.engine.hash(hash, concat(...this.messages, more));
  }

  /** Before a HelloRetryRequest is added, the first ClientHello gives way to its hash. */
  collapse(hash: HashName): void {
    this.messages = [writeMessage(MessageType.MessageHash, this.digest(hash))];
  }

  clear(): void {
    this.messages = [];
  }
}

/** One stage of the schedule: the early, the handshake or the master secret. */
export class KeySchedule {
  private constructor(
    private readonly engine: CryptoEngine,
    readonly hash: HashName,
    private readonly secret: Uint8Array,
  ) {}

  static early(engine: CryptoEngine, hash: HashName, psk?: Uint8Array): KeySchedule {
    const zeros = new Uint8Array(HASH_LENGTH[hash]);
    return new KeySchedule(engine, hash, hkdfExtract(engine, hash, zeros, psk ?? zeros));
  }

  next(input: Uint8Array = new Uint8Array(HASH_LENGTH[this.hash])): KeySchedule {
    const { engine, hash } = this;
    return new KeySchedule(engine, hash, hkdfExtract(engine, hash, this.derive("derived"), input));
  }

  derive(label: string, transcriptHash: Uint8Array = this.engine.hash(this.hash, EMPTY)): Uint8Array {
    return this.expand(this.secret, label, transcriptHash);
  }

  /** Section 4.4.4. */
  finished(baseKey: Uint8Array, transcriptHash: Uint8Array): Uint8Array {
    return this.engine.hmac(this.hash, this.expand(baseKey, "finished", EMPTY), transcriptHash);
  }

  /** Section 4.2.11.2. */
  binder(kind: "ext" | "res", transcriptHash: Uint8Array): Uint8Array {
    return this.finished(this.derive(`${kind} binder`), transcriptHash);
  }

  /** Section 4.6.1. */
  ticketSecret(resumptionSecret: Uint8Array, nonce: Uint8Array): Uint8Array {
    return this.expand(resumptionSecret, "resumption", nonce);
  }

  private expand(secret: Uint8Array, label: string, context: Uint8Array): Uint8Array {
    return hkdfExpandLabel(this.engine, this.hash, secret, label, HASH_LENGTH[this.hash], context);
  }
}
