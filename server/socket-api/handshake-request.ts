// What quic_client_handshake and quic_server_handshake ask for. Files come as their contents.
import { type Credentials, credentialsFromPem, type ExternalPsk } from "../../src/stack.js";
import { decodeText } from "../config/read.js";
import { HANDSHAKE_HEAD } from "./abi.js";
import { refuse } from "./call.js";
import { parseAlpns } from "./preferences.js";

const MIN_PSK_LENGTH = 16;
const MAX_HOSTNAME = 255;

export interface HandshakeRequest {
  readonly isServer: boolean;
  readonly alpns: readonly string[] | undefined;
  readonly hostname: string | undefined;
  readonly key: Buffer;
  readonly certificate: Buffer;
  readonly psks: Buffer;
}

export function readHandshakeRequest(bytes: Uint8Array): HandshakeRequest {
  const head = HANDSHAKE_HEAD.read(bytes);
  let end = HANDSHAKE_HEAD.size;
  const [alpns, hostname, key, certificate, psks] = [
    head.alpns,
    head.hostname,
    head.key,
    head.certificate,
    head.psks,
  ].map((length) => {
    end += length;
    return Buffer.from(bytes.subarray(end - length, end));
  });
  if (end !== bytes.length || hostname.length > MAX_HOSTNAME) refuse("EINVAL");
  return {
    isServer: head.isServer !== 0,
    alpns: alpns.length > 0 ? parseAlpns(alpns) : undefined,
    hostname: hostname.toString() || undefined,
    key,
    certificate,
    psks,
  };
}

/** Lines of IDENTITY:HEX, as GnuTLS's psktool writes them. An error never quotes a line, which is secret. */
export function parsePsks(file: Buffer): ExternalPsk[] {
  const psks = decodeText(file)
    .split("\n")
    .flatMap((text, index) => {
      const line = text.trim();
      if (line === "") return [];
      const [, identity, key] = /^(.+):\s*((?:[0-9a-f]{2})+)$/i.exec(line) ?? [];
      if (!key) throw new Error(`line ${index + 1} of the PSK file is not IDENTITY:HEX`);
      if (key.length < 2 * MIN_PSK_LENGTH) {
        throw new Error(
          `the key on line ${index + 1} of the PSK file is shorter than ${MIN_PSK_LENGTH} bytes`,
        );
      }
      return [{ identity: Buffer.from(identity), key: Buffer.from(key, "hex") }];
    });
  if (psks.length === 0) throw new Error("the PSK file holds no key");
  return psks;
}

/** A server gives the same files for every connection, and parsing them costs more than a handshake. */
export class CredentialCache {
  private latest: { request: HandshakeRequest; credentials: Credentials } | undefined;

  get(request: HandshakeRequest): Credentials {
    const { key, certificate } = request;
    if (!this.latest?.request.key.equals(key) || !this.latest.request.certificate.equals(certificate)) {
      this.latest = { request, credentials: credentialsFromPem(decodeText(certificate), decodeText(key)) };
    }
    return this.latest.credentials;
  }
}
