// Acts on the frames of one authentic packet (RFC 9000 section 19).
import { printable } from "../../text.js";
import { Level } from "../../tls/handshake.js";
import { fault, QuicError, TransportCode } from "../errors.js";
import { AckFrame } from "../recovery/ack-frame.js";
import { Notice, Owed } from "../streams/stream.js";
import { Reader } from "../wire/codec.js";
import { Frame, isKnownFrame, isPermitted, StreamBit } from "../wire/frames.js";
import { keepToken } from "../wire/kept-token.js";
import { MAX_STREAM_COUNT } from "../wire/parameters.js";
import type { Core } from "./core.js";
import { CHALLENGE_LENGTH, type Path } from "./path.js";

/** What a packet turned out to hold. */
export const enum Held {
  Eliciting = 1,
  /** Something other than the frames of a path probe (section 9.1). */
  NonProbing = 2,
  /** Bytes for which there was no memory. The packet must not be acknowledged. */
  Refused = 4,
  Ordinary = Eliciting | NonProbing,
}

/** A packet's payload, and where it came from. One is reused for all. */
export class Payload extends Reader {
  /** The `arenaOffset` of the bytes. */
  shift = -1;
  level = Level.Initial;
  /** The sequence number of the connection ID that it was sent to. */
  localId = 0;
}

const ack = new AckFrame();

export function receiveFrames(core: Core, payload: Payload, path: Path): Held {
  if (payload.at === payload.end) throw fault(TransportCode.ProtocolViolation, "a packet has no frames");
  let held = 0;
  while (payload.at < payload.end && core.error === undefined) {
    const type = payload.varint();
    if (!isKnownFrame(type)) throw fault(TransportCode.FrameEncoding, `there is no frame of type ${type}`);
    if (!isPermitted(type, payload.level)) {
      throw fault(TransportCode.ProtocolViolation, `a frame of type ${type} is in the wrong kind of packet`);
    }
    held |= (type & ~7) === Frame.Stream ? onStream(core, payload, type) : onOther(core, payload, type, path);
  }
  return held;
}

function onStream(core: Core, payload: Payload, type: number): Held {
  const id = payload.varint();
  const offset = type & StreamBit.Offset ? payload.varint() : 0;
  const length = type & StreamBit.Length ? payload.varint() : payload.end - payload.at;
  const at = payload.skip(length);
  const stream = core.streams.find(id, "peer");
  if (stream === undefined) return Held.Ordinary;
  const receive = stream.receive;
  const before = receive.contiguous;
  const wasComplete = receive.isComplete;
  const fin = (type & StreamBit.Fin) !== 0;
  if (!receive.onData(offset, payload.bytes, payload.shift, at, length, fin)) return Held.Refused;
  if (receive.contiguous > before || receive.isComplete !== wasComplete) stream.notify(Notice.Readable);
  else if (fin) stream.notify(Notice.Check);
  if (payload.level === Level.EarlyData) core.stats.earlyBytes += length;
  return Held.Ordinary;
}

function onOther(core: Core, payload: Payload, type: Frame, path: Path): number {
  switch (type) {
    case Frame.Padding:
      while (payload.at < payload.end && payload.bytes[payload.at] === 0) payload.at++;
      return 0;
    case Frame.Ack:
    case Frame.AckEcn:
      onAck(core, payload, type === Frame.AckEcn);
      return Held.NonProbing;
    case Frame.TransportClose:
    case Frame.ApplicationClose:
      onClose(core, payload, type === Frame.ApplicationClose);
      return Held.NonProbing;
    case Frame.PathChallenge:
      path.onChallenge(payload.copy(CHALLENGE_LENGTH));
      // Only a packet that is no probe tells the peer that this is still our path (section 9.3.3).
      core.pingDue ||= path === core.paths.active;
      return Held.Eliciting;
    case Frame.PathResponse:
      core.paths.onResponse(payload.copy(CHALLENGE_LENGTH), core.now);
      return Held.Eliciting;
    case Frame.NewConnectionId:
      core.peerIds.read(
        payload,
        core.local?.activeConnectionIdLimit ?? core.settings.activeConnectionIdLimit,
      );
      core.paths.replaceRetiredIds();
      core.emit((handler) => handler.onConnectionId?.("peer"));
      return Held.Eliciting;
    default:
      if (!onStreamControl(core, payload, type)) onConnectionControl(core, payload, type);
      return Held.Ordinary;
  }
}

function onAck(core: Core, payload: Payload, hasEcn: boolean): void {
  ack.read(payload, hasEcn);
  const oneRtt = payload.level === Level.Application;
  // RFC 9001 section 4.6.2.
  if (oneRtt && ack.ranges[2 * ack.count - 2] < core.refusedBelow) {
    throw fault(TransportCode.ProtocolViolation, "the server acknowledged 0-RTT that it had refused");
  }
  const delay = oneRtt ? (ack.delay * (1 << (core.peer?.ackDelayExponent ?? 3))) / 1000 : 0;
  core.recovery.onAck(core.space(payload.level).sent, ack, delay, core.now);
  const { flight, reordering } = core.recovery;
  const asks = oneRtt && core.stats.packetsSent >= core.settings.ackFrequencyAfter;
  if (asks) core.ackFrequency.review(flight, core.settings, reordering.window > 0);
  core.surroundings.qlog?.metrics(core.now, flight);
}

