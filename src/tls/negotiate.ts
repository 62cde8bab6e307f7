// A server's choices among what a ClientHello offers (RFC 8446 section 4.1.1).
import { printable } from "../text.js";
import { Alert } from "./alert.js";
import { type Proof, proofFor } from "./authentication.js";
import { coversName } from "./certificate.js";
import type { Context } from "./context.js";
import type { Group } from "./groups.js";
import { type CipherSuite, TlsError } from "./handshake.js";
import type { ClientHello } from "./messages.js";
import type { Credentials, ServerPolicy, TicketKeeper } from "./options.js";
import { externalPsk, type Psk, pskNamed, reviveSession, type Standing, sessionPsk } from "./session.js";

/** Each may cost a decryption and a check of trust. */
const MAX_PSKS_TRIED = 32;

export function noProtocol({ alpn }: ClientHello): TlsError {
  const offered = alpn.length > 0 ? printable(alpn.join(", ")) : "no ALPN";
  return new TlsError(Alert.NoApplicationProtocol, `nothing here serves what the client offers (${offered})`);
}

export function chooseProtocol({ alpn }: ServerPolicy, hello: ClientHello): string | undefined {
  if (alpn === "none" && hello.alpn.length === 0) return undefined;
  const chosen = alpn === "none" ? undefined : alpn.find((name) => hello.alpn.includes(name));
  if (chosen === undefined) throw noProtocol(hello);
  return chosen;
}

export function credentialsOf({ credentials }: ServerPolicy): readonly Credentials[] {
  return credentials ? [credentials].flat() : [];
}

export function chooseProof(
  policy: ServerPolicy,
  { serverName, schemes = [], compressions }: ClientHello,
): Proof | undefined {
  const usable = credentialsOf(policy).flatMap(
    (credentials) => proofFor(credentials, { schemes, compressions }) ?? [],
  );
  if (usable.length < 2 || serverName === undefined) return usable.at(0);
  return usable.find((proof) => coversName(proof.credentials.chain, serverName)) ?? usable[0];
}

/** Our favourite among those with a share, so that no round trip is spent while any of them will do. */
export function chooseGroup(ours: readonly Group[], hello: ClientHello): Group {
  const common = ours.filter((group) => hello.groups.includes(group.id));
  if (common.length === 0) throw new TlsError(Alert.HandshakeFailure, "no key exchange group is common");
  return common.find((group) => hello.shares.some((share) => share.group === group.id)) ?? common[0];
}

export interface KeyChoice {
  readonly suite: CipherSuite;
  /** The binder is still to be checked. */
  readonly psk: (Psk & { readonly index: number }) | undefined;
}

export function chooseKey(
  context: Context,
  standing: Standing,
  tickets: TicketKeeper | undefined,
  ours: readonly CipherSuite[],
  hello: ClientHello,
): KeyChoice {
  const suites = ours.filter((suite) => hello.suites.includes(suite.id));
  if (suites.length === 0) throw new TlsError(Alert.HandshakeFailure, "no cipher suite is common");

  function find(identity: Uint8Array): Psk | undefined {
    const external = pskNamed(standing, identity);
    if (external) return externalPsk(external);
    const state = tickets?.open(identity);
    const session = state && reviveSession(context, standing, state);
    return session && session.alpn === context.summary.alpn ? sessionPsk(session, identity) : undefined;
  }
  for (const [index, { identity }] of hello.psks.slice(0, hello.takesPsk ? MAX_PSKS_TRIED : 0).entries()) {
    const psk = find(identity);
    if (!psk) continue;
    const suite =
      suites.find((one) => one === psk.session?.suite) ?? suites.find((one) => one.hash === psk.hash);
    if (suite) return { suite, psk: { ...psk, index } };
  }
  return { suite: suites[0], psk: undefined };
}
