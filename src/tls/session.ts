// What each side keeps in order to resume: the client in the bytes that it stores, the server in its ticket.
import { checkTrust } from "./authentication.js";
import { readCertificate } from "./certificate.js";
import { concat, EMPTY, fromText, integer, Reader, same, toText, vector } from "./codec.js";
import { checkPsks } from "./config.js";
import type { Context } from "./context.js";
import { type CipherSuite, TlsError } from "./handshake.js";
import type { Credentials, ExternalPsk, PeerCertificate, Verifier } from "./options.js";
import { SUITES } from "./suites.js";

const FORMAT_VERSION = 1;

/** However often it is resumed, a session ends a week after its full handshake (RFC 8446 section 4.6.1). */
export const MAX_SESSION_AGE = 7 * 24 * 3600 * 1000;
/** A ticket has to fit in a ClientHello. A larger one is neither issued nor kept. */
export const MAX_TICKET_LENGTH = 16384;

/** Times are whole milliseconds since 1970. */
export interface Session {
  readonly suite: CipherSuite;
  readonly secret: Uint8Array;
  readonly authenticatedAt: number;
  readonly issuedAt: number;
  readonly expires: number;
  readonly ageAdd: number;
  readonly earlyData: boolean;
  readonly alpn: string | undefined;
  readonly peerCertificates: readonly Uint8Array[];
  readonly pskIdentity: Uint8Array | undefined;
  /** See `bindingOf`. */
  readonly binding: Uint8Array;
  readonly quicContext: Uint8Array;
  /** Empty on the server, whose copy is the ticket. */
  readonly ticket: Uint8Array;
}

/** One side's present settings, as far as they bear on whom it talks to and as whom. */
export interface Standing {
  readonly credentials: Credentials | undefined;
  readonly verify: Verifier | undefined;
  readonly certificateRequired: boolean;
  readonly psks: readonly ExternalPsk[];
}

export function pskNamed({ psks }: Standing, identity: Uint8Array): ExternalPsk | undefined {
  return psks.length > 0 ? checkPsks(psks).get(toText(identity)) : undefined;
}

export function encodeSession(session: Session): Uint8Array {
  return concat(
    integer(1, FORMAT_VERSION),
    integer(2, session.suite.id),
    vector(1, session.secret),
    integer(6, session.authenticatedAt),
    integer(6, session.issuedAt),
    integer(6, session.expires),
    integer(4, session.ageAdd),
    integer(1, Number(session.earlyData)),
    vector(1, fromText(session.alpn ?? "")),
    vector(3, ...session.peerCertificates.map((certificate) => vector(3, certificate))),
    vector(2, session.pskIdentity ?? EMPTY),
    vector(1, session.binding),
    vector(3, session.quicContext),
    vector(2, session.ticket),
  );
}

function readSession(reader: Reader): Session | undefined {
  if (reader.integer(1) !== FORMAT_VERSION) return undefined;
  const id = reader.integer(2);
  const suite = SUITES.find((known) => known.id === id);
  const unlessEmpty = (bytes: Uint8Array): Uint8Array | undefined => (bytes.length > 0 ? bytes : undefined);
  return (
    suite && {
      suite,
      secret: reader.vector(1),
      authenticatedAt: reader.integer(6),
      issuedAt: reader.integer(6),
      expires: reader.integer(6),
      ageAdd: reader.integer(4),
      earlyData: reader.integer(1) === 1,
      alpn: toText(reader.vector(1)) || undefined,
      peerCertificates: reader.list(3, 0, (item) => item.vector(3, 1)),
      pskIdentity: unlessEmpty(reader.vector(2)),
      binding: reader.vector(1),
      quicContext: reader.vector(3),
      ticket: reader.vector(2),
    }
  );
}

/**
 * A hash of our own part in a session: the server name, our certificate, whether we check certificates, and
 * the external key. A change in any of them ends the session.
 */
function bindingOf(context: Context, standing: Standing, pskIdentity?: Uint8Array): Uint8Array {
  const psk = pskIdentity && pskNamed(standing, pskIdentity);
  const parts = [
    fromText(context.summary.serverName ?? ""),
    standing.credentials?.chain[0] ?? EMPTY,
    integer(1, Number(standing.verify !== undefined)),
    psk?.key ?? EMPTY,
  ];
  return context.engine.hash("sha256", concat(...parts.map((part) => vector(3, part))));
}

function holdsToday(context: Context, standing: Standing, session: Session): boolean {
  if (context.host.wallClock() >= session.expires) return false;
  if (!same(session.binding, bindingOf(context, standing, session.pskIdentity))) return false;
  if (session.pskIdentity) return true;
  if (session.peerCertificates.length === 0) return !standing.certificateRequired;
  if (!standing.verify) return false;
  checkTrust(context, standing.verify, session.peerCertificates);
  return true;
}

/** The session in `bytes`, if it is whole and a full handshake with the same peer would succeed today. */
export function reviveSession(context: Context, standing: Standing, bytes: Uint8Array): Session | undefined {
  try {
    const session = Reader.whole(bytes, "the session", readSession);
    const usable = session && holdsToday(context, standing, session);
    if (!usable || !context.host.allowsResumption(session.quicContext)) return undefined;
    return {
      ...session,
      pskIdentity: session.pskIdentity && pskNamed(standing, session.pskIdentity)?.identity,
    };
  } catch (error) {
    if (error instanceof TlsError) return undefined;
    throw error;
  }
}

/** The certificate that a stored session stands for. This checks nothing about trust. */
export function peerOfSession(bytes: Uint8Array): PeerCertificate | undefined {
  try {
    return readCertificate(Reader.whole(bytes, "the session", readSession)?.peerCertificates ?? []);
  } catch {
    return undefined;
  }
}

/** A key that stands in for certificates: a ticket's, or an external one. */
export interface Psk {
  readonly identity: Uint8Array;
  readonly key: Uint8Array;
  readonly hash: CipherSuite["hash"];
  readonly session: Session | undefined;
}

export function externalPsk({ identity, key, hash = "sha256" }: ExternalPsk): Psk {
  return { identity, key, hash, session: undefined };
}

export function sessionPsk(session: Session, ticket: Uint8Array): Psk {
  return { identity: ticket, key: session.secret, hash: session.suite.hash, session };
}

/** Records whom the key stands for. */
export function adoptPsk({ summary }: Context, { session, identity }: Psk): void {
  summary.resumed = session !== undefined;
  summary.pskIdentity = session ? session.pskIdentity : identity;
  summary.peerCertificates = session?.peerCertificates ?? [];
}

/** The session of a finished handshake. `authenticatedAt` comes from the session that it resumed, if any. */
export function newSession(
  context: Context,
  standing: Standing,
  authenticatedAt: number,
  lifetime: number,
  fields: Pick<Session, "suite" | "secret" | "ageAdd" | "earlyData" | "ticket">,
): Session {
  const { alpn, peerCertificates, pskIdentity } = context.summary;
  const issuedAt = Math.floor(context.host.wallClock());
  return {
    ...fields,
    authenticatedAt: Math.floor(authenticatedAt),
    issuedAt,
    expires: Math.floor(Math.min(issuedAt + lifetime, authenticatedAt + MAX_SESSION_AGE)),
    alpn,
    peerCertificates,
    pskIdentity,
    binding: bindingOf(context, standing, pskIdentity),
    quicContext: context.host.ticketContext(),
  };
}
