// The numbers and structures of libquic/netinet/quic.h and libquic/private.h.
import type { AeadName } from "../../src/stack.js";

export const SOL_QUIC = 288;

export const enum Flag {
  Peek = 0x2,
  DontWait = 0x40,
  EndOfRecord = 0x80,
  StreamFin = 0x200,
  StreamNew = 0x400,
  StreamUni = 0x800,
  Datagram = 0x1000,
  StreamSendBlocked = 0x2000,
  Notification = 0x8000,
  /** The same bit in a send. */
  More = Notification,
  StreamDontWait = 0x10000,
  AnyStream = StreamFin | StreamNew | StreamUni | StreamSendBlocked | StreamDontWait,
}

export const enum Option {
  Event,
  StreamOpen,
  StreamReset,
  StreamStopSending,
  ConnectionId,
  ConnectionClose,
  ConnectionMigration,
  KeyUpdate,
  TransportParam,
  Config,
  Token,
  Alpn,
  SessionTicket,
  CryptoSecret,
  TransportParamExt,
  EarlyData = 0x5100,
  HandshakeStart = 0x5180,
  HandshakeResult,
  FirstUse,
  IsServer,
  SendAlert,
}

export const enum EventType {
  StreamUpdate = 1,
  StreamMaxData,
  StreamMaxStream,
  ConnectionId,
  ConnectionClose,
  ConnectionMigration,
  KeyUpdate,
  NewToken,
  NewSessionTicket,
}

export const enum StreamState {
  Ready,
  Send,
  Sent,
  Acknowledged,
  ResetSent,
  ResetAcknowledged,
  Receiving,
  SizeKnown,
  Received,
  Read,
  ResetReceived,
}

export const enum CryptoLevel {
  Application,
  Initial,
  Handshake,
  EarlyData,
}

/** The TLS_CIPHER_ values of <linux/tls.h>. AES-128-CCM, 53, is not among our suites. */
export const CIPHER_TYPES: ReadonlyMap<number, AeadName> = new Map([
  [51, "aes-128-gcm"],
  [52, "aes-256-gcm"],
  [54, "chacha20-poly1305"],
]);

const WIDTHS = { u8: 1, u16: 2, u32: 4, s32: 4, s64: 8, u64: 8 } as const;
type Width = keyof typeof WIDTHS;

function load(bytes: Buffer, at: number, width: Width): number {
  if (width === "s64") return Number(bytes.readBigInt64LE(at));
  if (width === "u64") return Number(bytes.readBigUInt64LE(at));
  return width === "s32" ? bytes.readInt32LE(at) : bytes.readUIntLE(at, WIDTHS[width]);
}

/** A value too large for an unsigned field becomes the largest that fits. */
function store(bytes: Buffer, at: number, width: Width, value: number): void {
  if (width === "s64") bytes.writeBigInt64LE(BigInt(value), at);
  else if (width === "u64") bytes.writeBigUInt64LE(BigInt(Math.min(value, 2 ** 63)), at);
  else if (width === "s32") bytes.writeInt32LE(value, at);
  else bytes.writeUIntLE(Math.min(value, 256 ** WIDTHS[width] - 1), at, WIDTHS[width]);
}

/** A C structure of naturally aligned integers. */
export class Layout<Name extends string> {
  readonly size: number;
  private readonly fields: { name: Name; width: Width; at: number }[] = [];

  constructor(widths: Record<Name, Width>) {
    let end = 0;
    let alignment = 1;
    for (const [name, width] of Object.entries(widths) as [Name, Width][]) {
      const at = Math.ceil(end / WIDTHS[width]) * WIDTHS[width];
      this.fields.push({ name, width, at });
      end = at + WIDTHS[width];
      alignment = Math.max(alignment, WIDTHS[width]);
    }
    this.size = Math.ceil(end / alignment) * alignment;
  }

  /** What `bytes` lacks is taken as zeros. */
  read(bytes: Uint8Array = new Uint8Array(0)): Record<Name, number> {
    const whole = Buffer.concat([bytes], this.size);
    const values = {} as Record<Name, number>;
    for (const { name, width, at } of this.fields) values[name] = load(whole, at, width);
    return values;
  }

  write(values: Partial<Record<Name, number>>): Buffer {
    const bytes = Buffer.allocUnsafe(this.size).fill(0);
    for (const { name, width, at } of this.fields) store(bytes, at, width, values[name] ?? 0);
    return bytes;
  }
}

export const INT = new Layout({ value: "s32" });
export const STREAM_INFO = new Layout({ id: "s64", flags: "u32" });
export const ERROR_INFO = new Layout({ id: "s64", code: "u32" });
export const EVENT_OPTION = new Layout({ type: "u8", on: "u8" });
export const CONNECTION_ID_INFO = new Layout({ dest: "u8", active: "u32", priorTo: "u32" });
export const STREAM_UPDATE = new Layout({ id: "s64", state: "u8", code: "u32", finalSize: "u64" });
export const STREAM_MAX_DATA = new Layout({ id: "s64", limit: "u64" });
export const MAX_STREAM = new Layout({ id: "u64" });
/** The phrase follows. */
export const CLOSE_HEAD = new Layout({ code: "u32", frame: "u8" });
export const PHRASE_ROOM = 64;
/** The secret follows. */
export const SECRET_HEAD = new Layout({ send: "u8", level: "u8", type: "u32" });
/** The fields follow, and these are their lengths. */
export const HANDSHAKE_HEAD = new Layout({
  isServer: "u32",
  alpns: "u32",
  hostname: "u32",
  key: "u32",
  certificate: "u32",
  psks: "u32",
});

export const TRANSPORT_PARAM = new Layout({
  remote: "u8",
  disableActiveMigration: "u8",
  greaseQuicBit: "u8",
  statelessReset: "u8",
  disableEncryption: "u8",
  disableCompatibleVersion: "u8",
  activeConnectionIdLimit: "u8",
  ackDelayExponent: "u8",
  maxDatagramFrameSize: "u16",
  maxUdpPayloadSize: "u16",
  maxIdleTimeout: "u32",
  maxAckDelay: "u32",
  initialMaxStreamsBidi: "u16",
  initialMaxStreamsUni: "u16",
  initialMaxData: "u64",
  initialMaxStreamDataBidiLocal: "u64",
  initialMaxStreamDataBidiRemote: "u64",
  initialMaxStreamDataUni: "u64",
});
export type TransportParam = ReturnType<typeof TRANSPORT_PARAM.read>;

export const CONFIG = new Layout({
  version: "u32",
  probeInterval: "u32",
  initialRtt: "u32",
  cipherType: "u32",
  congestion: "u8",
  validatePeerAddress: "u8",
  noDelay: "u8",
  ticketWait: "u8",
  certificateRequest: "u8",
  keepAlive: "u32",
});
export type Config = ReturnType<typeof CONFIG.read>;
