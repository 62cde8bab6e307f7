// The application's side of a connection. api.ts says what each member does.
import type { Handshake } from "../../tls/handshake.js";
import type { Address, Route } from "../address.js";
import type {
  Connection,
  ConnectionHandler,
  ConnectionIdState,
  ConnectionStats,
  PeerLimits,
  Stream,
} from "../api.js";
import { checkCode, QuicError, type Trouble } from "../errors.js";
import { checkSettings, type Settings } from "../settings.js";
import type { Budget } from "../streams/budget.js";
import { Core, type Origin, type Surroundings } from "./core.js";
import { limitsOf } from "./parameters.js";

export class Controls implements Connection {
  readonly core: Core;
  preferredAddress: Address | undefined;
  closeEndsStreams = false;
  presumesStream = false;
  /** A move that was asked for, and is made at the next poll so that its timers start then. */
  pendingRoute: Route | undefined;
  pendingTest = false;

  constructor(surroundings: Surroundings, origin: Origin, now: number) {
    this.core = new Core(this, surroundings, origin, now);
    this.core.streams.configure(origin.settings, limitsOf(origin.settings));
  }

  get role(): "client" | "server" {
    return this.core.origin.role;
  }

  get state(): "handshaking" | "ready" | "closed" {
    if (this.core.error) return "closed";
    return this.core.complete ? "ready" : "handshaking";
  }

  get version(): number {
    return this.core.version.number;
  }

  get route(): Route {
    return this.core.paths.settled.route;
  }

  get addressValidated(): boolean {
    return this.core.paths.settled.addressProven;
  }

  get confirmed(): boolean {
    return this.core.confirmed;
  }

  get pathFailed(): boolean {
    return this.core.paths.failed;
  }

  get trouble(): Trouble | undefined {
    return this.core.liveness.trouble;
  }

  get handshake(): Handshake {
    return this.core.handshake ?? NO_HANDSHAKE;
  }

  get settings(): Settings {
    return this.core.settings;
  }

  get peerLimits(): PeerLimits | undefined {
    return this.core.peer;
  }

  get handler(): ConnectionHandler {
    return this.core.handler;
  }

  set handler(handler: ConnectionHandler) {
    this.core.handler = handler;
  }

  openStream(unidirectional = false): Stream | undefined {
    const { usable, error, streams } = this.core;
    // The peer may have written on that one and closed, all before the application heard of the handshake's end.
    const presumed = unidirectional ? undefined : streams.takePresumed();
    return presumed ?? (usable && !error ? streams.open(unidirectional) : undefined);
  }

  streamLimit(unidirectional: boolean): number {
    return (unidirectional ? this.core.streams.uni : this.core.streams.bidi).limit;
  }

  get maxDatagramSize(): number {
    const { datagrams, recovery, complete } = this.core;
    return datagrams.maxSize(recovery.flight.datagramSize, !complete);
  }

  get hasQueuedDatagrams(): boolean {
    return this.core.datagrams.pending;
  }

  sendDatagram(bytes: Uint8Array): boolean {
    if (this.core.error) return false;
    if (this.core.datagrams.peerLimit === 0) throw new RangeError("the peer takes no datagrams");
    if (bytes.length > this.maxDatagramSize) {
      throw new RangeError(`a datagram may have ${this.maxDatagramSize} bytes now, not ${bytes.length}`);
    }
    return this.woken(this.core.datagrams.add(bytes));
  }

  configure(changes: Partial<Settings>): void {
    const core = this.core;
    const old = core.settings;
    const settings = checkSettings(changes, old);
    core.settings = settings;
    if (settings.initialRtt !== old.initialRtt) core.recovery.flight.rtt.presume(settings.initialRtt);
    core.streams.configure(settings, core.local ? undefined : limitsOf(settings));
    if (settings.congestion !== old.congestion || settings.initialWindow !== old.initialWindow) {
      core.recovery.flight.chooseController(settings);
    }
    this.woken(true);
  }

  shareMemory(budget: Budget): void {
    const { receiving, sending } = this.core.streams.flow;
    receiving.moveUnder(budget);
    sending.moveUnder(budget);
  }

  get bufferFill(): number {
    return this.core.streams.flow.fill;
  }

  limitUnread(bytes: number): void {
    this.core.streams.flow.maxUnread = bytes;
    this.woken(true);
  }

  searchMtuEvery(interval: number): void {
    this.core.recovery.mtu.interval = interval;
  }

  ping(): void {
    this.core.pingDue = this.woken(true);
  }

  updateKeys(): boolean {
    const core = this.core;
    if (!core.confirmed || core.error || !core.keys.update()) return false;
    this.ping();
    return true;
  }

  sendToken(): void {
    if (!this.core.isClient) this.core.giveToken();
    this.woken(true);
  }

  connectionIds(side: "local" | "peer"): ConnectionIdState {
    const { localIds, peerIds, paths } = this.core;
    if (side === "local") return localIds.state;
    const sequences = peerIds.ids.map((id) => id.sequence);
    return {
      active: paths.active.peerId.sequence,
      first: sequences[0],
      last: sequences[sequences.length - 1],
    };
  }

  retireConnectionIds(side: "local" | "peer", sequence: number): boolean {
    const { localIds, peerIds, paths, error } = this.core;
    const { first, last } = this.connectionIds(side);
    if (error || !Number.isInteger(sequence) || sequence <= first || sequence > last) return false;
    if (side === "local") return this.woken(localIds.askToRetire(sequence));
    peerIds.retireAllBefore(sequence);
    paths.replaceRetiredIds();
    return this.woken(true);
  }

  useConnectionId(sequence: number): boolean {
    return this.core.paths.useId(this.core.peerIds.take(sequence), false);
  }

  migrate(route: Route): boolean {
    const { confirmed, error, isClient, settings, peer } = this.core;
    if (error || !(isClient || settings.serverMigration)) return false;
    if (confirmed ? peer?.disableActiveMigration : !route.conduit) return false;
    this.pendingRoute = route;
    return this.woken(true);
  }

  testPath(): void {
    this.pendingTest = this.woken(this.core.confirmed);
  }

  get minRtt(): number {
    return this.core.recovery.flight.rtt.min;
  }

  stats(): ConnectionStats {
    const { stats, recovery, liveness } = this.core;
    const { rtt, controller, bytes, datagramSize } = recovery.flight;
    return {
      ...stats,
      smoothedRtt: rtt.smoothed,
      minRtt: rtt.min,
      latestRtt: rtt.latest,
      rttVariation: rtt.variation,
      probeTimeout: recovery.probeTimeout,
      congestionWindow: controller.window,
      bytesInFlight: bytes,
      pacingRate: controller.pacingRate,
      datagramSize,
      ecn: recovery.ecn.state,
      largestReceived: this.core.application.received.largest,
      lastReceived: liveness.lastReceived,
    };
  }

  close(code = 0, reason = ""): void {
    checkCode(code);
    this.core.end(new QuicError("local", "the connection was closed", { code, reason, application: true }));
  }

  private woken(result: boolean): boolean {
    this.core.surroundings.wake();
    return result;
  }
}

/** What `handshake` shows before the factory has run, or after it has thrown. */
const NO_HANDSHAKE: Handshake = {
  summary: { alpn: undefined, serverName: undefined, peerCertificates: [], resumed: false, earlyData: false },
  start: () => undefined,
  receive: () => undefined,
  abandon: () => undefined,
};
