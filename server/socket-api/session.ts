// One connection of a socket: from `connect` or the first Initial packet until all is delivered.
import {
  type Address,
  type Connection,
  type ConnectionHandler,
  formatAddress,
  type HandshakeFactory,
  QuicError,
  type Route,
  type Stream,
  sameAddress,
  type Trouble,
} from "../../src/core.js";
import { type DialOptions, type HandshakeHost, now, reactor, rebind, setMarks } from "../../src/stack.js";
import type { Diagnosis } from "../peers/failures.js";
import { CLOSE_HEAD, CONNECTION_ID_INFO, EventType, Flag, MAX_STREAM, PHRASE_ROOM } from "./abi.js";
import { type Answer, type Call, type ErrnoName, InfoKind, refuse, wouldBlock } from "./call.js";
import type { Context } from "./context.js";
import { Datagrams } from "./datagrams.js";
import { CLIENT_GONE, diagnoseEnd, OUT_OF_MEMORY } from "./failure.js";
import { Inbox } from "./inbox.js";
import { SessionMemory } from "./memory.js";
import { DEFAULT_PARAM, type Preferences } from "./preferences.js";
import { Relay, type RelayOwner } from "./relay.js";
import { marksOf } from "./socket-options.js";
import { Streams, type StreamsOwner } from "./streams.js";

/** A client that is still there repeats itself sooner than this. In milliseconds. */
const GONE_AFTER = 3000;

/** How a client's socket reaches the network. */
export interface Dialler {
  dial(route: Route, options: DialOptions): Connection;
  localAddressFor(preferred: Address): Address | undefined;
}

export interface SessionWatcher {
  changed(): void;
  unblocked(): void;
}

export interface CloseInfo {
  readonly code: number;
  readonly frame: number;
  readonly phrase: string;
}

export function writeCloseInfo(info: CloseInfo): Uint8Array {
  const phrase = Buffer.alloc(PHRASE_ROOM);
  phrase.write(info.phrase, 0, PHRASE_ROOM - 1);
  return Buffer.concat([CLOSE_HEAD.write(info), phrase]);
}

export class Session implements ConnectionHandler, StreamsOwner, RelayOwner {
  readonly inbox: Inbox = new Inbox((stream) => this.streams.onEndRead(stream));
  readonly datagrams: Datagrams = new Datagrams(this);
  readonly streams: Streams;
  connection: Connection | undefined;
  /** "closing" follows the program's close or shutdown, while what it wrote is still on its way. */
  phase: "handshaking" | "established" | "closing" | "closed" = "handshaking";
  wasEstablished = false;
  /** Ours to send, until the peer's takes its place. */
  closeInfo: CloseInfo = { code: 0, frame: 0, phrase: "" };
  failure: Diagnosis | undefined;
  /** For the next connection: the latest address token and session ticket, or those that the program set. */
  token: Uint8Array | undefined;
  ticket: Uint8Array | undefined;
  /** The program's choice among our own connection IDs, which only it remembers. */
  chosenLocalId = 0;
  /** Set where the server's trust decides. False means that it has ended the session. */
  admit: (() => boolean) | undefined;
  /** That of `run --server-name`, for a handshake call that names no host. */
  serverName: string | undefined;
  /** Who the peer proved to be, if the server's trust judged it. */
  peerId: string | undefined;
  private relay: Relay | undefined;
  private dialler: Dialler | undefined;
  private readonly memory: SessionMemory;
  /** Reported once, by the first call that fails or by SO_ERROR. */
  private pendingError: number | undefined;
  private readonly firstIds = { local: 0, peer: 0 };
  private keyUpdate: { phase: number; due: number } | "asked" | undefined;

  constructor(
    private readonly context: Context,
    readonly isServer: boolean,
    readonly firstRoute: Route,
    public preferences: Preferences,
    public watcher: SessionWatcher,
  ) {
    this.streams = new Streams(this, isServer);
    this.memory = new SessionMemory(context.connections, () => this.shed());
    this.chargeTo(firstRoute.remote.host);
  }

