// What a host presents to its peers, and the secret behind its tickets and tokens.
import { createHash, type KeyObject, randomBytes, type X509Certificate } from "node:crypto";
import fs from "node:fs";
import { printable } from "../../src/text.js";
import { schemesFor, USABLE_KEYS } from "../../src/tls/schemes.js";
import { UserError } from "./errors.js";
import { idOfKey } from "./id.js";
import type { Home } from "./paths.js";
import { readCertificates, readPrivateKey } from "./pem.js";
import { decodeText, readBytes } from "./read.js";
import type { ServerSettings } from "./settings.js";
import { createOnce } from "./write.js";

export interface Identity {
  readonly id: string;
  /** The file that holds the certificates. */
  readonly file: string;
  /** Leaf first. */
  readonly chain: readonly [X509Certificate, ...X509Certificate[]];
  /** Undefined when ssh-agent holds it. */
  readonly privateKey: KeyObject | undefined;
}

function checkKind(key: KeyObject, file: string): void {
  if (schemesFor(key).length > 0) return;
  const { modulusLength, namedCurve } = key.asymmetricKeyDetails ?? {};
  const found = modulusLength
    ? `${key.asymmetricKeyType} of ${modulusLength} bits`
    : (namedCurve ?? key.asymmetricKeyType);
  throw new UserError(`${printable(file)}: its key is ${found}; use ${USABLE_KEYS}`);
}

function readIdentity(file: string, keyFile: string | undefined): Identity {
  const certificates = readCertificates(file);
  const privateKey = keyFile === undefined ? undefined : readPrivateKey(keyFile);
  if (keyFile !== undefined && !privateKey) {
    const mend = keyFile === file ? "; name the key's file with -k" : "";
    throw new UserError(`${printable(keyFile)} holds no private key${mend}`);
  }
  // Bundles come in either order.
  const leaf = privateKey ? certificates.find((one) => one.checkPrivateKey(privateKey)) : certificates[0];
  if (!leaf) {
    throw new UserError(
      `the key in ${printable(keyFile ?? "")} does not match the certificate in ${printable(file)}`,
    );
  }
  checkKind(leaf.publicKey, file);
  const chain = [leaf, ...certificates.filter((one) => one !== leaf)] as const;
  return { id: idOfKey(leaf.publicKey), file, chain, privateKey };
}

/** The identity that the settings name, or else the home's own, which the first call makes. */
export async function loadIdentity(
  home: Home,
  { cert, key, signer }: Partial<Pick<ServerSettings, "cert" | "key" | "signer">> = {},
): Promise<Identity> {
  if (signer === "ssh-agent") {
    if (!cert || key)
      throw new UserError("--signer ssh-agent takes the certificate of the agent's key (-c), and no -k");
    return readIdentity(cert, undefined);
  }
  if (cert) return readIdentity(cert, key ?? cert);
  if (key) throw new UserError("a key (-k) needs its certificate (-c)");
  if (!fs.existsSync(home.identity)) {
    const { makeIdentity } = await import("./self-signed.js");
    createOnce(home.identity, await makeIdentity());
  }
  return readIdentity(home.identity, home.identity);
}

/** 32 bytes, from the `chosen` file or else from the home's own, which the first call makes. */
export function loadSecret(home: Home, chosen?: string): Uint8Array {
  if (!chosen && !fs.existsSync(home.secret)) {
    createOnce(home.secret, `# quicify secret, version 1\n${randomBytes(32).toString("hex")}\n`);
  }
  const file = chosen ?? home.secret;
  const digits = decodeText(readBytes(file)).replace(/#.*|\s/g, "");
  if (!/^[\w+/=-]{43,}$/.test(digits)) {
    throw new UserError(`${printable(file)} holds no secret; make one with \`openssl rand -hex 32\``);
  }
  return createHash("sha256").update(digits).digest();
}
