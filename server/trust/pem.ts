// Certificate and key files: PEM however it was saved, indented or annotated, or plain DER.
import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { printable } from "../../src/core.js";
import { decodeText, readBytes } from "../config/read.js";
import { UserError } from "../errors.js";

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

function attempt<Result>(step: () => Result): Result | undefined {
  try {
    return step();
  } catch {
    return undefined;
  }
}

/** At least one, in the file's order. */
export function readCertificates(file: string): [X509Certificate, ...X509Certificate[]] {
  const bytes = readBytes(file);
  const blocks = blocksIn(file, bytes);
  const [first = attempt(() => new X509Certificate(bytes)), ...rest] = blocks
    .filter((block) => block.label.endsWith("CERTIFICATE"))
    .map((block) => {
      const certificate = attempt(() => new X509Certificate(derOf(block)));
      if (!certificate) throw new UserError(`${block.place}: this certificate is damaged`);
      return certificate;
    });
  if (first) return [first, ...rest];
  const instead = blocks[0] ? `, only a ${blocks[0].label.toLowerCase()}` : "";
  throw new UserError(`${printable(file)} holds no certificate${instead}`);
}

function keyFromDer(key: Buffer): KeyObject | undefined {
  return (["pkcs8", "sec1", "pkcs1"] as const)
    .map((type) => attempt(() => createPrivateKey({ key, format: "der", type })))
    .find(Boolean);
}

export function readPrivateKey(file: string): KeyObject | undefined {
  const bytes = readBytes(file);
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