  get route(): Route {
    return this.connection?.route ?? this.firstRoute;
  }

  get isOpen(): boolean {
    return this.phase === "handshaking" || this.phase === "established";
  }

  /** Nothing more will arrive. */
  get isReadingOver(): boolean {
    return !this.isOpen || this.inbox.discarding;
  }

  get isWritable(): boolean {
    return !this.isOpen || (!this.streams.full && !this.datagrams.isFull);
  }

  asClient(dialler: Dialler): void {
    this.dialler = dialler;
  }

  asServer(host: HandshakeHost, connection: Connection): Relay {
    this.connection = connection;
    connection.handler = this;
    connection.shareMemory(this.memory.budget);
    this.relay = new Relay(host, this);
    return this.relay;
  }

  /** Puts the preferences in force. */
  configure(): void {
    const { connection, preferences } = this;
    if (!connection) return;
    preferences.applyTo(connection);
    const marks = marksOf(preferences.socketValues);
    if (marks) setMarks(connection, marks);
    this.streams.configure();
  }

  /** The handshake, for a program that does its own TLS. */
  rawHandshake(): Relay {
    if (!this.isOpen) this.fail("EPIPE");
    if (!this.connection) {
      this.dial((host) => {
        // The ClientHello names the version, and the program cannot be asked for another.
        if (this.relay)
          throw new QuicError("version", "the server does not speak the configured QUIC version");
        this.relay = new Relay(host, this);
        return this.relay;
      });
    }
    return this.relay ?? refuse("EINVAL");
  }

  /** Leaves the handshake to our own TLS. */
  startHandshake(factory: (host: HandshakeHost) => ReturnType<HandshakeFactory>): void {
    if (this.isServer) this.relay?.handOver(factory);
    else if (this.connection) refuse("EINVAL");
    else this.dial(factory);
  }

  /** The connection, for a call that needs the handshake to be complete. */
  established(otherwise: ErrnoName = "EINVAL"): Connection {
    return this.phase === "established" && this.connection ? this.connection : refuse(otherwise);
  }

  takeError(): number | undefined {
    const error = this.pendingError;
    this.pendingError = undefined;
    return error;
  }

  send(call: Call): Answer {
    const continues = call.argument !== 0;
    if (!this.isOpen) refuse((continues ? undefined : this.takeError()) ?? "EPIPE");
    if (!(call.flags & Flag.More)) this.releaseHeld();
    if (call.infoKind === InfoKind.Handshake) this.rawHandshake().send(call.subject, call.payload);
    else if (!(call.flags & Flag.Datagram)) return this.streams.send(call);
    else if (this.established()) this.datagrams.send(call);
    return { result: call.payload.length };
  }

  /** A send that went through a lane. False if it cannot have had a grant. */
  sendGranted(id: number, flags: number, bytes: Uint8Array): boolean {
    if (this.phase !== "established") return true;
    if (!(flags & Flag.More)) this.releaseHeld();
    return flags & Flag.Datagram
      ? this.datagrams.take(bytes, flags)
      : this.streams.sendGranted(id, flags, bytes);
  }

  /** Brings the count of memory up to date. */
  account(): void {
    const isOver = this.phase === "closed" && (this.inbox.discarding || !this.wasEstablished);
    if (isOver) this.memory.close();
    else this.memory.update(this.inbox.messageBytes + this.streams.outbox.bytes + this.datagrams.bytes);
  }

  receive(call: Call): Answer {
    return this.inbox.receive(call) ?? (this.isReadingOver ? this.fail("ENOTCONN") : wouldBlock(true));
  }

  updateKeys(): void {
    const connection = this.established("EPIPE");
    // RFC 9001 section 6.5: the peer may not have its next keys until it has dropped the old ones.
    const tooSoon =
      this.keyUpdate === "asked" || (this.keyUpdate !== undefined && now() < this.keyUpdate.due);
    if (tooSoon || !connection.updateKeys()) refuse("EAGAIN");
    this.keyUpdate = "asked";
  }

