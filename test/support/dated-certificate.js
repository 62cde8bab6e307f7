import "reflect-metadata";
import { KeyObject, webcrypto } from "node:crypto";
import { X509CertificateGenerator } from "@peculiar/x509";

const inDays = (days) => new Date(Date.now() + days * 86_400_000);

/** A self-signed `cert` and its `key` in PEM, valid between two times that are given in days from now. */
export async function datedCertificate(
  from = -1,
  to = 365,
  algorithm = { name: "ECDSA", namedCurve: "P-256" },
) {
  const signingAlgorithm = { ...algorithm, hash: "SHA-256" };
  const keys = await webcrypto.subtle.generateKey(signingAlgorithm, true, ["sign", "verify"]);
  const dates = { notBefore: inDays(from), notAfter: inDays(to) };
  const made = await X509CertificateGenerator.createSelfSigned({
    name: "CN=dated",
    ...dates,
    signingAlgorithm,
    keys,
  });
  const key = KeyObject.from(keys.privateKey).export({ type: "pkcs8", format: "pem" });
  return { cert: `${made.toString("pem")}\n`, key };
}
