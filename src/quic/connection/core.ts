// The parts of a connection, and the few changes of state that touch several of them.

import type { CryptoEngine } from "../../crypto/engine.js";
import { messageOf } from "../../text.js";
import { type Handshake, Level, QuicRuleError, TlsError } from "../../tls/handshake.js";
import { isIPv6, type Route } from "../address.js";
import type { Connection, ConnectionHandler, ConnectionStats } from "../api.js";
import { QuicError, TransportCode } from "../errors.js";
import { initialKeys, type Keys } from "../keys.js";
import type { Qlog } from "../qlog.js";
import type { Random } from "../random.js";
import { AckFrequency } from "../recovery/ack-frequency.js";
import { ReceivedPackets } from "../recovery/received-packets.js";
import { Recovery } from "../recovery/recovery.js";
import type { SentPackets } from "../recovery/sent-packets.js";
import type { Settings } from "../settings.js";
import { Queue } from "../streams/queue.js";
import { Streams } from "../streams/streams.js";
import { WIDE_ZERO } from "../wide.js";
import { EMPTY } from "../wire/codec.js";
import type { Parameters } from "../wire/parameters.js";
import type { Version } from "../wire/versions.js";
import { Announcements } from "./announcements.js";
import { CryptoStream } from "./crypto-stream.js";
import { Datagrams } from "./datagrams.js";
import { KeyPhases } from "./key-phases.js";
import { Liveness } from "./liveness.js";
import { type IdRegistry, LocalIds } from "./local-ids.js";
import type { Path } from "./path.js";
import { type PathEvents, Paths } from "./paths.js";
import { PeerIds } from "./peer-ids.js";

/** The size of packets over a conduit. Larger ones would cost less, but each holds up what follows it. */
const CONDUIT_DATAGRAM = 4096;

/** What a connection needs of its endpoint. */
export interface Surroundings extends IdRegistry {
  readonly crypto: CryptoEngine;
  readonly random: Random;
  readonly qlog: Qlog | undefined;
  wallClock(): number;
  /** Has the connection polled. */
  wake(): void;
  /** The connection sends by another route now. */
  onRoute(): void;
  /** An address token for the client, on a server. */
  newToken(route: Route, version: number): Uint8Array | undefined;
}

/** How a connection begins. */
export interface Origin {
  readonly role: "client" | "server";
  readonly route: Route;
  readonly settings: Settings;
  readonly version: Version;
  /** The ID that the client's first Initial was sent to, and the one that a Retry gave it instead. */
  readonly originalId: Uint8Array;
  readonly retryId?: Uint8Array;
  readonly peerId: Uint8Array;
  readonly addressProven: boolean;
  readonly token?: Uint8Array;
}

/** One packet number space. The 1-RTT keys are in KeyPhases; this space's own are those of 0-RTT. */
export class Space {
  readonly received = new ReceivedPackets();
  crypto = new CryptoStream();
  seal: Keys | undefined;
  open: Keys | undefined;
  discarded = false;

  constructor(readonly sent: SentPackets) {}

  dropKeys(): void {
    this.seal?.dispose();
    this.open?.dispose();
    this.seal = this.open = undefined;
  }
}

/** A packet that came before its keys. */
export interface HeldPacket {
  readonly bytes: Uint8Array;
  readonly route: Route;
  readonly ecn: number;
}

export class Core implements PathEvents {
  readonly isClient: boolean;
  settings: Settings;
  handler: ConnectionHandler = {};
  /** The time of the latest `receive` or `poll`. */
  now: number;
  readonly stats: ConnectionStats;
  readonly recovery: Recovery;
  readonly initial: Space;
  readonly handshakeSpace: Space;
  readonly application: Space;
  readonly keys: KeyPhases;
  readonly localIds: LocalIds;
  readonly peerIds: PeerIds;
  readonly paths: Paths;
  readonly streams: Streams;
  readonly liveness: Liveness;
  readonly datagrams = new Datagrams();
  readonly announcements = new Announcements();
  readonly ackFrequency = new AckFrequency();
  /** Calls to the handler that are yet to be made. */
  readonly events = new Queue<(handler: ConnectionHandler) => void>();

