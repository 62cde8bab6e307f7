// An HTTP/1.1 program, served to clients as HTTP/3 and HTTPS.
import net from "node:net";
import { type Address, formatAddress } from "../../src/core.js";
import { HTTP3_ALPN } from "../../src/http3/index.js";
import { now } from "../../src/stack.js";
import type { Call } from "../local/far-side.js";
import type { Listening, RouteRequest } from "../peers/api.js";
import type { Hub } from "../peers/hub.js";
import { takeQuic } from "./over-quic.js";
import { Https, keyOf } from "./over-tcp.js";
import type { ProgramSocket } from "./program-socket.js";
import type { Venue, Visitor } from "./visitor.js";

const SWEEP_INTERVAL = 1000;
/** Requests in hand, and TCP connections. Each takes descriptors that the server's other work needs too. */
const MAX_IN_ALL = 16_384;
const MAX_OF_HOST = 4096;

class Quota {
  private total = 0;
  private readonly byHost = new Map<string, number>();

  take(host: string): boolean {
    const count = this.byHost.get(host) ?? 0;
    if (this.total >= MAX_IN_ALL || count >= MAX_OF_HOST) return false;
    this.byHost.set(host, count + 1);
    this.total++;
    return true;
  }

  give(host: string): void {
    const count = this.byHost.get(host) ?? 0;
    if (count > 1) this.byHost.set(host, count - 1);
    else this.byHost.delete(host);
    this.total--;
  }
}

export class Site implements Venue {
  readonly visitors = new Set<Visitor>();
  private readonly listening: Listening;
  private readonly https: Https;
  private readonly requests = new Quota();
  private readonly tcpConnections = new Quota();
  private readonly timer: NodeJS.Timeout;
  closed = false;

  /** `where` is the UDP port, and `port` the TCP one. Throws if it cannot be served. */
  constructor(
    readonly hub: Hub,
    where: RouteRequest,
    readonly port: number,
    private readonly call: (call: Call) => void,
    readonly programPort = port,
  ) {
    keyOf(hub.security.identity);
    this.listening = hub.route(where, [HTTP3_ALPN], (host, connection) => takeQuic(this, host, connection));
    this.https = new Https(this, this.listening.address.port);
    this.timer = setInterval(() => this.sweep(), SWEEP_INTERVAL).unref();
    hub.trustWatchers.add(this.followTrust);
    const fields = { address: formatAddress(this.listening.address) };
    if (hub.security.allowsAnyone(port)) hub.log.info("serving HTTP/3 and HTTPS to anyone", fields);
    else
      hub.log.info("serving HTTP/3 and HTTPS to trusted clients only", {
        ...fields,
        mend: `a public site needs --allow-anyone=${port}`,
      });
  }

  /** How many clients are owed a response, or the rest of one. */
  get busy(): number {
    let count = 0;
    for (const visitor of this.visitors) if (visitor.busy) count++;
    return count;
  }

  /** It is closed, and its last client has gone. */
  get isOver(): boolean {
    return this.closed && this.visitors.size === 0;
  }

  /** Takes a connection that was accepted on the TCP port, and its descriptor with it. */
  takeTcp(fd: number): void {
    const socket = new net.Socket({ fd, readable: true, writable: true });
    const host = socket.remoteAddress;
    if (host === undefined || this.closed || !this.tcpConnections.take(host)) {
      socket.on("error", () => {}).destroy();
      return;
    }
    this.https.take(socket.once("close", () => this.tcpConnections.give(host)));
  }

  /** Takes no new client or request. Those in hand are finished. */
  close(): void {
    this.closed = true;
    this.listening.close();
    for (const { carrier } of this.visitors) carrier.retire();
  }

  enter(host: string): boolean {
    return this.requests.take(host);
  }

  leave(host: string): void {
    this.requests.give(host);
  }

  connect(socket: ProgramSocket, local: Address, remote: Address): void {
    this.call({ local, remote, accept: () => socket.accept(), refuse: () => socket.refuse() });
  }

  private readonly followTrust = (): void => {
    for (const visitor of this.visitors) visitor.followTrust();
  };

  /** The last resort, when memory is over a limit: the clients that hold the most are cut off. */
  private shed(): void {
    const { connections, log } = this.hub;
    const over = [...this.visitors].filter(({ held, share }) => held > 0 && share.memory.fill > 1);
    if (over.length === 0) return;
    const budgets = [connections.memory, ...over.map(({ share }) => share.memory)];
    // QUIC gives its bytes back a moment later, so the excess is counted down here.
    const excess = new Map(budgets.map((budget) => [budget, budget.held - budget.limit]));
    for (const visitor of over.sort((a, b) => b.held - a.held)) {
      const own = [visitor.share.memory, connections.memory];
      const full = own.findIndex((budget) => (excess.get(budget) ?? 0) > 0);
      if (full < 0) continue;
      const mend = `raise ${full === 0 ? "--max-peer-memory" : "--max-memory"}`;
      log.warn("closed an HTTP connection to free memory", {
        remote: formatAddress(visitor.carrier.remote),
        bytes: visitor.held,
        mend,
      });
      for (const budget of own) excess.set(budget, (excess.get(budget) ?? 0) - visitor.held);
      connections.shed++;
      visitor.cut();
    }
  }

  private sweep(): void {
    const time = now();
    for (const visitor of this.visitors) visitor.age(time);
    this.shed();
    if (!this.isOver) return;
    clearInterval(this.timer);
    this.hub.trustWatchers.delete(this.followTrust);
  }
}
