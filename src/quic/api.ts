// What an application sees of a connection and its streams. Times are in milliseconds.
// No method sends or calls a handler: the endpoint does both later, from `receive` or `poll`.
// Every handler method is optional. After a close, methods do nothing and never throw for that reason.
import type { Handshake, HandshakeHost } from "../tls/handshake.js";
import type { Address, Route } from "./address.js";
import type { QuicError, Trouble } from "./errors.js";
import type { Settings } from "./settings.js";
import type { Budget } from "./streams/budget.js";

export interface StreamHandler {
  /** More bytes, or the end, have arrived. Not repeated for bytes that were left unread. */
  onReadable?(stream: Stream): void;
  /** `writable` has risen after it was used up. */
  onWritable?(stream: Stream): void;
  /** The peer gave up sending. Bytes that had arrived in order can still be read. */
  onReset?(stream: Stream, code: number): void;
  /** The peer wants no more. Our side has been reset with the same code. */
  onStopSending?(stream: Stream, code: number): void;
  /** `unacknowledged` has fallen to zero, or the peer has acknowledged our reset. */
  onDrained?(stream: Stream): void;
  /** The peer raised `sendLimit`. */
  onSendLimit?(stream: Stream): void;
  /**
   * The last call: both directions are over, or the connection is and `error` says why. In that case
   * unread bytes stay readable until they are read or `stopSending` drops them.
   */
  onClose?(stream: Stream, error: QuicError | undefined): void;
}

/** In bytes. One that is 0 or left out follows the path. */
export interface BufferLimits {
  /** The most that a stream takes ahead of the wire. */
  readonly send?: number | undefined;
  /** A fixed receive window. Credit that the peer already has cannot be taken back. */
  readonly receive?: number | undefined;
}

export interface Stream {
  readonly id: number;
  readonly connection: Connection;
  handler: StreamHandler;
  /** 0 is the most urgent and 7 the least; 3 by default. Within a level, a stream that was idle goes first. */
  priority: number;
  /** Its bytes are of use only when all are there, so it takes long turns with the others of its level. */
  sequential: boolean;
  /** Replaces both limits. */
  limitBuffers(limits: BufferLimits): void;

  /** How many bytes `write` would take now. */
  readonly writable: number;
  /** Written and not yet acknowledged. A FIN counts as one. */
  readonly unacknowledged: number;
  readonly bytesWritten: number;
  /** How many the peer has acknowledged, from the start and with no gap. It stands still after a reset. */
  readonly bytesAcknowledged: number;
  /** The peer has acknowledged every byte and the FIN. `onDrained` tells of the moment. */
  readonly delivered: boolean;
  /** The offset up to which the peer's flow control lets us send. */
  readonly sendLimit: number;
  /** Copies as much as fits, and returns how much that was. */
  write(bytes: Uint8Array): number;
  /**
   * Writing without a copy: fills `spans` with (offset, length) pairs of free room in `arena`, for at
   * most `limit` bytes, and returns the number of pairs. `commit` must follow before any other call.
   */
  reserve(spans: Int32Array, limit: number): number;
  commit(length: number): void;
  /** Makes the stream known to the peer before any byte is written, with an empty frame. */
  announce(): void;
  /** Sends FIN after what was written. */
  end(): void;
  /** Drops what is unacknowledged and sends RESET_STREAM. */
  reset(code: number): void;

  /** Bytes that can be read now. */
  readonly readable: number;
  readonly bytesRead: number;
  /** The peer's FIN has arrived, and so has every byte before it. Some may be unread. */
  readonly complete: boolean;
  /** The stream's length, once a FIN or a reset has given it; -1 until then. */
  readonly finalSize: number;
  read(into: Uint8Array): number;
  /** Reading without a copy: as `reserve`, for the readable bytes. `consume` then takes some of them. */
  peek(spans: Int32Array, limit: number): number;
  consume(length: number): void;
  /** Drops what is unread and all that follows, and sends STOP_SENDING unless the peer has finished. */
  stopSending(code: number): void;
}

export interface ConnectionHandler {
  /** Streams can be opened before the handshake completes: 0-RTT is offered (client) or accepted (server). */
  onEarlyData?(connection: Connection): void;
  /** The handshake is complete. A client's refused 0-RTT data is sent again by itself. */
  onReady?(connection: Connection): void;
  /** The peer has confirmed the handshake. On a client, this shows that its certificate was accepted. */
  onConfirmed?(connection: Connection): void;
  /** The peer opened a stream. Set its handler here; `onReadable` follows if there is anything to read. */
  onStream?(stream: Stream): void;
  /** The peer allows more streams. */
  onStreamCredit?(connection: Connection, unidirectional: boolean): void;
  /** `bytes` is the handler's to keep. */
  onDatagram?(bytes: Uint8Array): void;
  /** `hasQueuedDatagrams` has become false. */
  onDatagramsSent?(): void;
  /** An address token for a later connection to this server. */
  onToken?(token: Uint8Array): void;
  /** `route` has changed to a validated path. */
  onPathChange?(connection: Connection, previous: Route): void;
  /** The server prefers an address of the other family. Give our address for that, if the socket has one. */
  localAddressFor?(preferred: Address): Address | undefined;
  /** `trouble` has a new value. The connection goes on trying. */
  onTrouble?(trouble: Trouble): void;
  onKeyUpdate?(phase: number): void;
  /** The connection IDs of one side have changed. */
  onConnectionId?(side: "local" | "peer"): void;
  /** The last call, after every stream's `onClose`. */
  onClose?(error: QuicError): void;
}