function onClose(core: Core, payload: Payload, application: boolean): void {
  const code = payload.varint();
  const frameType = application ? 0 : payload.varint();
  const reason = Buffer.from(payload.copy(payload.varint())).toString();
  const kind = application ? "application code" : "transport error";
  const said = reason === "" ? "" : `: ${printable(reason)}`;
  const message = `the peer closed the connection with ${kind} 0x${code.toString(16)}${said}`;
  core.end(new QuicError("peer", message, { code, application, frameType, reason }));
}

/** Returns whether the frame is one of those that govern streams. */
function onStreamControl(core: Core, payload: Payload, type: Frame): boolean {
  const streams = core.streams;
  switch (type) {
    case Frame.ResetStream: {
      const id = payload.varint();
      const code = payload.varint();
      const finalSize = payload.varint();
      const stream = streams.find(id, "peer");
      stream?.notify(stream.receive.onReset(code, finalSize) ? Notice.Reset : Notice.Check);
      return true;
    }
    case Frame.StopSending: {
      const id = payload.varint();
      const code = payload.varint();
      const stream = streams.find(id, "local");
      if (!stream || stream.send.resetCode >= 0 || stream.send.isDone) return true;
      stream.reset(code);
      stream.notify(Notice.StopSending);
      return true;
    }
    case Frame.MaxStreamData: {
      const id = payload.varint();
      const limit = payload.varint();
      const stream = streams.find(id, "local");
      if (!stream || limit <= stream.send.limit) return true;
      stream.send.limit = limit;
      stream.notify(Notice.SendLimit);
      stream.proceed();
      return true;
    }
    case Frame.MaxData:
      streams.onMaxData(payload.varint());
      return true;
    case Frame.MaxStreamsBidi:
    case Frame.MaxStreamsUni: {
      const unidirectional = type === Frame.MaxStreamsUni;
      if (streams.onMaxStreams(unidirectional, readStreamCount(payload))) {
        core.emit((handler) => handler.onStreamCredit?.(core.connection, unidirectional));
      }
      return true;
    }
    case Frame.StreamDataBlocked: {
      const stream = streams.find(payload.varint(), "peer");
      const limit = payload.varint();
      // quicly acknowledges and drops credit that comes before a stream's first STREAM frame.
      if (stream?.receive.wantsCredit && limit < stream.receive.window.limit) stream.owe(Owed.MaxData);
      return true;
    }
    case Frame.DataBlocked:
      payload.varint();
      return true;
    case Frame.StreamsBlockedBidi:
    case Frame.StreamsBlockedUni:
      readStreamCount(payload);
      return true;
    default:
      return false;
  }
}

function readStreamCount(payload: Payload): number {
  const count = payload.varint();
  if (count > MAX_STREAM_COUNT) throw fault(TransportCode.FrameEncoding, "a count of streams is above 2^60");
  return count;
}

/** Once TLS has moved on from a level, it has had all of that level's bytes (RFC 9001 section 4.1.3). */
function onCrypto(core: Core, level: Level, offset: number, bytes: Uint8Array): void {
  const { crypto } = core.space(level);
  const isPast = (): boolean =>
    level === Level.Initial
      ? core.handshakeSpace.open !== undefined
      : level === Level.Handshake && core.complete;
  const late = isPast() && offset + bytes.length > crypto.delivered;
  const ready = late ? undefined : crypto.receive(offset, bytes);
  if (ready?.length) core.handshake?.receive(level, ready);
  if (late || (isPast() && crypto.hasGap)) {
    throw fault(TransportCode.ProtocolViolation, "CRYPTO bytes go past the end of their level");
  }
}

function onConnectionControl(core: Core, payload: Payload, type: Frame): void {
  if (!core.isClient && (type === Frame.NewToken || type === Frame.HandshakeDone)) {
    throw fault(TransportCode.ProtocolViolation, `a client may not send a frame of type ${type}`);
  }
  switch (type) {
    case Frame.Crypto: {
      const offset = payload.varint();
      const bytes = payload.bytes.subarray(payload.skip(payload.varint()), payload.at);
      onCrypto(core, payload.level, offset, bytes);
      return;
    }
    case Frame.NewToken: {
      const token = payload.copy(payload.varint());
      if (token.length === 0) throw fault(TransportCode.FrameEncoding, "a token is empty");
      const kept = keepToken(token, core.version.number);
      core.emit((handler) => handler.onToken?.(kept));
      return;
    }
    case Frame.RetireConnectionId:
      if (!core.localIds.onRetire(payload.varint(), payload.localId)) return;
      core.emit((handler) => handler.onConnectionId?.("local"));
      return;
    case Frame.HandshakeDone:
      core.confirm();
      return;
    case Frame.Datagram:
    case Frame.DatagramWithLength: {
      const start = payload.at - 1;
      const bytes = payload.copy(type === Frame.Datagram ? payload.end - payload.at : payload.varint());
      if (payload.at - start > (core.local ?? core.settings).maxDatagramFrameSize) {
        throw fault(TransportCode.ProtocolViolation, "a DATAGRAM frame is larger than we allow");
      }
      core.datagrams.count++;
      core.emit((handler) => handler.onDatagram?.(bytes));
      return;
    }
    case Frame.AckFrequency:
      core.ackFrequency.read(payload, core.application.received);
      return;
    case Frame.ImmediateAck:
      core.application.received.urgent = true;
      return;
    default:
      // PING asks only for the ACK.
      return;
  }
}
