// Makes certificates for hosts that have none. The libraries are slow to load, so import this only when it is needed.
import "reflect-metadata";
import { KeyObject, webcrypto } from "node:crypto";
import * as x509 from "@peculiar/x509";

/** P-256 is the one kind of key that every TLS 1.3 peer must take (RFC 8446 section 9.1). */
const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };

/** Peers pin the key, so the dates span all time (RFC 5280 section 4.1.2.5). */
async function certify(publicKey: KeyObject, signingKey: webcrypto.CryptoKey): Promise<string> {
  const certificate = await x509.X509CertificateGenerator.create({
    subject: "CN=quicify",
    issuer: "CN=quicify",
    notBefore: new Date(0),
    notAfter: new Date("9999-12-31T23:59:59Z"),
    signingAlgorithm: ALGORITHM,
    publicKey: new Uint8Array(publicKey.export({ type: "spki", format: "der" })),
    signingKey,
    extensions: [
      new x509.SubjectAlternativeNameExtension([
        { type: "dns", value: "localhost" },
        { type: "ip", value: "127.0.0.1" },
        { type: "ip", value: "::1" },
      ]),
    ],
  });
  return `${certificate.toString("pem")}\n`;
}

const newKeys = (): Promise<webcrypto.CryptoKeyPair> =>
  webcrypto.subtle.generateKey(ALGORITHM, true, ["sign", "verify"]);

/** A key and its self-signed certificate, in PEM. */
export async function makeIdentity(): Promise<string> {
  const { publicKey, privateKey } = await newKeys();
  const key = KeyObject.from(privateKey).export({ type: "pkcs8", format: "pem" });
  const certificate = await certify(KeyObject.from(publicKey), privateKey);
  return `quicify identity, version 1. Keep this file private.\n${key}${certificate}`;
}

/**
 * A certificate, in PEM, that only carries a key held elsewhere. A throwaway key signs it: a peer that pins a
 * key takes its proof from the handshake, not from the certificate.
 */
export async function wrapKey(publicKey: KeyObject): Promise<string> {
  return certify(publicKey, (await newKeys()).privateKey);
}
