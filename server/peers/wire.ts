// The messages of bridge mode. docs/wire.md gives their layout and meaning.
import { StreamCode } from "./api.js";

export const BRIDGE_ALPN = "quicify/1";
const WIRE_VERSION = 1;

/** The application codes of CONNECTION_CLOSE. */
export const enum CloseCode {
  Done = 0,
  /** Without ALPN: the socket was reset. */
  Reset = 1,
  /** Plain mode: the listener would not take the connection. */
  Refused = 2,
  /** The peer's key has been taken out of the trust file. */
  Distrusted = 5,
  /** The server is ending, and cuts the sockets that are still open. */
  ShuttingDown = 6,
  /** The peer has too many connections; or, in plain mode, this host cannot take another. */
  Overloaded = 7,
}

export const HEADER_LENGTH = 4;
/** The first byte that a listener sends on a stream that it accepts. */
export const ACCEPT = Uint8Array.of(WIRE_VERSION);

const enum HeaderKind {
  Connect = 0,
  Probe = 1,
}

export interface Header {
  readonly probe: boolean;
  /** The client's TCP port. */
  readonly port: number;
}

export function encodeHeader({ probe, port }: Header): Uint8Array {
  return Uint8Array.of(WIRE_VERSION, probe ? HeaderKind.Probe : HeaderKind.Connect, port >> 8, port & 0xff);
}

/** The header, or the code to refuse it with. */
export function decodeHeader(bytes: Uint8Array): Header | StreamCode {
  if (bytes.length > 0 && bytes[0] !== WIRE_VERSION) return StreamCode.Unsupported;
  if (bytes.length !== HEADER_LENGTH) return StreamCode.Malformed;
  if (bytes[1] > HeaderKind.Probe) return StreamCode.Unsupported;
  return { probe: bytes[1] === HeaderKind.Probe, port: (bytes[2] << 8) | bytes[3] };
}

/** Each is the whole content of a unidirectional stream. */
export type Notice =
  | { readonly kind: "urgent"; readonly streamId: number; readonly offset: number }
  | { readonly kind: "retire" };

const enum NoticeType {
  Urgent = 1,
  Retire = 2,
}

export const MAX_NOTICE_LENGTH = 17;

export function encodeNotice(notice: Notice): Uint8Array {
  if (notice.kind === "retire") return Uint8Array.of(NoticeType.Retire);
  const bytes = Buffer.alloc(MAX_NOTICE_LENGTH);
  bytes[0] = NoticeType.Urgent;
  bytes.writeBigUInt64BE(BigInt(notice.streamId), 1);
  bytes.writeBigUInt64BE(BigInt(notice.offset), 9);
  return bytes;
}

/** Undefined for a notice that is malformed or of a later version. Both are ignored. */
export function decodeNotice(bytes: Uint8Array): Notice | undefined {
  if (bytes[0] === NoticeType.Retire && bytes.length === 1) return { kind: "retire" };
  if (bytes[0] !== NoticeType.Urgent || bytes.length !== MAX_NOTICE_LENGTH) return undefined;
  const view = new DataView(bytes.buffer, bytes.byteOffset);
  const [streamId, offset] = [Number(view.getBigUint64(1)), Number(view.getBigUint64(9))];
  const exact = Number.isSafeInteger(streamId) && Number.isSafeInteger(offset);
  return exact ? { kind: "urgent", streamId, offset } : undefined;
}
