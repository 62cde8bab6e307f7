/** RFC 9000 section 20.1, and RFC 9368 section 10.2. */
export const enum TransportCode {
  NoError = 0x00,
  Internal = 0x01,
  ConnectionRefused = 0x02,
  FlowControl = 0x03,
  StreamLimit = 0x04,
  StreamState = 0x05,
  FinalSize = 0x06,
  FrameEncoding = 0x07,
  TransportParameter = 0x08,
  ConnectionIdLimit = 0x09,
  ProtocolViolation = 0x0a,
  InvalidToken = 0x0b,
  Application = 0x0c,
  CryptoBufferExceeded = 0x0d,
  KeyUpdate = 0x0e,
  AeadLimitReached = 0x0f,
  NoViablePath = 0x10,
  VersionNegotiation = 0x11,
  /** Plus a TLS alert. */
  Crypto = 0x100,
}

export type CloseKind =
  /** Our application called `close`. */
  | "local"
  /** The peer sent CONNECTION_CLOSE. */
  | "peer"
  /** We found a fault and told the peer. `cause` is the TlsError, if it was one. */
  | "fault"
  /** The handshake took too long, or the peer was silent for the idle timeout. */
  | "timeout"
  /** A stateless reset: the peer has forgotten the connection. */
  | "reset"
  /** The peer's host says that nothing listens on the port. */
  | "refused"
  /** There was no route to the peer during the handshake. */
  | "unreachable"
  /** A firewall refused or dropped the handshake's datagrams. `cause` is the `Report`. */
  | "blocked"
  /** The path does not carry datagrams of 1200 bytes, the least that QUIC needs. */
  | "mtu"
  /** The peer speaks no version that we do. */
  | "version";

/** What the network says of a datagram that did not get through. */
export type Report =
  /** "Port unreachable" from the peer's host; and from another, which must be a firewall. */
  | "refused"
  | "rejected"
  /** "Administratively prohibited". */
  | "prohibited"
  /** This host's own firewall dropped it. */
  | "dropped"
  | "unreachable"
  | "too-big";

/** Why our packets are not being answered: the latest report, or with none, several probes without an answer. */
export type Trouble = Report | "silent";

export interface CloseDetails {
  readonly code?: number;
  readonly application?: boolean;
  readonly frameType?: number;
  readonly reason?: string;
  readonly cause?: unknown;
}

/** Why a connection ended. `message` is safe to print; `reason` is the peer's own text, and is not. */
export class QuicError extends Error {
  readonly code: number;
  /** Whether `code` is the application's, rather than a TransportCode. */
  readonly application: boolean;
  readonly frameType: number;
  readonly reason: string;

  constructor(
    readonly kind: CloseKind,
    message: string,
    details: CloseDetails = {},
  ) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.name = "QuicError";
    this.code = details.code ?? TransportCode.NoError;
    this.application = details.application ?? false;
    this.frameType = details.frameType ?? 0;
    this.reason = details.reason ?? "";
  }

  /** The TLS alert that ended the handshake, from either side. */
  get alert(): number | undefined {
    const alert = this.code - TransportCode.Crypto;
    return !this.application && alert >= 0 && alert < 0x100 ? alert : undefined;
  }
}

/** A fault of the peer's. Thrown, it closes the one connection. */
export function fault(code: TransportCode, message: string): QuicError {
  return new QuicError("fault", message, { code });
}

/** Throws unless an application's error code fits a varint. */
export function checkCode(code: number): void {
  if (!Number.isInteger(code) || code < 0 || code > 2 ** 62) {
    throw new RangeError(`an error code must be a whole number from 0 to 2^62, not ${code}`);
  }
}
