// What a host presents to its peers, and the secret behind its tickets and tokens.
import { createHash, type KeyObject, randomBytes, X509Certificate } from "node:crypto";
import fs from "node:fs";
import { MAX_CHAIN_LENGTH, messageOf, printable, schemesFor, USABLE_KEYS } from "../../src/core.js";
import type { Home } from "../config/paths.js";
import { decodeText, type Read, readBytes } from "../config/read.js";
import type { ServerSettings } from "../config/settings.js";
import { createOnce } from "../config/write.js";
import { UserError } from "../errors.js";
import { idOfKey } from "./id.js";
import { parseCertificates, parsePrivateKey } from "./pem.js";

/** A handshake message holds 64 KiB. */
const MAX_CHAIN_BYTES = 63 * 1024;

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

/** What is wrong with a certificate's dates now, if anything. */
function datesFault({ validFrom, validTo }: X509Certificate): string | undefined {
  const [from, to] = [new Date(validFrom), new Date(validTo)];
  if (Date.now() > to.getTime()) return `expired at ${to.toISOString()}`;
  return Date.now() < from.getTime() ? `is not valid until ${from.toISOString()}` : undefined;
}

export function ownDatesFault({ chain, file }: Identity): string | undefined {
  const fault = datesFault(chain[0]);
  return fault && `this host's certificate in ${printable(file)} ${fault}`;
}

/** Without a key to tell by, the leaf is the certificate that has issued no other. Of several, the agent's. */
async function leavesForAgent(certificates: readonly X509Certificate[]): Promise<X509Certificate[]> {
  const issuers = new Set(certificates.filter((one) => one.issuer !== one.subject).map((one) => one.issuer));
  const leaves = certificates.filter((one) => !issuers.has(one.subject));
  if (leaves.length === 1 || !process.env.SSH_AUTH_SOCK) return leaves;
  const { agentKeys } = await import("../../src/stack.js");
  const held = (await agentKeys(agentSocket()).catch(() => [])).map(({ publicKey }) => idOfKey(publicKey));
  const matching = certificates.filter((one) => held.includes(idOfKey(one.publicKey)));
  return [...leaves.filter((one) => matching.includes(one)), ...matching, ...leaves];
}

/** A bundle that is longer than peers take is cut down to the leaf's own issuers. */
function chainOf(
  leaf: X509Certificate,
  certificates: readonly X509Certificate[],
  file: string,
): Identity["chain"] {
  const fits = (chain: readonly X509Certificate[]): boolean =>
    chain.length <= MAX_CHAIN_LENGTH &&
    chain.reduce((sum, { raw }) => sum + raw.length, 0) <= MAX_CHAIN_BYTES;
  const whole = [leaf, ...certificates.filter((one) => one !== leaf)] as const;
  if (fits(whole)) return whole;
  const path: [X509Certificate, ...X509Certificate[]] = [leaf];
  for (const link of path) {
    const issuer =
      link.issuer !== link.subject && whole.find((one) => !path.includes(one) && link.checkIssued(one));
    if (issuer) path.push(issuer);
  }
  if (fits(path)) return path;
  throw new UserError(
    `${printable(file)}: peers take a chain of at most ${MAX_CHAIN_LENGTH} certificates and 63 KiB`,
  );
}

async function readIdentity(file: string, keyFile: string | undefined, read: Read): Promise<Identity> {
  const bytes = await read(file);
  const certificates = parseCertificates(file, bytes).map(({ certificate }) => certificate);
  const privateKey =
    keyFile === undefined
      ? undefined
      : parsePrivateKey(keyFile, keyFile === file ? bytes : await read(keyFile));
  if (keyFile !== undefined && !privateKey) {
    const mend = keyFile === file ? "; name the key's file with -k" : "";
    throw new UserError(`${printable(keyFile)} holds no private key${mend}`);
  }
  // Bundles come in any order, and may hold the certificate from before a renewal too.
  const leaves = privateKey
    ? certificates.filter((one) => one.checkPrivateKey(privateKey))
    : [...(await leavesForAgent(certificates)), certificates[0]];
  const leaf =
    leaves.find((one) => idOfKey(one.publicKey) === idOfKey(leaves[0].publicKey) && !datesFault(one)) ??
    leaves[0];
  if (!leaf) {
    throw new UserError(
      `the key in ${printable(keyFile ?? "")} does not match the certificate in ${printable(file)}`,
    );
  }
  checkKind(leaf.publicKey, file);
  return { id: idOfKey(leaf.publicKey), file, chain: chainOf(leaf, certificates, file), privateKey };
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

/** The identity that the settings name, or else the home's own, which the first call makes. Its dates are not checked. */
export async function loadIdentity(
  home: Home,
  { cert, key, signer }: Partial<Pick<ServerSettings, "cert" | "key" | "signer">> = {},
  read: Read = readBytes,
): Promise<Identity> {
  if (signer === "ssh-agent") {
    if (key) throw new UserError("--signer ssh-agent takes no key (-k), as the agent holds it");
    return cert ? readIdentity(cert, undefined, read) : agentIdentity();
  }
  if (cert) return readIdentity(cert, key ?? cert, read);
  if (key) throw new UserError("a key (-k) needs its certificate (-c)");
  // A running server keeps its key while the file is away.
  if (read === readBytes && !fs.existsSync(home.identity)) {
    const { makeIdentity } = await import("./self-signed.js");
    createOnce(home.identity, await makeIdentity());
  }
  return readIdentity(home.identity, home.identity, read);
}

/** 32 bytes, from the `chosen` file or else from the home's own, which the first call makes. */
export function loadSecret(home: Home, chosen?: string): Uint8Array {
  if (!chosen && !fs.existsSync(home.secret)) {
    createOnce(home.secret, `# quicify secret, version 1\n${randomBytes(32).toString("hex")}\n`);
  }
  const file = chosen ?? home.secret;
  return parseSecret(file, readBytes(file));
}

export function parseSecret(file: string, bytes: Buffer): Uint8Array {
  const digits = decodeText(bytes).replace(/#.*|\s/g, "");
  if (!/^[\w+/=-]{43,}$/.test(digits)) {
    throw new UserError(`${printable(file)} holds no secret; make one with \`openssl rand -hex 32\``);
  }
  return createHash("sha256").update(digits).digest();
}
