// Signs through an ssh-agent, so that the private key never enters this process.
import { createPublicKey, type JsonWebKey, type KeyObject } from "node:crypto";
import net from "node:net";
import { messageOf, printable } from "../text.js";
import { readCertificate } from "./certificate.js";
import { concat, integer, Reader, toText, vector } from "./codec.js";
import type { Credentials, Signer } from "./options.js";
import { schemesFor } from "./schemes.js";
import { limitSigner } from "./signer.js";

const enum AgentMessage {
  RequestIdentities = 11,
  Identities = 12,
  SignRequest = 13,
  Signature = 14,
}

const MAX_ANSWER_LENGTH = 256 * 1024;
const MAX_CONNECTIONS = 32;
const PATIENCE = 30_000;
const LENGTH_WIDTH = 4;
const NO_FLAGS = 0;

const CURVES: ReadonlyMap<string, string> = new Map([
  ["ecdsa-sha2-nistp256", "P-256"],
  ["ecdsa-sha2-nistp384", "P-384"],
  ["ecdsa-sha2-nistp521", "P-521"],
]);

export interface AgentKey {
  readonly publicKey: KeyObject;
  /** As the agent names it. */
  readonly blob: Uint8Array;
  readonly comment: string;
}

/** One request on a connection of its own, so that a restarted agent serves the next one. */
async function ask(
  socketPath: string,
  request: Uint8Array,
  expected: AgentMessage,
  signal?: AbortSignal,
): Promise<Uint8Array> {
  const socket = net.connect({ path: socketPath, ...(signal && { signal }) });
  socket.setTimeout(PATIENCE, () => socket.destroy(new Error(`no answer in ${PATIENCE / 1000} s`)));
  socket.write(vector(LENGTH_WIDTH, request));
  try {
    let received = Buffer.alloc(0);
    for await (const chunk of socket) {
      received = Buffer.concat([received, chunk]);
      if (received.length <= LENGTH_WIDTH) continue;
      const end = LENGTH_WIDTH + received.readUInt32BE();
      if (end > MAX_ANSWER_LENGTH) throw new Error("the answer is too long");
      if (received[LENGTH_WIDTH] !== expected)
        throw new Error("it refused; it may be locked, or lack the key");
      if (received.length >= end) return received.subarray(LENGTH_WIDTH + 1, end);
    }
    throw new Error("it hung up");
  } catch (cause) {
    throw new Error(`the ssh-agent at ${printable(socketPath)} failed: ${messageOf(cause)}`, { cause });
  }
}

const readString = (reader: Reader): Uint8Array => reader.vector(LENGTH_WIDTH);
const base64url = (bytes: Uint8Array): string => Buffer.from(bytes).toString("base64url");

/** RFC 8709 section 4 and RFC 5656 section 3.1. Undefined for other kinds of key. */
function readPublicKey(reader: Reader): JsonWebKey | undefined {
  const type = toText(readString(reader));
  if (type === "ssh-ed25519") return { kty: "OKP", crv: "Ed25519", x: base64url(readString(reader)) };
  const crv = CURVES.get(type);
  if (!crv) {
    reader.rest();
    return undefined;
  }
  readString(reader);
  const point = readString(reader).subarray(1);
  const half = point.length / 2;
  return { kty: "EC", crv, x: base64url(point.subarray(0, half)), y: base64url(point.subarray(half)) };
}

/** A key that OpenSSL refuses should not hide the agent's others. */
function importKey(key: JsonWebKey): KeyObject | undefined {
  try {
    return createPublicKey({ key, format: "jwk" });
  } catch {
    return undefined;
  }
}

export function parseIdentities(answer: Uint8Array): AgentKey[] {
  return Reader.whole(answer, "the ssh-agent's list of keys", (reader) => {
    const keys: AgentKey[] = [];
    for (let left = reader.integer(4); left > 0; left--) {
      const blob = readString(reader);
      const comment = Buffer.from(readString(reader)).toString();
      const key = Reader.whole(blob, "a key of the ssh-agent", readPublicKey);
      const publicKey = key && importKey(key);
      if (publicKey) keys.push({ publicKey, blob, comment });
    }
    return keys;
  });
}

function derElement(tag: number, content: Uint8Array): Uint8Array {
  const header = content.length < 0x80 ? [tag] : [tag, 0x81];
  return concat(Uint8Array.from(header), vector(1, content));
}

/** The signature as TLS and X.509 carry it. SSH's integers have the very bytes of DER's. */
export function parseSignature(answer: Uint8Array): Uint8Array {
  const what = "the ssh-agent's signature";
  const pair = (bytes: Uint8Array): Uint8Array[] =>
    Reader.whole(bytes, what, (reader) => [readString(reader), readString(reader)]);
  const [type, value] = pair(Reader.whole(answer, what, readString));
  if (!CURVES.has(toText(type))) return value;
  return derElement(0x30, concat(...pair(value).map((number) => derElement(0x02, number))));
}

/** The agent's Ed25519 and ECDSA keys. Its RSA keys are of no use: TLS 1.3 needs PSS, which agents lack. */
export async function agentKeys(socketPath: string): Promise<AgentKey[]> {
  const request = integer(1, AgentMessage.RequestIdentities);
  return parseIdentities(await ask(socketPath, request, AgentMessage.Identities));
}

export function agentSigner({ publicKey, blob }: AgentKey, socketPath: string): Signer {
  const signer: Signer = {
    schemes: schemesFor(publicKey),
    async sign(_scheme, content, abandoned) {
      const fields = [vector(LENGTH_WIDTH, blob), vector(LENGTH_WIDTH, content), integer(4, NO_FLAGS)];
      const request = concat(integer(1, AgentMessage.SignRequest), ...fields);
      return parseSignature(await ask(socketPath, request, AgentMessage.Signature, abandoned));
    },
  };
  return limitSigner(signer, MAX_CONNECTIONS);
}

/** Credentials whose private key the agent holds. Rejects if it does not. */
export async function agentCredentials(
  chain: readonly Uint8Array[],
  socketPath: string,
): Promise<Credentials> {
  const { publicKey } = readCertificate(chain);
  const type = publicKey.asymmetricKeyType;
  if (type !== "ed25519" && type !== "ec") {
    throw new Error("an ssh-agent can sign for TLS 1.3 only with an Ed25519 or ECDSA key");
  }
  const key = (await agentKeys(socketPath)).find(
    (held) => held.publicKey.asymmetricKeyType === type && held.publicKey.equals(publicKey),
  );
  if (!key) {
    throw new Error(
      `the ssh-agent at ${printable(socketPath)} lacks the certificate's key; load it with ssh-add`,
    );
  }
  return { chain, signer: agentSigner(key, socketPath) };
}
