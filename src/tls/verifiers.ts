// The ways to decide whether a peer's certificate is trusted. None of them reads the system's store.
import { isIP } from "node:net";
import { loadAddon } from "../addon/load.js";
import { printable } from "../text.js";
import { Alert } from "./alert.js";
import { concat, vector } from "./codec.js";
import { TlsError } from "./handshake.js";
import { HOST_NAME } from "./messages.js";
import type { Verifier } from "./options.js";

/** These follow src/addon/x509.c. */
const enum Subject {
  Client,
  ServerByName,
  ServerByAddress,
}

const addon = loadAddon<{
  createTrustStore(roots: Uint8Array): object;
  verifyChain(store: object, chain: Uint8Array, subject: Subject, name: string, seconds: number): number;
  describeChainError(code: number): string;
}>();

/** OpenSSL's X509_V_ERR_ codes that have an alert of their own. */
const ALERTS: ReadonlyMap<number, Alert> = new Map([
  ...[9, 10].map((code) => [code, Alert.CertificateExpired] as const),
  ...[2, 18, 19, 20, 21].map((code) => [code, Alert.UnknownCa] as const),
]);

const pack = (certificates: readonly Uint8Array[]): Uint8Array =>
  concat(...certificates.map((der) => vector(3, der)));

/** Trusts a key for itself, whoever signed its certificate and whatever names that holds. */
export function pinnedKey(isTrusted: (spki: Uint8Array) => boolean): Verifier {
  return ({ spki, notBefore, notAfter }, now) => {
    if (isTrusted(spki) !== true)
      throw new TlsError(Alert.CertificateUnknown, "the peer's key is not trusted");
    if (!(now >= notBefore && now <= notAfter)) {
      const problem = now < notBefore ? "is not yet valid" : "has expired";
      throw new TlsError(Alert.CertificateExpired, `the peer's certificate ${problem}`);
    }
  };
}

export interface CertificateAuthority {
  /** Trusts a server whose certificate has this DNS name or IP address among its alternative names. */
  server(name: string): Verifier;
  /** Trusts any client that the authority has certified. */
  readonly client: Verifier;
}

/** Trusts chains that lead to one of `roots` (DER), which need not be self-signed. */
export function certificateAuthority(roots: readonly Uint8Array[]): CertificateAuthority {
  const store = addon.createTrustStore(pack(roots));
  const verifier =
    (subject: Subject, name: string): Verifier =>
    ({ chain }, now) => {
      const code = addon.verifyChain(store, pack(chain), subject, name, now / 1000);
      if (code === 0) return;
      const whose = subject === Subject.Client ? "the client's certificate" : `the certificate for ${name}`;
      const message = `${whose} is not trusted: ${addon.describeChainError(code)}`;
      throw new TlsError(ALERTS.get(code) ?? Alert.BadCertificate, message);
    };
  return {
    server(name) {
      if (isIP(name)) return verifier(Subject.ServerByAddress, name.replace(/%.*/, ""));
      const host = name.replace(/\.$/, "");
      // To OpenSSL a leading dot would stand for every name below it.
      if (HOST_NAME.test(host) && !host.startsWith(".")) return verifier(Subject.ServerByName, host);
      throw new RangeError(`"${printable(name)}" is neither a host name nor an IP address`);
    },
    client: verifier(Subject.Client, ""),
  };
}

/** Trusts what any of the verifiers does. The last one's refusal is the one reported. */
export function anyOf(...verifiers: readonly Verifier[]): Verifier {
  return (peer, now) => {
    let refusal = new TlsError(Alert.CertificateUnknown, "nobody is trusted");
    for (const verify of verifiers) {
      try {
        return verify(peer, now);
      } catch (error) {
        if (!(error instanceof TlsError)) throw error;
        refusal = error;
      }
    }
    throw refusal;
  };
}

/** Trusts anyone, so that anyone on the path can pose as the peer. */
export const insecureAcceptAny: Verifier = () => {};
