import { X509Certificate } from "node:crypto";
import { Alert } from "./alert.js";
import { same, toText } from "./codec.js";
import { TlsError } from "./handshake.js";
import type { PeerCertificate } from "./options.js";

interface Leaf extends Omit<PeerCertificate, "chain"> {
  readonly x509: X509Certificate;
}

const CACHED_LEAVES = 256;
const LARGEST_CACHED_LEAF = 4096;

/** OpenSSL takes longer to decode a certificate than to check a signature, and the same peers come back. */
const leaves = new Map<string, Leaf>();

function decode(der: Uint8Array): Leaf {
  try {
    const x509 = new X509Certificate(der);
    // The constructor also takes PEM, and ignores what follows a certificate.
    if (!same(x509.raw, der)) throw new Error("it is not exactly one certificate in DER");
    const { publicKey } = x509;
    const spki = publicKey.export({ type: "spki", format: "der" });
    return {
      x509,
      publicKey,
      spki,
      notBefore: Date.parse(x509.validFrom),
      notAfter: Date.parse(x509.validTo),
    };
  } catch (cause) {
    throw new TlsError(Alert.BadCertificate, "the certificate cannot be read", { cause });
  }
}

function leafOf([der]: readonly Uint8Array[]): Leaf {
  if (!der) throw new TlsError(Alert.BadCertificate, "there is no certificate");
  if (der.length > LARGEST_CACHED_LEAF) return decode(der);
  const key = toText(der);
  const leaf = leaves.get(key) ?? decode(der);
  leaves.delete(key);
  leaves.set(key, leaf);
  if (leaves.size > CACHED_LEAVES) leaves.delete(leaves.keys().next().value as string);
  return leaf;
}

/** Decodes a chain's leaf. This checks nothing about trust. */
export function readCertificate(chain: readonly Uint8Array[]): PeerCertificate {
  const { publicKey, spki, notBefore, notAfter } = leafOf(chain);
  return { chain, publicKey, spki, notBefore, notAfter };
}

/** Does a DNS entry of the leaf cover `name`? */
export function coversName(chain: readonly Uint8Array[], name: string): boolean {
  return leafOf(chain).x509.checkHost(name, { subject: "never", partialWildcards: false }) !== undefined;
}
