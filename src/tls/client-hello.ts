// Composes and sends a ClientHello (RFC 8446 section 4.1.2).
import { HASH_LENGTH } from "../crypto/engine.js";
import { concat, EMPTY, fromText, integer, vector } from "./codec.js";
import type { Context } from "./context.js";
import {
  Extension,
  type Extensions,
  offerCompressions,
  writeCodes,
  writeKeyShare,
  writeProtocols,
} from "./extensions.js";
import type { OfferedShare } from "./groups.js";
import { Level } from "./handshake.js";
import { KeySchedule } from "./key-schedule.js";
import { PSK_WITH_KEY_EXCHANGE, TLS_1_3, writeClientHello } from "./messages.js";
import type { Alpn } from "./options.js";
import { ANNOUNCED_SCHEMES } from "./schemes.js";
import type { Psk } from "./session.js";

export interface Offer {
  readonly alpn: Alpn;
  /** The host name for SNI. */
  readonly hostName: string | undefined;
  readonly transportParameters: Uint8Array;
  readonly shares: readonly OfferedShare[];
  readonly psks: readonly Psk[];
  readonly earlyData: boolean;
  readonly cookie?: Uint8Array | undefined;
}

export interface SentOffer extends Offer {
  /** The types of the extensions that went out. */
  readonly asked: readonly number[];
}

function extensionsOf({ config }: Context, offer: Offer): Extensions {
  const shares = offer.shares.map(({ group, share }) => writeKeyShare(group.id, share));
  const extensions: Extensions = new Map();
  // The names go first, so that they lie in the first packet, where a balancer may look for them.
  if (offer.hostName) {
    extensions.set(Extension.ServerName, vector(2, integer(1, 0), vector(2, fromText(offer.hostName))));
  }
  if (offer.alpn !== "none") extensions.set(Extension.Alpn, writeProtocols(offer.alpn));
  extensions.set(Extension.SupportedVersions, vector(1, integer(2, TLS_1_3)));
  extensions.set(Extension.SupportedGroups, writeCodes(config.groups.map((group) => group.id)));
  extensions.set(Extension.SignatureAlgorithms, writeCodes(ANNOUNCED_SCHEMES));
  offerCompressions(extensions, config.compressions);
  extensions.set(Extension.TransportParameters, offer.transportParameters);
  extensions.set(Extension.KeyShare, vector(2, ...shares));
  extensions.set(Extension.PskKeyExchangeModes, vector(1, integer(1, PSK_WITH_KEY_EXCHANGE)));
  if (offer.cookie) extensions.set(Extension.Cookie, vector(2, offer.cookie));
  if (offer.earlyData) extensions.set(Extension.EarlyData, EMPTY);
  return extensions;
}

function writeIdentity({ identity, session }: Psk, now: number): Uint8Array {
  const age = session ? (Math.max(0, Math.floor(now) - session.issuedAt) + session.ageAdd) % 2 ** 32 : 0;
  return concat(vector(2, identity), integer(4, age));
}

export function sendClientHello(context: Context, offer: Offer): SentOffer {
  const { engine, transcript } = context;
  const extensions = extensionsOf(context, offer);
  const suites = context.config.suites.map((suite) => suite.id);
  const writeBinders = (binderOf: (psk: Psk) => Uint8Array): Uint8Array =>
    vector(2, ...offer.psks.map((psk) => vector(1, binderOf(psk))));

  // The binders end the message and cover all before them, lengths included, so blanks hold their place.
  const blanks = writeBinders((psk) => new Uint8Array(HASH_LENGTH[psk.hash]));
  if (offer.psks.length > 0) {
    const identities = offer.psks.map((psk) => writeIdentity(psk, context.host.wallClock()));
    extensions.set(Extension.PreSharedKey, concat(vector(2, ...identities), blanks));
  }
  const message = writeClientHello(context.clientRandom, suites, extensions);
  if (offer.psks.length > 0) {
    const covered = message.subarray(0, -blanks.length);
    const binders = writeBinders(({ hash, key, session }) =>
      KeySchedule.early(engine, hash, key).binder(session ? "res" : "ext", transcript.digest(hash, covered)),
    );
    message.set(binders, covered.length);
  }
  context.send(Level.Initial, message);
  return { ...offer, asked: [...extensions.keys()] };
}
