// Frame types (RFC 9000 section 12.4, RFC 9221, and the ACK frequency extension), and where each may appear.
import { Level } from "../../tls/handshake.js";

export const enum Frame {
  Padding = 0x00,
  Ping = 0x01,
  Ack = 0x02,
  AckEcn = 0x03,
  ResetStream = 0x04,
  StopSending = 0x05,
  Crypto = 0x06,
  NewToken = 0x07,
  /** Plus any of StreamBit. */
  Stream = 0x08,
  MaxData = 0x10,
  MaxStreamData = 0x11,
  MaxStreamsBidi = 0x12,
  MaxStreamsUni = 0x13,
  DataBlocked = 0x14,
  StreamDataBlocked = 0x15,
  StreamsBlockedBidi = 0x16,
  StreamsBlockedUni = 0x17,
  NewConnectionId = 0x18,
  RetireConnectionId = 0x19,
  PathChallenge = 0x1a,
  PathResponse = 0x1b,
  TransportClose = 0x1c,
  ApplicationClose = 0x1d,
  HandshakeDone = 0x1e,
  ImmediateAck = 0x1f,
  Datagram = 0x30,
  DatagramWithLength = 0x31,
  AckFrequency = 0xaf,
}

export const enum StreamBit {
  Fin = 0x01,
  Length = 0x02,
  Offset = 0x04,
}

/** A type and three varints: enough for any frame that holds only numbers, but ACK. */
export const SMALL_FRAME = 26;

export function isKnownFrame(type: number): boolean {
  return (
    type <= Frame.ImmediateAck ||
    type === Frame.Datagram ||
    type === Frame.DatagramWithLength ||
    type === Frame.AckFrequency
  );
}

const IN_HANDSHAKE = new Set([
  Frame.Padding,
  Frame.Ping,
  Frame.Ack,
  Frame.AckEcn,
  Frame.Crypto,
  Frame.TransportClose,
]);
const NOT_EARLY = new Set([
  Frame.Ack,
  Frame.AckEcn,
  Frame.Crypto,
  Frame.NewToken,
  Frame.RetireConnectionId,
  Frame.PathResponse,
  Frame.HandshakeDone,
  Frame.ImmediateAck,
  Frame.AckFrequency,
]);

export function isPermitted(type: number, level: Level): boolean {
  if (level === Level.Application) return true;
  return level === Level.EarlyData ? !NOT_EARLY.has(type) : IN_HANDSHAKE.has(type);
}

/** What sent a frame, and must hear what became of it. It may hear "lost" many times, and then "acked". */
export interface FrameOwner {
  /** `type`, `a` and `b` are what it gave to `record`. */
  settle(type: Frame, a: number, b: number, acked: boolean): void;
}

/** Notes the frames of the packet being written. */
export interface FrameLog {
  record(owner: FrameOwner, type: Frame, a: number, b: number): void;
}
