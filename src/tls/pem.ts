// Certificates and keys from PEM (RFC 7468). Text around the blocks, and white space in them, is ignored.
import { createPrivateKey, createPublicKey, type KeyObject, X509Certificate } from "node:crypto";
import { readCertificate } from "./certificate.js";
import type { Credentials } from "./options.js";
import { keySigner } from "./signer.js";

const BLOCK = /-----BEGIN ([A-Z0-9 ]+)-----((?:(?!-----)[\s\S])*)(-----END \1-----)?/g;
const KEY_TYPES: Readonly<Record<string, "pkcs8" | "pkcs1" | "sec1">> = {
  "PRIVATE KEY": "pkcs8",
  "RSA PRIVATE KEY": "pkcs1",
  "EC PRIVATE KEY": "sec1",
};

function blocksOf(text: string, ending: string): { label: string; body: string }[] {
  return [...text.matchAll(BLOCK)]
    .filter(([, label]) => label.endsWith(ending))
    .map(([, label, body, end]) => {
      if (!end) throw new Error(`a ${label} block has no END line`);
      return { label, body };
    });
}

/** Every certificate in the text, in DER. Throws if there is none, or one is damaged. */
export function certificatesFromPem(text: string): Uint8Array[] {
  const blocks = blocksOf(text, "CERTIFICATE");
  if (blocks.length === 0) throw new Error("there is no PEM certificate (-----BEGIN CERTIFICATE-----)");
  return blocks.map(({ body }, index) => {
    try {
      return new X509Certificate(Buffer.from(body, "base64")).raw;
    } catch (cause) {
      throw new Error(`certificate ${index + 1} is damaged`, { cause });
    }
  });
}

export function privateKeyFromPem(text: string): KeyObject {
  const [block] = blocksOf(text, "PRIVATE KEY");
  if (!block) throw new Error("there is no PEM private key (-----BEGIN PRIVATE KEY-----)");
  if (`${block.label}${block.body}`.includes("ENCRYPTED")) {
    throw new Error("the private key is encrypted; `openssl pkey` writes it without its passphrase");
  }
  const type = KEY_TYPES[block.label];
  if (!type) throw new Error(`the key is an ${block.label}; a PKCS #8, PKCS #1 or SEC 1 key is needed`);
  try {
    return createPrivateKey({ key: Buffer.from(block.body, "base64"), format: "der", type });
  } catch (cause) {
    throw new Error("the private key is damaged", { cause });
  }
}

/** A certificate chain, leaf first, and its private key, which signs on the thread pool. */
export function credentialsFromPem(certificates: string, privateKey: string): Credentials {
  const chain = certificatesFromPem(certificates);
  const key = privateKeyFromPem(privateKey);
  const signer = keySigner(key);
  if (!createPublicKey(key).export({ type: "spki", format: "der" }).equals(readCertificate(chain).spki)) {
    throw new Error("the private key does not match the certificate");
  }
  return { chain, signer };
}
