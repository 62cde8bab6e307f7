// A listener's side of tunnels: takes TCP connections, and limits what strangers cost. A stranger is any
// connection that no QUIC connection with a finished handshake goes by.
import { closeSync, readFileSync } from "node:fs";
import { constants } from "node:os";
import { type Address, hostBytes, type Route } from "../../quic/address.js";
import type { Budget } from "../../quic/streams/budget.js";
import { type Driver, now } from "../driver.js";
import { Ready, reactor, type Watcher } from "../reactor.js";
import { type ConduitOwner, TcpConduit } from "./conduit.js";
import { GREETING_LENGTH, greeting, readGreeting, TUNNEL_VERSION } from "./framing.js";
import { addressOf, native } from "./native.js";

const SWEEP_INTERVAL = 1000;
/** In milliseconds: until the greeting is whole, from then until the handshake is over, and after its connection. */
const GREETING_TIME = 10_000;
const HANDSHAKE_TIME = 30_000;
const PARTING_TIME = 2000;
const STRANGER_BYTES = 1024 * 1024;
/** In the whole process, and at most this share of its descriptors. */
const MAX_STRANGERS = 1024;
const DESCRIPTOR_SHARE = 1 / 4;

export interface GatewayOptions {
  readonly memory?: Budget | undefined;
  /** A TCP connection was closed without having carried a QUIC connection. */
  onTurnedAway?(): void;
}

function mostStrangers(): number {
  try {
    const [, files] = /^Max open files +(\d+)/m.exec(readFileSync("/proc/self/limits", "latin1")) ?? [];
    return Math.min(MAX_STRANGERS, Math.floor(Number(files) * DESCRIPTOR_SHARE) || MAX_STRANGERS);
  } catch {
    return MAX_STRANGERS;
  }
}

/** When there are too many, the oldest of the host that has the most makes room. */
class Strangers {
  private readonly byHost = new Map<string, Set<Visit>>();
  private count = 0;
  private limit: number | undefined;

  add(visit: Visit): void {
    const others = this.byHost.get(visit.origin) ?? new Set();
    if (others.has(visit)) return;
    this.byHost.set(visit.origin, others.add(visit));
    this.limit ??= mostStrangers();
    if (++this.count <= this.limit) return;
    let [crowd] = this.byHost.values();
    for (const visits of this.byHost.values()) if (visits.size > crowd.size) crowd = visits;
    const [oldest] = crowd;
    if (oldest.inUse) this.delete(oldest);
    else oldest.end();
  }

  delete(visit: Visit): void {
    const others = this.byHost.get(visit.origin);
    if (!others?.delete(visit)) return;
    this.count--;
    if (others.size === 0) this.byHost.delete(visit.origin);
  }
}

const strangers = new Strangers();
const first = new Uint8Array(GREETING_LENGTH);

/** One accepted TCP connection. */
class Visit implements Watcher, ConduitOwner {
  readonly origin: string;
  private conduit: TcpConduit | undefined;
  private greeted: Uint8Array = new Uint8Array();
  private deadline = now() + GREETING_TIME;

  constructor(
    private readonly gateway: Gateway,
    private readonly fd: number,
    private readonly route: Route,
    private readonly other: ((fd: number) => void) | undefined,
  ) {
    // One IPv6 host may have a whole /64.
    this.origin = hostBytes(route.remote.host).subarray(0, 8).join();
    reactor.watch(fd, this, Ready.In | Ready.ReadHangUp);
    reactor.hold(fd, false);
  }

  get inUse(): boolean {
    return this.conduit?.inUse ?? false;
  }

  get memory(): Budget | undefined {
    return this.gateway.options.memory;
  }

  onReady(): void {
    const { fd, other } = this;
    if (other && this.greeted.length === 0) {
      const count = native.tunnelRead(fd, first, 0, 1, 1);
      if (count === -constants.errno.EAGAIN) return;
      if (count > 0 && readGreeting("client", first.subarray(0, 1)) === "foreign") {
        this.leave();
        reactor.unwatch(fd);
        other(fd);
        return;
      }
    }
    for (
      let found = readGreeting("client", this.greeted);
      typeof found !== "number";
      found = readGreeting("client", this.greeted)
    ) {
      const count = native.tunnelRead(fd, first, this.greeted.length, GREETING_LENGTH, 0);
      if (found === "incomplete" && count === -constants.errno.EAGAIN) return;
      if (found === "foreign" || count <= 0) {
        this.end();
        return;
      }
      first.set(this.greeted);
      this.greeted = first.slice(0, this.greeted.length + count);
    }
    this.open();
  }

  onDatagrams(start: number, end: number, size: number, route: Route, ecn: number): void {
    if (!this.gateway.closed) this.gateway.driver.onDatagrams(start, end, size, route, ecn);
  }

  flush(): void {
    if (!this.gateway.closed) this.gateway.driver.flush();
    if (!this.conduit?.inUse || this.conduit.allowance === Infinity) return;
    this.conduit.allowance = Infinity;
    strangers.delete(this);
  }

  onBroken(): void {
    this.end();
  }

  age(time: number): void {
    const { conduit } = this;
    if (conduit?.inUse) this.deadline = time + PARTING_TIME;
    else if (time >= this.deadline) this.end();
    else if (conduit?.user) {
      this.deadline = Math.min(this.deadline, time + PARTING_TIME);
      strangers.add(this);
    }
  }

  /** We never close first but by a reset, since TIME_WAIT would keep the port from its next listener. */
  end(): void {
    if (!this.leave()) return;
    if (!this.conduit?.user) this.gateway.options.onTurnedAway?.();
    if (this.conduit) {
      this.conduit.close("reset");
      return;
    }
    reactor.unwatch(this.fd);
    native.tunnelResetOnClose(this.fd);
    closeSync(this.fd);
  }

  /** The endpoint has closed. A client that has just been told so closes first. */
  part(): void {
    if (!this.conduit?.user) this.end();
  }

  private leave(): boolean {
    strangers.delete(this);
    return this.gateway.visits.delete(this);
  }

  /** Every version that a client can name is at least our only one. */
  private open(): void {
    const { fd, route } = this;
    reactor.unwatch(fd);
    this.conduit = new TcpConduit(fd, route.local, route.remote, this);
    this.conduit.allowance = STRANGER_BYTES;
    this.deadline = now() + HANDSHAKE_TIME;
    native.tunnelWrite(fd, greeting("listener", TUNNEL_VERSION), 0, GREETING_LENGTH);
  }
}

export class Gateway {
  readonly visits = new Set<Visit>();
  closed = false;
  private timer: NodeJS.Timeout | undefined;

  /** Tunnels count as arriving at the UDP port of `address`. */
  constructor(
    readonly driver: Driver,
    private readonly address: Address,
    readonly options: GatewayOptions,
  ) {}

  /** Takes a connection that does not block. `other` gets it, unread, if its first byte is not a tunnel's. */
  take(fd: number, other?: (fd: number) => void): void {
    const [local, remote] = [addressOf(fd, "local"), addressOf(fd, "peer")];
    if (!local || !remote || this.closed) {
      closeSync(fd);
      return;
    }
    const visit = new Visit(
      this,
      fd,
      { local: { host: local.host, port: this.address.port }, remote },
      other,
    );
    this.visits.add(visit);
    strangers.add(visit);
    this.timer ??= setInterval(() => this.sweep(), SWEEP_INTERVAL).unref();
  }

  close(): void {
    this.closed = true;
    for (const visit of this.visits) visit.part();
  }

  private sweep(): void {
    const time = now();
    for (const visit of this.visits) visit.age(time);
    if (this.visits.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }
}