export interface ConnectionStats {
  smoothedRtt: number;
  minRtt: number;
  latestRtt: number;
  rttVariation: number;
  probeTimeout: number;
  congestionWindow: number;
  bytesInFlight: number;
  /** Bytes a millisecond. */
  pacingRate: number;
  /** The largest UDP payload that the path is known to carry. */
  datagramSize: number;
  packetsSent: number;
  packetsReceived: number;
  packetsLost: number;
  bytesSent: number;
  bytesReceived: number;
  bytesAcknowledged: number;
  /** The highest number of a 1-RTT packet from the peer. It runs ahead of `packetsReceived` when some are lost. */
  largestReceived: number;
  failedDecryptions: number;
  keyUpdates: number;
  migrations: number;
  /** Stream bytes sent (client) or received (server) in 0-RTT packets. */
  earlyBytes: number;
  /** A client sent its first flight more than once, so more than one server may have had its 0-RTT data. */
  repeated: boolean;
  retried: boolean;
  ecn: "off" | "testing" | "capable" | "failed";
  /** When the last authentic packet arrived, on the endpoint's clock. */
  lastReceived: number;
}

/** The limits that a peer announced (RFC 9000 section 18.2). */
export interface PeerLimits {
  readonly maxIdleTimeout: number;
  readonly maxUdpPayloadSize: number;
  readonly initialMaxData: number;
  readonly initialMaxStreamDataBidiLocal: number;
  readonly initialMaxStreamDataBidiRemote: number;
  readonly initialMaxStreamDataUni: number;
  readonly initialMaxStreamsBidi: number;
  readonly initialMaxStreamsUni: number;
  readonly ackDelayExponent: number;
  readonly maxAckDelay: number;
  readonly disableActiveMigration: boolean;
  readonly activeConnectionIdLimit: number;
  readonly maxDatagramFrameSize: number;
  readonly greaseQuicBit: boolean;
}

/** Sequence numbers: the ID in use, and the lowest and highest that are not retired. */
export interface ConnectionIdState {
  readonly active: number;
  readonly first: number;
  readonly last: number;
}

export interface Connection {
  readonly role: "client" | "server";
  readonly state: "handshaking" | "ready" | "closed";
  readonly version: number;
  /** The latest validated path. */
  readonly route: Route;
  /** The peer has shown that it is at its address: by a token, a Retry or a Handshake packet. */
  readonly addressValidated: boolean;
  /** The peer has confirmed the handshake. */
  readonly confirmed: boolean;
  /** The latest test of the present path got no answer. */
  readonly pathFailed: boolean;
  /** Undefined again as soon as the peer answers. */
  readonly trouble: Trouble | undefined;
  /** A server may set this until its handshake asks for the transport parameters. */
  preferredAddress: Address | undefined;
  /**
   * For peers that send no FIN: their close with code 0 then ends each stream after the bytes that have arrived,
   * unless some are known to be missing.
   */
  closeEndsStreams: boolean;
  /**
   * For peers that use stream 0 unannounced: it is open on both sides once the handshake is complete. A server gets
   * `onStream` for it, and a client has it from its first `openStream`.
   */
  presumesStream: boolean;
  readonly handshake: Handshake;
  readonly settings: Settings;
  readonly peerLimits: PeerLimits | undefined;
  handler: ConnectionHandler;

  /** Undefined until `onEarlyData` or `onReady`, and while the peer allows no more: see `onStreamCredit`. */
  openStream(unidirectional?: boolean): Stream | undefined;
  /** How many streams of a kind the peer allows us in all. */
  streamLimit(unidirectional: boolean): number;
  /** The largest datagram that can be sent now; zero if the peer takes none. */
  readonly maxDatagramSize: number;
  /** Copies `bytes`. False if the queue is full; throws a RangeError above `maxDatagramSize`. */
  sendDatagram(bytes: Uint8Array): boolean;
  /** Whether any wait for their turn to be sent. `close` would drop them. */
  readonly hasQueuedDatagrams: boolean;

  /** Changes settings. Those that the peer is told hold only if changed before the handshake asks for them. */
  configure(settings: Partial<Settings>): void;
  /** Counts the connection's bytes against a budget that others share. Its windows shrink as that fills. */
  shareMemory(budget: Budget): void;
  /** The share of `maxConnectionBuffer` that unread bytes take. At 1 no stream can receive. */
  readonly bufferFill: number;
  /** Lets the peer send no more than this ahead of what has been read, on all streams together. */
  limitUnread(bytes: number): void;
  /** Looks for a larger MTU this long after the last probe, in place of times that follow the path. */
  searchMtuEvery(interval: number): void;
  /** Asks the peer for an acknowledgement now. */
  ping(): void;
  /** False if the handshake or the previous update is not yet confirmed. */
  updateKeys(): boolean;
  /** A server sends a fresh address token. */
  sendToken(): void;
  connectionIds(side: "local" | "peer"): ConnectionIdState;
  /** Retires that side's connection IDs below `sequence`, and has them replaced. False if out of range. */
  retireConnectionIds(side: "local" | "peer", sequence: number): boolean;
  /** Sends with this one of the peer's connection IDs from now on. False if there is none such. */
  useConnectionId(sequence: number): boolean;
  /**
   * A client tests another route, and moves there if the peer answers. The present route calls that off. False
   * if the peer forbids it, or the handshake is unconfirmed; but that moves to a route with a conduit, at once.
   */
  migrate(route: Route): boolean;
  /** Tests whether the present path carries full datagrams both ways. `pathFailed` tells, within seconds. */
  testPath(): void;
  stats(): ConnectionStats;
  /** As in `stats`, at less cost. */
  readonly minRtt: number;
  /** Closes at once with an application code, dropping what is unacknowledged. */
  close(code?: number, reason?: string): void;
}

/** An exception that the factory or the handshake throws closes that one connection. */
export type HandshakeFactory = (host: HandshakeHost, connection: Connection) => Handshake;
