// Files of certificates, keys and revocation lists: PEM however it was saved, indented or annotated, or plain DER.
import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { printable } from "../../src/core.js";
import { decodeText } from "../config/read.js";
import { UserError } from "../errors.js";

/** The first byte of anything in DER. */
const SEQUENCE = 0x30;

interface Block {
  readonly label: string;
  readonly body: string;
  /** "FILE:LINE". */
  readonly place: string;
}

function blocksIn(file: string, bytes: Buffer): Block[] {
  const text = decodeText(bytes);
  let line = 1;
  let counted = 0;
  return [...text.matchAll(/-{5}BEGIN\s+([A-Z0-9 ]{1,64})-{5}(.*?)(?:-{5}(END|(?=BEGIN))|$)/gs)].map(
    (found) => {
      const [, label = "", body = "", end] = found;
      line += text.slice(counted, found.index).split("\n").length - 1;
      counted = found.index;
      const place = `${printable(file)}:${line}`;
      if (!end)
        throw new UserError(`${place}: this ${label.toLowerCase()} has no END line; the file is cut short`);
      return { label: label.trim(), body, place };
    },
  );
}

/** A file kept in JSON or an environment variable often has its line ends written as \n. */
const derOf = (block: Block): Buffer => Buffer.from(block.body.replace(/\\[nr]|\s/g, ""), "base64");

const instead = ([first]: readonly Block[]): string => (first ? `, only a ${first.label.toLowerCase()}` : "");

function attempt<Result>(step: () => Result): Result | undefined {
  try {
    return step();
  } catch {
    return undefined;
  }
}

/** Each takes OpenSSL a moment to decode and to file, and a system's whole store has about 150. */
const MAX_CERTIFICATES = 1024;

export interface CertificateBlock {
  readonly certificate: X509Certificate;
  /** With the uses that a TRUSTED CERTIFICATE block allows and rejects. */
  readonly der: Buffer;
}

/** At least one, in the file's order. */
export function parseCertificates(file: string, bytes: Buffer): CertificateBlock[] {
  const blocks = blocksIn(file, bytes);
  const own = blocks.filter((block) => block.label.endsWith("CERTIFICATE"));
  if (own.length > MAX_CERTIFICATES) {
    throw new UserError(`${printable(file)} holds over ${MAX_CERTIFICATES} certificates`);
  }
  const found = own.map((block) => {
    const certificate = attempt(() => new X509Certificate(derOf(block)));
    if (!certificate) throw new UserError(`${block.place}: this certificate is damaged`);
    return { certificate, der: block.label.startsWith("TRUSTED") ? derOf(block) : certificate.raw };
  });
  if (found.length > 0) return found;
  const certificate = attempt(() => new X509Certificate(bytes));
  const trailer = certificate && bytes[certificate.raw.length] === SEQUENCE;
  if (certificate) return [{ certificate, der: trailer ? bytes : certificate.raw }];
  throw new UserError(`${printable(file)} holds no certificate${instead(blocks)}`);
}

export interface RevocationList {
  readonly der: Buffer;
  /** "FILE" or "FILE:LINE". */
  readonly place: string;
}

/** With `required`, at least one. They are not checked here. */
export function parseRevocationLists(file: string, bytes: Buffer, required: boolean): RevocationList[] {
  const blocks = blocksIn(file, bytes);
  const own = blocks.filter((block) => block.label.endsWith("CRL"));
  // A list that is skipped revokes nothing.
  if (decodeText(bytes).split(/END\s(?:X509\s)?CRL/).length - 1 > own.length) {
    throw new UserError(`${printable(file)}: a revocation list in it has a damaged BEGIN line, or none`);
  }
  if (own.length > 0 || !required) return own.map((block) => ({ der: derOf(block), place: block.place }));
  if (blocks.length === 0 && bytes[0] === SEQUENCE) return [{ der: bytes, place: printable(file) }];
  throw new UserError(`${printable(file)} holds no revocation list${instead(blocks)}`);
}

function keyFromDer(key: Buffer): KeyObject | undefined {
  return (["pkcs8", "sec1", "pkcs1"] as const)
    .map((type) => attempt(() => createPrivateKey({ key, format: "der", type })))
    .find(Boolean);
}

export function parsePrivateKey(file: string, bytes: Buffer): KeyObject | undefined {
  const block = blocksIn(file, bytes).find(({ label }) => label.endsWith("PRIVATE KEY"));
  if (!block) return keyFromDer(bytes);
  if (block.label.startsWith("ENCRYPTED") || block.body.includes(",ENCRYPTED")) {
    throw new UserError(
      `${block.place}: this key has a passphrase; \`openssl pkey -in FILE -out NEW\` removes it`,
    );
  }
  if (block.label.startsWith("OPENSSH")) {
    throw new UserError(
      `${block.place}: this key is in OpenSSH's format; ssh-add it and use --signer ssh-agent`,
    );
  }
  const key = keyFromDer(derOf(block));
  if (!key) throw new UserError(`${block.place}: this private key is damaged`);
  return key;
}