  handshake: Handshake | undefined;
  version: Version;
  /** The version of the client's first flight, which a server may still be sent Initial packets in. */
  firstVersion: Version;
  firstVersionKeys: Keys | undefined;
  retryId: Uint8Array | undefined;
  token: Uint8Array;
  /** A client has had an authentic packet, so that Retry and Version Negotiation come too late. */
  heardPeer = false;
  versionRefused = false;
  /** A client's packets below this number were 0-RTT that the server refused. */
  refusedBelow = 0;
  local: Parameters | undefined;
  peer: Parameters | undefined;
  held: HeldPacket[] = [];
  /** New keys have come, so that held packets are worth another try. */
  retryHeld = false;
  /** Streams may be opened; the handshake is complete; it is confirmed. */
  usable = false;
  complete = false;
  confirmed = false;
  confirmedAt = Infinity;
  error: QuicError | undefined;

  pingDue = false;
  smallProbeDue = false;
  /** The size of the largest datagram of the handshake. */
  largestReceived = 0;
  /** The spin bit that we send, and whether it follows the peer's (RFC 9000 section 17.4). */
  spin = false;
  readonly spinning: boolean;
  /** The next packet number to leave out. */
  skipAt: number;
  /** The route that the round trip and the window describe. */
  private measured: Route;

  constructor(
    readonly connection: Connection,
    readonly surroundings: Surroundings,
    readonly origin: Origin,
    now: number,
  ) {
    const { random } = surroundings;
    this.isClient = origin.role === "client";
    this.settings = origin.settings;
    this.now = now;
    this.measured = origin.route;
    this.version = this.firstVersion = origin.version;
    this.retryId = origin.retryId;
    this.token = origin.token ?? EMPTY;
    this.stats = emptyStats(origin.retryId !== undefined);
    this.recovery = new Recovery(this.settings, random.fraction, this.stats, origin.route.conduit);
    this.recovery.peerAwaitsValidation = this.isClient;
    this.initial = new Space(this.recovery.initial);
    this.handshakeSpace = new Space(this.recovery.handshake);
    this.application = new Space(this.recovery.application);
    this.keys = new KeyPhases(this.recovery.application);
    this.localIds = new LocalIds(surroundings);
    this.peerIds = new PeerIds(origin.peerId);
    this.paths = new Paths(origin.route, origin.addressProven, this.peerIds, this);
    this.streams = new Streams(connection, origin.role, () => surroundings.wake());
    this.liveness = new Liveness(now);
    // Some connections never spin, so that those which choose not to do not stand out.
    this.spinning = this.settings.spinBit && random.uint32() % 16 !== 0;
    this.spin = !this.spinning && random.uint32() % 2 === 0;
    this.skipAt = 32 + (random.uint32() % 256);
    this.deriveInitialKeys();
    this.awaitRoom();
  }

  space(level: Level): Space {
    if (level === Level.Initial) return this.initial;
    return level === Level.Handshake ? this.handshakeSpace : this.application;
  }

  emit(event: (handler: ConnectionHandler) => void): void {
    this.events.push(event);
    this.surroundings.wake();
  }

  initialKeys(version: Version, use: "seal" | "open"): Keys {
    const sender = this.isClient === (use === "seal") ? "client" : "server";
    return initialKeys(
      this.surroundings.crypto,
      version,
      this.retryId ?? this.origin.originalId,
      sender,
      use,
    );
  }

  deriveInitialKeys(): void {
    this.initial.dropKeys();
    this.initial.seal = this.initialKeys(this.version, "seal");
    this.initial.open = this.initialKeys(this.version, "open");
  }

  /** RFC 9001 section 4.9. */
  discard(space: Space): void {
    if (space.discarded) return;
    space.discarded = true;
    space.dropKeys();
    this.recovery.forget(space.sent, this.now);
    space.crypto = new CryptoStream();
    this.firstVersionKeys?.dispose();
    this.firstVersionKeys = undefined;
  }

  confirm(): void {
    if (this.confirmed) return;
    this.confirmed = this.recovery.confirmed = true;
    this.confirmedAt = this.now;
    this.recovery.peerAwaitsValidation = false;
    this.discard(this.initial);
    this.discard(this.handshakeSpace);
    this.examinePath();
    this.emit((handler) => handler.onConfirmed?.(this.connection));
    const { local, remote } = this.paths.active.route;
    const addresses = this.peer?.preferredAddress?.addresses ?? [];
    const preferred = addresses.find((found) => isIPv6(found) === isIPv6(remote)) ?? addresses.at(0);
    if (!preferred) return;
    const from = isIPv6(preferred) === isIPv6(remote) ? local : this.handler.localAddressFor?.(preferred);
    if (from) this.paths.migrate({ local: from, remote: preferred }, this.now);
  }

