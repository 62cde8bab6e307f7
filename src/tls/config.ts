// Checks the options that both roles have, and fills in their defaults.
import type { CryptoEngine } from "../crypto/engine.js";
import { opensslEngine } from "../crypto/openssl.js";
import { printable } from "../text.js";
import { fromText, toText } from "./codec.js";
import { GROUPS, type Group } from "./groups.js";
import type { CipherSuite } from "./handshake.js";
import type { Alpn, CommonTlsOptions, ExternalPsk } from "./options.js";
import { SUITES } from "./suites.js";

export interface Config {
  readonly engine: CryptoEngine;
  readonly suites: readonly CipherSuite[];
  readonly groups: readonly Group[];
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

export function checkPsks(psks: readonly ExternalPsk[] = []): void {
  for (const { identity, key } of psks) {
    if (identity.length < 1 || identity.length > 1024 || key.length === 0) {
      throw new RangeError("a pre-shared key needs an identity of 1 to 1024 bytes, and a key");
    }
  }
}
