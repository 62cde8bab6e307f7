// Credentials from PEM text (RFC 7468), for the library's users.
import { createPrivateKey, X509Certificate } from "node:crypto";
import type { Credentials } from "./options.js";
import { keySigner } from "./signer.js";

function decode<T>(what: string, read: () => T): T {
  try {
    return read();
  } catch (cause) {
    throw new Error(`${what} cannot be read as PEM`, { cause });
  }
}

/** Every certificate in the text, in DER. Throws if there is none, or one is damaged. */
export function certificatesFromPem(text: string): Uint8Array[] {
  const blocks = text.split(/(?=-----BEGIN )/).filter((part) => part.startsWith("-----BEGIN CERTIFICATE-"));
  if (blocks.length === 0) throw new Error("there is no PEM certificate (-----BEGIN CERTIFICATE-----)");
  return blocks.map((block, index) =>
    decode(`certificate ${index + 1}`, () => new X509Certificate(block).raw),
  );
}

/** A certificate chain, leaf first, and its unencrypted private key, which signs on the thread pool. */
export function credentialsFromPem(certificates: string, privateKey: string): Credentials {
  const chain = certificatesFromPem(certificates);
  const key = decode("the private key", () => createPrivateKey(privateKey));
  if (!new X509Certificate(chain[0]).checkPrivateKey(key)) {
    throw new Error("the private key does not match the certificate");
  }
  return { chain, signer: keySigner(key) };
}
