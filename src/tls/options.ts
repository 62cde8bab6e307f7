// What the user of a handshake decides.
import type { KeyObject } from "node:crypto";
import type { CryptoEngine, HashName } from "../crypto/engine.js";
import type { AeadName } from "../crypto/packet-protection.js";

export type GroupName = "x25519mlkem768" | "x25519" | "p256" | "p384" | "p521";

export type CompressionName = "brotli" | "zlib";

export type SchemeName =
  | "ed25519"
  | "ecdsa_secp256r1_sha256"
  | "ecdsa_secp384r1_sha384"
  | "ecdsa_secp521r1_sha512"
  | "rsa_pss_rsae_sha256"
  | "rsa_pss_rsae_sha384"
  | "rsa_pss_rsae_sha512"
  | "rsa_pss_pss_sha256"
  | "rsa_pss_pss_sha384"
  | "rsa_pss_pss_sha512";

/** Holds a private key, here or elsewhere. A handshake waits for a promise without holding up any other. */
export interface Signer {
  /** The schemes that the key can sign with, the preferred one first. */
  readonly schemes: readonly SchemeName[];
  /** `abandoned` fires if the connection ends first. */
  sign(scheme: SchemeName, content: Uint8Array, abandoned: AbortSignal): Uint8Array | Promise<Uint8Array>;
}

export interface Credentials {
  /** DER, leaf first. */
  readonly chain: readonly Uint8Array[];
  readonly signer: Signer;
}

export interface PeerCertificate {
  /** DER, leaf first. Never empty. */
  readonly chain: readonly Uint8Array[];
  readonly publicKey: KeyObject;
  /** The leaf's SubjectPublicKeyInfo, in DER. */
  readonly spki: Uint8Array;
  /** The leaf's dates, in milliseconds since 1970. */
  readonly notBefore: number;
  readonly notAfter: number;
}

/**
 * Returns if the peer is trusted at the time `now`, and otherwise throws a TlsError. It is asked again before
 * a session is resumed; a refusal then leads to a full handshake. The peer proves that it holds the key only
 * afterwards, so record nothing here as authenticated.
 */
export type Verifier = (peer: PeerCertificate, now: number) => void;

/** A key that both sides got out of band. It authenticates both, in place of certificates. */
export interface ExternalPsk {
  readonly identity: Uint8Array;
  readonly key: Uint8Array;
  /** "sha256" by default. */
  readonly hash?: HashName;
}

/** Protocol names, the preferred one first; or "none", for peers that do without ALPN. */
export type Alpn = readonly string[] | "none";

export interface CommonTlsOptions {
  /** The OpenSSL engine by default. */
  readonly crypto?: CryptoEngine;
  /** In order of preference. By default all three, AES-128-GCM first. */
  readonly suites?: readonly AeadName[];
  /** In order of preference. By default all five, the hybrid first. */
  readonly groups?: readonly GroupName[];
  /** How certificates may be compressed, ours and the peer's, in order of preference. By default both ways. */
  readonly certificateCompression?: readonly CompressionName[];
  /** Gets each secret as a line of an SSLKEYLOGFILE, without the newline. */
  readonly keyLog?: ((line: string) => void) | undefined;
}

export interface ClientTlsOptions extends CommonTlsOptions {
  readonly alpn: Alpn;
  /** Sent as SNI, unless it is an IP address. It is `verify` that checks names. */
  readonly serverName?: string | undefined;
  /** May be left out only with `psks`; a server that answers with a certificate is then refused. */
  readonly verify?: Verifier | undefined;
  /** Gets the certificate that `verify` is about to judge, not yet proved. The handshake waits for a promise. */
  readonly beforeVerify?: ((peer: PeerCertificate) => Promise<unknown> | undefined) | undefined;
  /** Shown if the server asks. */
  readonly credentials?: Credentials | undefined;
  /** The handshake waits for a promise, which needs `verify` beside it. */
  readonly psks?: readonly ExternalPsk[] | Promise<readonly ExternalPsk[]> | undefined;
  /** One that `onTicket` got. If it is damaged, expired or no longer trusted, the handshake is a full one. */
  readonly ticket?: Uint8Array | undefined;
  /** The bytes are secret, versioned, and can be stored. `expires` is in milliseconds since 1970. */
  readonly onTicket?: ((ticket: Uint8Array, expires: number) => void) | undefined;
  /** Offers 0-RTT if the ticket allows it. */
  readonly earlyData?: boolean | undefined;
}

/** What a ClientHello asks for. All of it is the peer's text. */
export interface ClientOffer {
  /** Empty if the client does without ALPN. */
  readonly alpn: readonly string[];
  readonly serverName: string | undefined;
}

export interface ClientAuth {
  /** True by default. */
  readonly required?: boolean | undefined;
  readonly verify: Verifier;
}

/** How a server treats one client. */
export interface ServerPolicy {
  readonly alpn: Alpn;
  /** Of several, the first whose names match the SNI; failing that, the first. Optional only with `psks`. */
  readonly credentials?: Credentials | readonly Credentials[] | undefined;
  /** Asks for a client certificate. One that is shown must pass `verify`, even if it is not required. */
  readonly clientAuth?: ClientAuth | undefined;
  /** A frozen list is indexed once, so that its length costs a handshake nothing. */
  readonly psks?: readonly ExternalPsk[] | undefined;
  /** Accepts 0-RTT. Needs `tickets`. */
  readonly earlyData?: boolean | undefined;
}

/** Seals a server's tickets and remembers which have carried 0-RTT. See `ticketKeeper`. */
export interface TicketKeeper {
  /** Milliseconds. */
  readonly lifetime: number;
  seal(state: Uint8Array): Uint8Array;
  open(ticket: Uint8Array): Uint8Array | undefined;
  /**
   * True only at the first sight of a ClientHello, which its binder names; only if it claims to have been sent
   * about now; and only on the keeper that sealed `ticket`.
   */
  admitEarlyData(ticket: Uint8Array, binder: Uint8Array, sentAt: number, now: number): boolean;
}

export type ServerTlsOptions = CommonTlsOptions & {
  /** Without it no tickets are issued. */
  readonly tickets?: TicketKeeper | undefined;
} & (
    | ServerPolicy
    | {
        /** For a policy that has none of its own. */
        readonly clientAuth?: ClientAuth | undefined;
        /** Called once a connection. Undefined refuses with no_application_protocol; a TlsError, with its alert. */
        select(offer: ClientOffer): ServerPolicy | undefined;
      }
  );
