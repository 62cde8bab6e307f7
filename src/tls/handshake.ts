// The seam between a TLS 1.3 handshake and the QUIC connection that carries it (RFC 9001 section 4).
import type { AeadName } from "../crypto/packet-protection.js";
import type { GroupName } from "./options.js";

export const enum Level {
  Initial,
  EarlyData,
  Handshake,
  Application,
}

/** The most certificates that a peer may send. */
export const MAX_CHAIN_LENGTH = 10;

export interface CipherSuite {
  readonly id: number;
  readonly aead: AeadName;
  readonly hash: "sha256" | "sha384";
  readonly keyLength: number;
}

/** What a handshake asks of its connection. Any method may throw; the handshake lets that pass. */
export interface HandshakeHost {
  /** Milliseconds since 1970, for certificates and tickets. */
  wallClock(): number;
  sendCrypto(level: Level, bytes: Uint8Array): void;
  installSecret(level: Level, use: "seal" | "open", suite: CipherSuite, secret: Uint8Array): void;
  /** A server asks only after it has passed on the client's. */
  localTransportParameters(): Uint8Array;
  /** A server calls this before it sends anything, because the QUIC version may change here. */
  receiveTransportParameters(bytes: Uint8Array): void;
  /** Opaque QUIC state to keep with a ticket: by a server that issues one, and by a client that gets one. */
  ticketContext(): Uint8Array;
  /** May a ticket that holds this context be used for resumption, on this connection? */
  allowsResumption(context: Uint8Array): boolean;
  /** May it carry 0-RTT too? On a client, true also puts the remembered limits in force. */
  allowsEarlyData(context: Uint8Array): boolean;
  /** Tells a client that offered 0-RTT the outcome, before it installs any 1-RTT secret. */
  earlyDataAnswered(accepted: boolean): void;
  /** Our Finished is sent and the peer's is verified. */
  handshakeComplete(): void;
  /** Continues after an asynchronous step. The host runs `step` unless it has closed, and catches errors. */
  resume(step: () => void): void;
}

/** What the handshake has settled so far. Names are the peer's text. */
export interface HandshakeSummary {
  readonly alpn: string | undefined;
  readonly serverName: string | undefined;
  /** DER, leaf first; on a resumed connection, those of the original one. */
  readonly peerCertificates: readonly Uint8Array[];
  readonly resumed: boolean;
  readonly earlyData: boolean;
  readonly suite?: CipherSuite;
  readonly group?: GroupName;
  /** The very `identity` array of the external key that authenticated this connection, or the one that it resumes. */
  readonly pskIdentity?: Uint8Array | undefined;
}

/** A failure throws, as a TlsError when an alert describes it. */
export interface Handshake {
  readonly summary: HandshakeSummary;
  /** A client sends its ClientHello. A server does nothing. */
  start(): void;
  /** CRYPTO bytes in order, cut anywhere. The handshake may keep `bytes`. */
  receive(level: Level, bytes: Uint8Array): void;
  /** The connection has ended: give up any pending signature. */
  abandon(): void;
}

/** Ends the handshake with an alert (RFC 8446 section 6). The message is for our log, not for the peer. */
export class TlsError extends Error {
  /** What the peer is told beside the alert. */
  reason = "";

  constructor(
    readonly alert: number,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
    this.name = "TlsError";
  }
}

/** A breach of QUIC's own rules for TLS, which closes with PROTOCOL_VIOLATION rather than with the alert. */
export class QuicRuleError extends TlsError {}
