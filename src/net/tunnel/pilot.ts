// Keeps a client on a path that works: UDP while it does, and otherwise a tunnel.

import type { Route } from "../../quic/address.js";
import type { Connection, ConnectionStats } from "../../quic/api.js";
import type { Report } from "../../quic/errors.js";
import type { Budget } from "../../quic/streams/budget.js";
import { BASE_DATAGRAM } from "../../quic/wire/header.js";
import { closeDescriptor } from "../descriptors.js";
import { type Driver, now } from "../driver.js";
import { isLocalHost, sourceFor } from "../udp-socket.js";
import { type ConduitOwner, TcpConduit } from "./conduit.js";
import { connectTunnel, connectTunnelUrgently, type HttpProxy, TunnelError } from "./connect.js";
import { addressOf } from "./native.js";

// Times are in milliseconds.
const HEAD_START = 250;
/** A handshake that UDP has answered gets this long, and this many round trips. Large datagrams may not pass. */
const ANSWERED_PATIENCE = 600;
const ANSWERED_ROUNDS = 4;
const TICK = 1000;
/** More than this in a tick is traffic, and not an idle connection's keep-alive. */
const QUIET_BYTES = 256;
/** The pause after a tunnel that failed, or did not last. */
const FIRST_PAUSE = 250;
const LAST_PAUSE = 4000;
/** After a proxy has refused the password. A few wrong ones in a row can lock the user's account. */
const PASSWORD_PAUSE = 60_000;
/** A new tunnel that the peer has not answered through by then is given up. */
const SPARE_LIFE = 8000;
/** A tunnel is only slow while it brings packets this often, and acknowledgements that often. */
const SLOW_PACKETS = 1500;
const SLOW_ACKS = 8000;
/** From the tunnel, UDP is tried after this long, and then less and less often. */
const FIRST_TRY = 2000;
const LAST_TRY = 15_000;
/** UDP that fails this soon after a return is left alone for longer each time, up to the second figure. */
const SHORT_STAY = 15_000;
const LONGEST_HOLD = 45_000;

export interface TunnelOptions {
  /** The TCP port, on the peer's host. */
  readonly port: number;
  readonly proxy?: HttpProxy | undefined;
  /** UDP has failed towards this peer lately, so it gets no head start. */
  readonly expected?: boolean | undefined;
  readonly memory?: Budget | undefined;
  /** The outcome of each attempt to open a tunnel. */
  onAttempt?(error: TunnelError | undefined): void;
}

export class Pilot implements ConduitOwner {
  readonly memory: Budget | undefined;
  private readonly started = now();
  /** The tunnel that the connection goes by, and one that it is to move to. */
  private conduit: TcpConduit | undefined;
  private spare: TcpConduit | undefined;
  private openedAt = -Infinity;
  private attempt: AbortController | undefined;
  private attemptAt = 0;
  private pause = 0;
  /** The network's verdict on UDP, which would end the handshake before the tunnel has had its chance. */
  private withheld: Parameters<Driver["onUnreachable"]> | undefined;
  private hasFailed = false;
  private tryAt = 0;
  private tryAfter = FIRST_TRY;
  private hold = FIRST_TRY;
  private returnedAt = -Infinity;
  private acknowledgedAt = this.started;
  private seen: ConnectionStats;
  private trouble: Connection["trouble"];
  private pathFailed = false;
  private confirmed = false;
  /** The path was tested at the last tick, and the packets of that test are no traffic. */
  private tested = false;
  private readonly ticker = setInterval(() => this.tick(), TICK).unref();
  private timer: NodeJS.Timeout | undefined;

  /** `pinned` is the only local host that the connection may use. */
  constructor(
    private readonly connection: Connection,
    private readonly driver: Driver,
    private readonly options: TunnelOptions,
    private readonly pinned: string | undefined,
  ) {
    this.memory = options.memory;
    this.seen = connection.stats();
    driver.withhold = (route, quote, report) => this.withhold(route, quote, report);
  }

  /** Called for every batch, so it only looks for a change. */
  onFlushed(): void {
    const { route, trouble, pathFailed, confirmed } = this.connection;
    const settled = confirmed && this.confirmed && route.conduit === this.conduit;
    if (settled && trouble === this.trouble && pathFailed === this.pathFailed) return;
    if (trouble !== undefined && this.trouble === undefined) this.connection.testPath();
    this.trouble = trouble;
    this.pathFailed = pathFailed;
    this.confirmed = confirmed;
    this.review();
  }

  /** This host's addresses or routes have changed. */
  readonly look = (): void => {
    const { conduit } = this;
    if (!conduit || conduit.closed) return;
    if (isLocalHost(conduit.route.local.host)) this.connection.testPath();
    else conduit.close("reset");
    this.review();
  };

  onDatagrams(start: number, end: number, size: number, route: Route, ecn: number): void {
    this.driver.onDatagrams(start, end, size, route, ecn);
  }

  flush(): void {
    this.driver.flush();
  }

  onBroken(): void {
    this.review();
  }

  /** The connection has ended. Its last words may still be in the tunnel's queue, unless it is `forgotten`. */
  stop(forgotten: boolean): void {
    clearInterval(this.ticker);
    clearTimeout(this.timer);
    this.standDown();
    if (forgotten || this.conduit?.isDrained) this.conduit?.close("clean");
  }

  private withhold(route: Route, quote: Uint8Array, report: Report): boolean {
    if (this.hasFailed || route.conduit || this.connection.confirmed) return false;
    if (!this.withheld) this.reviewAt(0);
    this.withheld = [route, quote.slice(), report];
    return true;
  }