  /** A UDP socket is ours, whatever happens. Before a server's handshake this names the preferred address. */
  migrate(where: Address | number, host: string | undefined): void {
    if (!this.connection || !rebind(this.connection, where, host)) refuse("EAGAIN");
  }

  connectionIds(side: "local" | "peer"): { active: number; first: number; last: number } {
    const ids = this.established().connectionIds(side);
    return side === "peer" ? ids : { ...ids, active: Math.max(ids.active, ids.first, this.chosenLocalId) };
  }

  /** The program has finished. The connection closes once the peer has all that it wrote. */
  finish(): void {
    this.inbox.discard();
    this.account();
    if (!this.isOpen) return;
    this.releaseHeld();
    this.phase = "closing";
    if (!this.connection) this.phase = "closed";
    this.unblocked();
  }

  abort(): void {
    this.finish();
    this.connection?.close(this.closeInfo.code, this.closeInfo.phrase);
  }

  stopReading(): void {
    this.inbox.discard();
  }

  /** Ends the connection at once, for a reason that the program is told. */
  cut(failure: Diagnosis): void {
    if (this.phase === "closed") return;
    this.abort();
    this.end(failure);
    this.unblocked();
  }

  presumedLimit(unidirectional: boolean): number {
    const limits = this.connection?.peerLimits ?? this.preferences.remembered ?? DEFAULT_PARAM;
    return unidirectional ? limits.initialMaxStreamsUni : limits.initialMaxStreamsBidi;
  }

  emit(type: EventType, payload: Uint8Array): void {
    if (!(this.preferences.events & (1 << type))) return;
    this.inbox.addEvent(type, payload);
    this.changed();
  }

  changed(): void {
    this.review();
    this.watcher.changed();
  }

  unblocked(): void {
    this.review();
    this.watcher.unblocked();
  }

  /** As in the kernel module, our own key update is reported with the first data after the old keys have gone. */
  onArrival(): void {
    if (typeof this.keyUpdate === "object" && now() >= this.keyUpdate.due)
      this.reportKeyUpdate(this.keyUpdate.phase);
  }

  onKeyUpdate(phase: number): void {
    if (this.keyUpdate !== "asked") this.reportKeyUpdate(phase);
    else this.keyUpdate = { phase, due: now() + 3 * (this.connection?.stats().probeTimeout ?? 0) };
  }

  onEarlyData(connection: Connection): void {
    if (this.isServer && this.admit?.() === false) return;
    this.streams.attach(connection);
  }

  onReady(connection: Connection): void {
    if (this.phase !== "handshaking" || this.admit?.() === false) return;
    this.phase = "established";
    this.wasEstablished = true;
    this.inbox.handshaking = false;
    if (this.peerId) this.chargeTo(this.peerId);
    this.streams.attach(connection);
  }

  localAddressFor(preferred: Address): Address | undefined {
    return this.dialler?.localAddressFor(preferred);
  }

  /**
   * `accept` returns on a ClientHello, even one whose sender has given up. A program that serves one client at a time
   * would keep all others waiting until that handshake timed out.
   */
  onTrouble(trouble: Trouble): void {
    const { connection } = this;
    if (trouble !== "refused" || !connection || connection.addressValidated) return;
    const { packetsReceived } = connection.stats();
    setTimeout(() => {
      const isSilent = connection.stats().packetsReceived === packetsReceived;
      if (isSilent && this.phase === "handshaking") this.cut(CLIENT_GONE);
    }, GONE_AFTER).unref();
  }

  onStream(stream: Stream): void {
    this.streams.adopt(stream);
  }

  onStreamCredit(connection: Connection, unidirectional: boolean): void {
    const id = this.streams.highestId(connection.streamLimit(unidirectional), unidirectional);
    if (id >= 0) this.emit(EventType.StreamMaxStream, MAX_STREAM.write({ id }));
    this.streams.attach(connection);
  }

  onDatagram(bytes: Uint8Array): void {
    this.onArrival();
    this.inbox.addDatagram(bytes);
    this.changed();
  }