  /** Tests another route. During the handshake nothing can be tested, so the connection goes there at once. */
  move(route: Route): void {
    if (this.confirmed) {
      this.paths.migrate(route, this.now);
      return;
    }
    this.stats.repeated ||= !this.heardPeer;
    const previous = this.paths.active.route;
    this.paths.rebind(route);
    if (this.complete) this.emit((handler) => handler.onPathChange?.(this.connection, previous));
    // The server learns of the move from a packet, even if we have nothing to repeat.
    (this.handshakeSpace.seal ? this.handshakeSpace : this.initial).sent.probes = 1;
  }

  giveToken(): void {
    const token = this.surroundings.newToken(this.paths.settled.route, this.version.number);
    if (token && this.complete) this.announcements.giveToken(token);
  }

  /** Ends the connection. The next poll tells the peer, if `error` calls for that, and the handlers. */
  end(error: QuicError): void {
    if (this.error) return;
    this.error = error;
    this.held = [];
    this.streams.abandon();
    this.handshake?.abandon();
    this.surroundings.wake();
  }

  /** Ends the connection for anything that was thrown while working on it. */
  fail(thrown: unknown): void {
    if (thrown instanceof QuicError && thrown.kind === "fault") {
      this.end(thrown);
      return;
    }
    let code: number = TransportCode.Internal;
    if (thrown instanceof QuicRuleError) code = TransportCode.ProtocolViolation;
    else if (thrown instanceof TlsError) code = TransportCode.Crypto + thrown.alert;
    const reason = thrown instanceof TlsError ? thrown.reason : "";
    this.end(new QuicError("fault", messageOf(thrown), { code, reason, cause: thrown }));
  }

  probeTimeout(): number {
    return this.recovery.probeTimeout;
  }

  cautiousTimeout(): number {
    return Math.max(this.recovery.probeTimeout, 3 * this.settings.initialRtt);
  }

  onActive(): void {
    // A peer's move counts only once it is validated, so that a forged one cannot reset the window.
    if (this.paths.active.addressProven || !this.confirmed) this.measureActivePath();
    // A peer follows us only on a packet that is no probe.
    this.pingDue = true;
    this.spin &&= !this.spinning;
    this.surroundings.onRoute();
  }

  onSettled(previous: Path): void {
    this.measureActivePath();
    this.stats.migrations++;
    if (!this.isClient && previous.route.remote.host !== this.paths.active.route.remote.host)
      this.giveToken();
    this.emit((handler) => handler.onPathChange?.(this.connection, previous.route));
  }

  /** A change of port alone is a NAT's doing, and leaves the path as it was (RFC 9000 section 9.4). */
  private measureActivePath(): void {
    const { local, remote, conduit } = this.measured;
    this.measured = this.paths.active.route;
    const sameHosts = this.measured.local.host === local.host && this.measured.remote.host === remote.host;
    if (sameHosts && this.measured.conduit === conduit) return;
    this.recovery.restart(this.settings, this.now, this.measured.conduit);
    this.awaitRoom();
    if (this.confirmed) this.examinePath();
  }

  private awaitRoom(): void {
    if (this.measured.conduit) this.measured.conduit.wake = () => this.surroundings.wake();
  }

  /** Starts to find out what the active path carries. */
  private examinePath(): void {
    const { mtuDiscovery, maxUdpPayloadSize, ecn } = this.settings;
    const { conduit } = this.paths.active.route;
    if (conduit) {
      const size = Math.min(CONDUIT_DATAGRAM, this.peer?.maxUdpPayloadSize ?? CONDUIT_DATAGRAM);
      conduit.user = this.connection;
      this.recovery.mtu.restart(size, false, size);
      this.recovery.ecn.restart(false);
      return;
    }
    const ceiling = mtuDiscovery ? Math.min(maxUdpPayloadSize, this.peer?.maxUdpPayloadSize ?? 0, 65_507) : 0;
    this.recovery.mtu.restart(ceiling, isIPv6(this.paths.active.route.remote));
    this.recovery.ecn.restart(ecn);
  }
}

function emptyStats(retried: boolean): ConnectionStats {
  return {
    smoothedRtt: 0,
    minRtt: 0,
    latestRtt: 0,
    rttVariation: 0,
    probeTimeout: 0,
    congestionWindow: 0,
    bytesInFlight: 0,
    pacingRate: 0,
    datagramSize: 0,
    packetsSent: 0,
    packetsReceived: 0,
    packetsLost: 0,
    bytesSent: WIDE_ZERO,
    bytesReceived: WIDE_ZERO,
    bytesAcknowledged: WIDE_ZERO,
    largestReceived: -1,
    failedDecryptions: 0,
    keyUpdates: 0,
    migrations: 0,
    earlyBytes: 0,
    repeated: false,
    retried,
    ecn: "off",
    lastReceived: 0,
  };
}
