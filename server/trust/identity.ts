// What a host presents to its peers, and the secret behind its tickets and tokens.
import { createHash, type KeyObject, randomBytes, X509Certificate } from "node:crypto";
import fs from "node:fs";
import { messageOf, printable, schemesFor, USABLE_KEYS } from "../../src/core.js";
import type { Home } from "../config/paths.js";
import { decodeText, readBytes } from "../config/read.js";
import type { ServerSettings } from "../config/settings.js";
import { createOnce } from "../config/write.js";
import { UserError } from "../errors.js";
import { idOfKey } from "./id.js";
import { readCertificates, readPrivateKey } from "./pem.js";

export interface Identity {
  readonly id: string;
  /** The file that holds the certificates, or the agent's socket. */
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

export function agentSocket(): string {
  if (process.env.SSH_AUTH_SOCK) return process.env.SSH_AUTH_SOCK;
  throw new UserError("--signer ssh-agent needs SSH_AUTH_SOCK, which `ssh-agent` prints");
}

/** The agent's one usable key. With several, their order could change who this host is. */
async function agentIdentity(): Promise<Identity> {
  const file = agentSocket();
  const { agentKeys } = await import("../../src/stack.js");
  const [only, ...more] = await agentKeys(file).catch((error) => {
    throw new UserError(`--signer ssh-agent: ${messageOf(error)}`);
  });
  if (!only) throw new UserError("the ssh-agent holds no Ed25519 or ECDSA key; load one with ssh-add");
  if (more.length > 0) {
    throw new UserError(
      "the ssh-agent holds several keys; give quicify an agent of its own, or a certificate (-c)",
    );
  }
  const { wrapKey } = await import("./self-signed.js");
  const chain = [new X509Certificate(await wrapKey(only.publicKey))] as const;
  return { id: idOfKey(only.publicKey), file, chain, privateKey: undefined };
}

/** The identity that the settings name, or else the home's own, which the first call makes. */
export async function loadIdentity(
  home: Home,
  { cert, key, signer }: Partial<Pick<ServerSettings, "cert" | "key" | "signer">> = {},
): Promise<Identity> {
  if (signer === "ssh-agent") {
    if (key) throw new UserError("--signer ssh-agent takes no key (-k), as the agent holds it");
    return cert ? readIdentity(cert, undefined) : agentIdentity();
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