  onDatagramsSent(): void {
    if (this.phase === "closing") this.review();
  }

  onToken(token: Uint8Array): void {
    this.token = token;
    this.emit(EventType.NewToken, token);
  }

  onTicket(ticket: Uint8Array): void {
    this.ticket = ticket;
    this.emit(EventType.NewSessionTicket, ticket);
    this.unblocked();
  }

  onPathChange(connection: Connection, previous: Route): void {
    const isLocal = !sameAddress(previous.local, connection.route.local);
    this.emit(EventType.ConnectionMigration, Uint8Array.of(Number(isLocal)));
  }

  onConnectionId(side: "local" | "peer"): void {
    if (this.phase !== "established") return;
    const { active, first } = this.connectionIds(side);
    if (first === this.firstIds[side]) return;
    this.firstIds[side] = first;
    this.emit(
      EventType.ConnectionId,
      CONNECTION_ID_INFO.write({ dest: Number(side === "peer"), active, priorTo: first }),
    );
  }

  onClose(error: QuicError): void {
    this.end(
      diagnoseEnd(
        error,
        this.route.remote,
        this.context.security.identity,
        this.wasEstablished,
        this.isServer,
      ),
    );
    if (error.kind === "peer") {
      this.closeInfo = { code: error.code, frame: error.frameType, phrase: error.reason };
      this.emit(EventType.ConnectionClose, writeCloseInfo(this.closeInfo));
    }
    this.unblocked();
  }

  private review(): void {
    this.account();
    if (this.phase !== "closing") return;
    const hasDatagrams = this.datagrams.bytes > 0 || this.connection?.hasQueuedDatagrams;
    if (this.wasEstablished && (hasDatagrams || !this.streams.isDelivered)) return;
    // After the packets that are about to leave, since nothing waits for a datagram's acknowledgement.
    reactor.defer(() => this.connection?.close(this.closeInfo.code, this.closeInfo.phrase));
  }

  private releaseHeld(): void {
    this.streams.outbox.release();
    this.datagrams.flush();
  }

  private chargeTo(peer: string): void {
    this.memory.chargeTo(`${this.isServer ? "server" : "client"} ${peer}`);
  }

  private shed(): void {
    const fields = { remote: formatAddress(this.route.remote), bytes: this.memory.budget.held };
    this.context.log.warn("reset a socket to free memory", { ...fields, mend: OUT_OF_MEMORY.mend });
    this.context.connections.shed++;
    this.pendingError ??= OUT_OF_MEMORY.errno;
    this.cut(OUT_OF_MEMORY);
    this.finish();
  }

  private end(failure: Diagnosis | undefined): void {
    this.phase = "closed";
    // 0-RTT data of a handshake that failed may be a replay.
    if (!this.wasEstablished) this.inbox.dropData();
    this.inbox.handshaking = false;
    if (!failure || this.failure) return;
    this.failure = failure;
    this.pendingError = failure.errno;
    const { remote } = this.route;
    this.context.failures.record(
      this.isServer ? "in" : "out",
      this.isServer ? remote.host : formatAddress(remote),
      failure,
    );
  }

  private fail(otherwise: ErrnoName): never {
    refuse(this.takeError() ?? otherwise);
  }

  private dial(handshake: HandshakeFactory): void {
    const { dialler = refuse("EINVAL"), token, context } = this;
    // From here on these two are what the peer has sent.
    this.token = this.ticket = undefined;
    const settings = this.preferences.settings(false);
    try {
      this.connection = dialler.dial(this.route, {
        handshake,
        handler: this,
        settings,
        token,
        crypto: context.crypto,
      });
    } catch (error) {
      this.end(undefined);
      this.account();
      throw error;
    }
    this.connection.shareMemory(this.memory.budget);
    this.configure();
  }

  private reportKeyUpdate(phase: number): void {
    this.keyUpdate = undefined;
    this.emit(EventType.KeyUpdate, Uint8Array.of(phase));
  }
}
