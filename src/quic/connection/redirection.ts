// A server's two ways to send a client back to the start: Retry and Version Negotiation.
import { QuicError } from "../errors.js";
import { EMPTY, sameBytes, uint32At } from "../wire/codec.js";
import { isAuthenticRetry, type LongHeader } from "../wire/header.js";
import { MAX_TOKEN } from "../wire/kept-token.js";
import { versionOf } from "../wire/versions.js";
import type { Core } from "./core.js";
import { CryptoStream } from "./crypto-stream.js";

function isOpenToRedirection(core: Core): boolean {
  return core.isClient && !core.heardPeer && core.retryId === undefined;
}

function sendAgain(core: Core): void {
  core.recovery.forget(core.initial.sent, core.now);
  core.recovery.forget(core.application.sent, core.now);
  core.deriveInitialKeys();
}

/** RFC 9000 section 17.2.5.2. */
export function onRetry(core: Core, bytes: Uint8Array, header: LongHeader): void {
  const { originalId } = core.origin;
  if (!isOpenToRedirection(core) || header.version !== core.version.number) return;
  if (sameBytes(header.source, originalId) || header.token.length > MAX_TOKEN) return;
  const packet = bytes.subarray(header.start, header.end);
  if (!isAuthenticRetry(core.surroundings.crypto, core.version, originalId, packet)) return;
  core.surroundings.qlog?.redirection(core.now, header);
  core.retryId = core.peerIds.first.bytes = header.source;
  core.token = header.token;
  core.stats.retried = true;
  sendAgain(core);
}

/** RFC 9000 section 6.2. Returns whether the handshake must start again, in another version. */
export function onVersionNegotiation(core: Core, bytes: Uint8Array, header: LongHeader): boolean {
  if (!isOpenToRedirection(core) || core.versionRefused) return false;
  const offered: number[] = [];
  for (let at = header.numberOffset; at + 4 <= header.end; at += 4) offered.push(uint32At(bytes, at));
  if (!sameBytes(header.source, core.origin.originalId) || offered.includes(core.version.number))
    return false;
  core.surroundings.qlog?.redirection(core.now, header, offered);
  const chosen = core.settings.versions.find((version) => offered.includes(version));
  if (chosen === undefined) {
    const names = offered.slice(0, 16).map((version) => `0x${version.toString(16).padStart(8, "0")}`);
    core.end(new QuicError("version", `the peer speaks only QUIC versions ${names.join(", ")}`));
    return false;
  }
  core.versionRefused = true;
  core.version = core.firstVersion = versionOf(chosen);
  core.token = EMPTY;
  sendAgain(core);
  core.initial.crypto = new CryptoStream();
  core.application.dropKeys();
  return true;
}