  /**
   * A receiver sends only ACKs, whose loss it never learns of, and small packets may pass where large ones do not.
   * So the path is tested whenever it has traffic, or shows signs of loss.
   */
  private tick(): void {
    const { connection, seen } = this;
    const stats = connection.stats();
    const packets = stats.packetsReceived - seen.packetsReceived;
    const quiet = QUIET_BYTES + (this.tested ? BASE_DATAGRAM : 0);
    const busy = stats.bytesReceived - seen.bytesReceived > quiet;
    const lossy =
      stats.largestReceived - seen.largestReceived > packets || stats.packetsLost > seen.packetsLost;
    if (!this.tested && packets > 0 && stats.bytesAcknowledged === seen.bytesAcknowledged) connection.ping();
    if (stats.bytesAcknowledged > seen.bytesAcknowledged) this.acknowledgedAt = now();
    this.tested =
      busy || lossy || connection.trouble !== undefined || connection.pathFailed || this.isAiling();
    if (this.tested) connection.testPath();
    this.seen = stats;
    this.review();
  }

  private isAiling(): boolean {
    const { trouble, pathFailed, confirmed } = this.connection;
    if (this.conduit) return this.conduit.closed || (pathFailed && !this.isOnlySlow(this.conduit));
    if (!confirmed) return this.withheld !== undefined || now() >= this.handshakeDue();
    return pathFailed || (trouble !== undefined && trouble !== "silent");
  }

  /** A test of the path waits behind whatever a slow link has queued. A new tunnel would only add to that. */
  private isOnlySlow({ rtt }: TcpConduit): boolean {
    const time = now() - rtt;
    return (
      time - this.connection.stats().lastReceived < SLOW_PACKETS && time - this.acknowledgedAt < SLOW_ACKS
    );
  }

  private handshakeDue(): number {
    const { packetsReceived, retried, smoothedRtt } = this.connection.stats();
    if (packetsReceived === 0 && !retried) return this.started + (this.options.expected ? 0 : HEAD_START);
    return this.started + Math.max(ANSWERED_PATIENCE, ANSWERED_ROUNDS * smoothedRtt);
  }

  private review(): void {
    const { connection } = this;
    if (connection.state === "closed") return;
    if (connection.route.conduit !== this.conduit) this.onMoved();
    const time = now();
    if (this.spare && time - this.openedAt > SPARE_LIFE) this.spare.close("reset");
    if (this.spare?.closed) this.spare = undefined;
    const ailing = this.isAiling();
    if (!ailing) {
      this.standDown();
      if (!connection.confirmed && !this.conduit) this.reviewAt(this.handshakeDue());
    } else if (this.spare) {
      connection.migrate(this.spare.route);
    } else if (!this.attempt) {
      if (time >= this.attemptAt) void this.open();
      else this.reviewAt(this.attemptAt);
    }
    if (this.conduit && connection.confirmed && !this.spare && (ailing || time >= this.tryAt))
      this.tryUdp(time);
  }

  private reviewAt(time: number): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.review(), Math.ceil(Math.max(0, time - now()))).unref();
  }

  private standDown(): void {
    this.attempt?.abort();
    this.spare?.close("reset");
    this.attempt = this.spare = undefined;
  }

  private onMoved(): void {
    const time = now();
    const before = this.conduit;
    this.conduit = this.connection.route.conduit as TcpConduit | undefined;
    if (this.conduit === this.spare) this.spare = undefined;
    // What it still holds has been sent again on the new path.
    before?.close("reset");
    if (!this.conduit) this.returnedAt = time;
    if (before) return;
    this.hold = time - this.returnedAt < SHORT_STAY ? Math.min(4 * this.hold, LONGEST_HOLD) : FIRST_TRY;
    this.tryAt = time + this.hold;
    this.tryAfter = FIRST_TRY;
  }

  private async open(): Promise<void> {
    const attempt = new AbortController();
    const { remote } = this.connection.route;
    const { port, proxy } = this.options;
    this.attempt = attempt;
    if (now() - this.openedAt < LAST_PAUSE) this.lengthenPause();
    else if (!this.hasFailed) this.pause = 0;
    const target = { address: { host: remote.host, port }, proxy, localHost: this.pinned };
    const connect = this.connection.confirmed ? connectTunnelUrgently : connectTunnel;
    const outcome = await connect(target, attempt.signal).catch((error: TunnelError) => error);
    const error = outcome instanceof TunnelError ? outcome : undefined;
    if (attempt.signal.aborted) {
      if (typeof outcome === "number") closeDescriptor(outcome);
      return;
    }
    this.attempt = undefined;
    this.hasFailed = error !== undefined;
    if (this.conduit) this.conduit.refused = error?.fault === "refused";
    this.options.onAttempt?.(error);
    if (typeof outcome === "number") {
      this.openedAt = now();
      this.spare = new TcpConduit(outcome, addressOf(outcome, "local") ?? remote, remote, this);
    } else {
      this.lengthenPause();
      if (this.withheld) this.driver.onUnreachable(...this.withheld);
    }
    this.attemptAt = now() + (error?.fault === "password" ? PASSWORD_PAUSE : this.pause);
    this.review();
  }

  private lengthenPause(): void {
    this.pause = Math.min(Math.max(2 * this.pause, FIRST_PAUSE), LAST_PAUSE);
  }

  private tryUdp(time: number): void {
    const { connection, driver } = this;
    const { remote } = connection.route;
    this.tryAfter = Math.min(2 * this.tryAfter, LAST_TRY);
    this.tryAt = time + this.tryAfter;
    try {
      const host = this.pinned ?? sourceFor(remote);
      const local = driver.addressOn(host) ?? driver.open({ host, port: 0 }, connection.route.local).address;
      connection.migrate({ local, remote });
    } catch {
      // There is no route but the proxy's, or no descriptor.
    }
  }
}
