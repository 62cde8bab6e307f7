// Packet headers (RFC 9000 section 17), and the packets that are nothing but a header.
import type { CryptoEngine } from "../../crypto/engine.js";
import { EMPTY, Reader, sameBytes, Writer } from "./codec.js";
import { findVersion, type Version } from "./versions.js";

export const enum HeaderBit {
  Long = 0x80,
  Fixed = 0x40,
  Spin = 0x20,
  ShortReserved = 0x18,
  LongReserved = 0x0c,
  KeyPhase = 0x04,
}

/** The first three have the values of their Level. */
export const enum PacketType {
  Initial,
  EarlyData,
  Handshake,
  Retry,
  VersionNegotiation,
  UnknownVersion,
}

/** The smallest datagram that every path must carry, and that a client's Initial must fill. */
export const BASE_DATAGRAM = 1200;
export const MAX_ID_LENGTH = 20;
/** The usual length of our connection IDs, and the least that a client's first may have (section 7.2). */
export const ID_LENGTH = 8;
export const RESET_TOKEN_LENGTH = 16;
/** From the packet number to the end of the sample for header protection. */
export const MIN_PROTECTED = 20;
const RETRY_TAG = 16;

export interface LongHeader {
  readonly type: PacketType;
  readonly version: number;
  readonly destination: Uint8Array;
  readonly source: Uint8Array;
  readonly token: Uint8Array;
  readonly start: number;
  /** Where the packet number starts; in Version Negotiation, the list of versions. */
  readonly numberOffset: number;
  readonly end: number;
}

/** Undefined if the header is malformed. */
export function parseLongHeader(bytes: Uint8Array, start: number, limit: number): LongHeader | undefined {
  try {
    return readLongHeader(new Reader(bytes, start, limit));
  } catch {
    return undefined;
  }
}

function readLongHeader(reader: Reader): LongHeader | undefined {
  const start = reader.at;
  const first = reader.uint8();
  const version = reader.uint32();
  const destination = reader.copy(reader.uint8());
  const source = reader.copy(reader.uint8());
  const known = findVersion(version);
  let type = version === 0 ? PacketType.VersionNegotiation : PacketType.UnknownVersion;
  let token = EMPTY;
  let end = reader.end;
  if (known) {
    if (destination.length > MAX_ID_LENGTH || source.length > MAX_ID_LENGTH) return undefined;
    type = ((first >> 4) - known.typeShift) & 3;
    if (type === PacketType.Retry) {
      if (end - reader.at <= RETRY_TAG) return undefined;
      token = reader.copy(end - reader.at - RETRY_TAG);
    } else {
      if (type === PacketType.Initial) token = reader.copy(reader.varint());
      const length = reader.varint();
      if (length < MIN_PROTECTED || length > end - reader.at) return undefined;
      end = reader.at + length;
    }
  }
  return { type, version, destination, source, token, start, numberOffset: reader.at, end };
}

function writeIds(writer: Writer, destination: Uint8Array, source: Uint8Array): Writer {
  return writer.uint8(destination.length).append(destination).uint8(source.length).append(source);
}

/** As far as the source connection ID. `lowBits` are the first byte's last four. */
export function writeLongHeader(
  writer: Writer,
  version: Version,
  type: PacketType,
  lowBits: number,
  destination: Uint8Array,
  source: Uint8Array,
): Writer {
  writer.uint8(HeaderBit.Long | HeaderBit.Fixed | (((type + version.typeShift) & 3) << 4) | lowBits);
  return writeIds(writer.uint32(version.number), destination, source);
}

/** RFC 9000 appendix A.3. */
export function expandNumber(truncated: number, length: number, largest: number): number {
  const window = length === 4 ? 2 ** 32 : 1 << (8 * length);
  const expected = largest + 1;
  const candidate = expected - (expected % window) + truncated;
  if (candidate <= expected - window / 2) return candidate + window;
  return candidate > expected + window / 2 && candidate >= window ? candidate - window : candidate;
}

/** RFC 9001 section 5.8. */
function retryTag(
  crypto: CryptoEngine,
  version: Version,
  original: Uint8Array,
  body: Uint8Array,
): Uint8Array {
  const covered = Buffer.concat([Uint8Array.of(original.length), original, body]);
  return crypto.seal("aes-128-gcm", version.retryKey, version.retryNonce, covered, EMPTY);
}

export function buildRetry(
  crypto: CryptoEngine,
  version: Version,
  initial: Pick<LongHeader, "source" | "destination">,
  source: Uint8Array,
  token: Uint8Array,
): Uint8Array {
  const writer = new Writer(new Uint8Array(7 + 2 * MAX_ID_LENGTH + token.length + RETRY_TAG));
  writeLongHeader(writer, version, PacketType.Retry, 0x0f, initial.source, source).append(token);
  return writer.append(retryTag(crypto, version, initial.destination, writer.written())).written();
}

export function isAuthenticRetry(
  crypto: CryptoEngine,
  version: Version,
  original: Uint8Array,
  packet: Uint8Array,
): boolean {
  const tag = retryTag(crypto, version, original, packet.subarray(0, -RETRY_TAG));
  return sameBytes(tag, packet.subarray(-RETRY_TAG));
}

export function buildVersionNegotiation(header: LongHeader, versions: readonly number[]): Uint8Array {
  const length = 7 + header.source.length + header.destination.length + 4 * versions.length;
  const writer = new Writer(new Uint8Array(length)).uint8(HeaderBit.Long | HeaderBit.Fixed).uint32(0);
  writeIds(writer, header.source, header.destination);
  for (const version of versions) writer.uint32(version);
  return writer.written();
}
