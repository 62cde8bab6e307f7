// Checks the options that both roles have, and fills in their defaults.
import type { CryptoEngine } from "../crypto/engine.js";
import { opensslEngine } from "../crypto/openssl.js";
import { printable } from "../text.js";
import { fromText, toText } from "./codec.js";
import { COMPRESSIONS, type Compression } from "./compression.js";
import { GROUPS, type Group } from "./groups.js";
import type { CipherSuite } from "./handshake.js";
import type { Alpn, ClientTlsOptions, CommonTlsOptions, ExternalPsk, ServerPolicy } from "./options.js";
import { SUITES } from "./suites.js";

export interface Config {
  readonly engine: CryptoEngine;
  readonly suites: readonly CipherSuite[];
  readonly groups: readonly Group[];
  readonly compressions: readonly Compression[];
  readonly keyLog: ((line: string) => void) | undefined;
}

function pick<T>(
  what: string,
  known: readonly T[],
  nameOf: (item: T) => string,
  names: readonly string[] | undefined,
): readonly T[] {
  if (!names) return known;
  if (names.length === 0) throw new RangeError(`at least one ${what} is needed`);
  return [...new Set(names)].map((name) => {
    const found = known.find((item) => nameOf(item) === name);
    if (found) return found;
    throw new RangeError(`"${printable(name)}" is no ${what}: choose from ${known.map(nameOf).join(", ")}`);
  });
}

export function configure(options: CommonTlsOptions): Config {
  return {
    engine: options.crypto ?? opensslEngine,
    suites: pick("cipher suite", SUITES, (suite) => suite.aead, options.suites),
    groups: pick("key exchange group", GROUPS, (group) => group.name, options.groups),
    compressions:
      options.certificateCompression?.length === 0
        ? []
        : pick("certificate compression", COMPRESSIONS, ({ name }) => name, options.certificateCompression),
    keyLog: options.keyLog,
  };
}

export function checkAlpn(alpn: Alpn): void {
  if (alpn === "none") return;
  if (!Array.isArray(alpn) || alpn.length === 0) {
    throw new TypeError('alpn must be a list of protocol names, or "none"');
  }
  for (const name of alpn) {
    if (name.length < 1 || name.length > 255 || toText(fromText(name)) !== name) {
      throw new RangeError(`the protocol name "${printable(name)}" is not 1 to 255 one-byte characters`);
    }
  }
}

type PskIndex = ReadonlyMap<string, ExternalPsk>;

const pskIndexes = new WeakMap<readonly ExternalPsk[], PskIndex>();

/** Checks the keys, and gives them by identity. Of two with one identity, the first counts. */
export function checkPsks(psks: readonly ExternalPsk[] = []): PskIndex {
  const known = pskIndexes.get(psks);
  if (known) return known;
  const index = new Map<string, ExternalPsk>();
  for (const psk of psks) {
    const { identity, key } = psk;
    if (identity.length < 1 || identity.length > 1024 || key.length === 0) {
      throw new RangeError("a pre-shared key needs an identity of 1 to 1024 bytes, and a key");
    }
    if (!index.has(toText(identity))) index.set(toText(identity), psk);
  }
  if (Object.isFrozen(psks)) pskIndexes.set(psks, index);
  return index;
}

/** An option that is meant to narrow whom we trust, and is not understood, would otherwise admit more. */
function refuseStray(options: object, stray: RegExp, instead: string): void {
  const [found] = Object.entries(options).find(([key, value]) => value && stray.test(key)) ?? [];
  if (found) throw new TypeError(`"${printable(found)}" is not an option here; use ${instead}`);
}

export function checkVerifier(options: ClientTlsOptions): void {
  refuseStray(options, /^(crls?|checkServerIdentity)$/, "verify");
  if (options.verify && typeof options.verify !== "function")
    throw new TypeError("verify must be a function");
}

export function checkClientAuth(policy: Pick<ServerPolicy, "clientAuth">): void {
  const { clientAuth } = policy;
  refuseStray(policy, /^crls?$/, "certificateAuthority(roots, revocationLists)");
  if (!clientAuth) {
    const meansClientAuth =
      /client.?(auth|cert|ca)|verif|^(ca|requestCert|rejectUnauthorized|required|mtls)$/i;
    refuseStray(policy, meansClientAuth, "clientAuth: { verify }");
  } else if (typeof clientAuth.verify !== "function") {
    throw new TypeError("clientAuth needs a verify function");
  } else if (!["boolean", "undefined"].includes(typeof clientAuth.required)) {
    throw new TypeError("clientAuth.required must be true or false");
  }
}
