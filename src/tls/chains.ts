// Certificate chains, revocation lists and alternative names, as OpenSSL judges and reads them.
import { isIP } from "node:net";
import { loadAddon } from "../addon/load.js";
import { printable } from "../text.js";
import { Alert } from "./alert.js";
import { vector } from "./codec.js";
import { HOST_NAME } from "./messages.js";

/** These follow src/addon/x509.c. */
const enum Use {
  Client,
  ServerByName,
  ServerByAddress,
  AnyServer,
}

const addon = loadAddon<{
  createTrustStore(roots: Uint8Array): object;
  addRevocationList(store: object, list: Uint8Array): number;
  lastListIssuer(store: object): number;
  verifyChain(store: object, chain: Uint8Array, use: Use, name: string, seconds: number): number;
  verifyUndatedChain(store: object, chain: Uint8Array, use: Use, name: string): number;
  describeChainError(code: number): string;
  alternativeNames(certificate: Uint8Array): (boolean | string)[];
}>();

/** What a chain has to be good for. */
export interface Purpose {
  readonly use: Use;
  readonly name: string;
}

export const AS_CLIENT: Purpose = { use: Use.Client, name: "" };
/** Its name is for the caller to check. */
export const AS_ANY_SERVER: Purpose = { use: Use.AnyServer, name: "" };

/** Throws a RangeError unless `name` is a DNS name or an IP address. */
export function asServer(name: string): Purpose {
  if (isIP(name)) return { use: Use.ServerByAddress, name: name.replace(/%.*/, "") };
  const host = name.replace(/\.$/, "");
  // To OpenSSL a leading dot would stand for every name below it.
  if (HOST_NAME.test(host) && !host.startsWith(".")) return { use: Use.ServerByName, name: host };
  throw new RangeError(`"${printable(name)}" is neither a host name nor an IP address`);
}

export interface ChainFault {
  /** "list" is a revocation list that is missing, expired or invalid. */
  readonly kind: "issuer" | "dates" | "revoked" | "list" | "name" | "other";
  readonly alert: Alert;
  /** In OpenSSL's words. */
  readonly text: string;
}

/** OpenSSL's X509_V_ERR_ codes. */
const FAULTS: readonly [ChainFault["kind"], Alert, codes: readonly number[]][] = [
  ["issuer", Alert.UnknownCa, [2, 18, 19, 20, 21]],
  ["dates", Alert.CertificateExpired, [9, 10]],
  ["revoked", Alert.CertificateRevoked, [23]],
  ["list", Alert.CertificateUnknown, [3, 5, 8, 12, 15, 16, 33, 35, 36, 44, 54]],
  ["name", Alert.BadCertificate, [62, 64]],
];

const pack = (certificates: readonly Uint8Array[]): Uint8Array =>
  Buffer.concat(certificates.map((der) => vector(3, der)));

/** Authorities, which need not be self-signed, and their revocation lists. All are in DER. */
export class TrustStore {
  private readonly store: object;

  constructor(roots: readonly Uint8Array[]) {
    this.store = addon.createTrustStore(pack(roots));
  }

  /** Throws a RangeError if it is invalid. `issuer` is a hash of a name. Each leaf's issuer then needs a list. */
  addList(list: Uint8Array): { expires: number; issuer: number } {
    const expires = addon.addRevocationList(this.store, list) * 1000;
    return { expires, issuer: addon.lastListIssuer(this.store) };
  }

  /** With "any time" nothing expires, and no list is missed. */
  check(
    chain: readonly Uint8Array[],
    { use, name }: Purpose,
    time: number | "any time",
  ): ChainFault | undefined {
    const code =
      time === "any time"
        ? addon.verifyUndatedChain(this.store, pack(chain), use, name)
        : addon.verifyChain(this.store, pack(chain), use, name, time / 1000);
    if (code === 0) return undefined;
    const [kind, alert] = FAULTS.find(([, , codes]) => codes.includes(code)) ?? [
      "other",
      Alert.BadCertificate,
    ];
    return { kind, alert, text: addon.describeChainError(code) };
  }
}

/** A certificate's alternative names, as "dns:" and a name in lower case, or "uri:" and a URI. */
export function alternativeNames(certificate: Uint8Array): string[] {
  const pairs = addon.alternativeNames(certificate);
  return pairs.flatMap((text, index) => {
    if (typeof text !== "string" || !/^[!-~]+$/.test(text)) return [];
    return pairs[index - 1] ? `uri:${text}` : `dns:${text.toLowerCase().replace(/\.$/, "")}`;
  });
}
