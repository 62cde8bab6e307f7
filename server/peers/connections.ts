// All connections together: their totals, their ageing, and the limits on what peers make us hold.
import { formatAddress } from "../../src/core.js";
import { now } from "../../src/stack.js";
import type { ServerSettings } from "../config/settings.js";
import type { Log } from "../log.js";
import type { StreamChannel } from "./channel.js";
import type { KnownConnection } from "./context.js";
import { CloseCode } from "./wire.js";

const SWEEP_INTERVAL = 1000;
const MAX_CONNECTIONS_OF_PEER = 10_000;
const TRAFFIC = ["bytesSent", "bytesReceived", "packetsSent", "packetsReceived", "packetsLost"] as const;

export type Traffic = Record<(typeof TRAFFIC)[number], number>;

function addTraffic(total: Traffic, peer: KnownConnection): Traffic {
  const stats = peer.connection.stats();
  for (const name of TRAFFIC) total[name] += stats[name];
  return total;
}

export class Connections {
  readonly all = new Set<KnownConnection>();
  readonly sockets = { dialled: 0, accepted: 0 };
  readonly handshakes = { full: 0, resumed: 0, early: 0 };
  /** Sockets that were reset to stay within a limit on memory. */
  shed = 0;
  private readonly accounts = new Map<string, Set<KnownConnection>>();
  private readonly accountOf = new Map<KnownConnection, string>();
  private readonly past = Object.fromEntries(TRAFFIC.map((name) => [name, 0])) as Traffic;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly context: { readonly settings: ServerSettings; readonly log: Log }) {}

  get channels(): StreamChannel[] {
    return channelsOf(this.all);
  }

  traffic(): Traffic {
    return [...this.all].reduce(addTraffic, { ...this.past });
  }

  add(peer: KnownConnection): void {
    this.all.add(peer);
    this.timer ??= setInterval(() => this.sweep(), SWEEP_INTERVAL).unref();
  }

  opened(peer: KnownConnection): void {
    const { connection, account } = peer;
    const { resumed, earlyData } = connection.handshake.summary;
    this.handshakes[earlyData ? "early" : resumed ? "resumed" : "full"]++;
    const siblings = this.accounts.get(account) ?? new Set();
    this.accounts.set(account, siblings.add(peer));
    this.accountOf.set(peer, account);
    const fields = { remote: formatAddress(connection.route.remote), peer: peer.credential?.id };
    this.context.log.debug("connected", { ...fields, role: connection.role, resumed });
    if (connection.role === "server" && siblings.size > MAX_CONNECTIONS_OF_PEER) {
      this.context.log.warn("a peer has too many connections", fields);
      peer.close(CloseCode.Overloaded);
    }
  }

  closed(peer: KnownConnection): void {
    this.all.delete(peer);
    addTraffic(this.past, peer);
    const account = this.accountOf.get(peer) ?? "";
    this.accountOf.delete(peer);
    this.accounts.get(account)?.delete(peer);
    if (this.accounts.get(account)?.size === 0) this.accounts.delete(account);
    if (this.all.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }

  private sweep(): void {
    const time = now();
    for (const peer of this.all) peer.age(time);
    const { maxPeerMemory, maxMemory } = this.context.settings;
    if (heldBy(this.all) <= Math.min(maxPeerMemory, maxMemory)) return;
    for (const connections of this.accounts.values())
      this.shedDownTo(maxPeerMemory, connections, "--max-peer-memory");
    this.shedDownTo(maxMemory, this.all, "--max-memory");
  }

  /** Credit that was granted cannot be taken back, so the sockets that hold the most are reset. */
  private shedDownTo(limit: number, connections: Iterable<KnownConnection>, flag: string): void {
    let held = heldBy(connections);
    if (held <= limit) return;
    for (const channel of channelsOf(connections).sort((a, b) => b.held - a.held)) {
      if (held <= limit) return;
      const fields = { remote: formatAddress(channel.remote), bytes: channel.held, mend: `raise ${flag}` };
      this.context.log.warn("reset a socket to free memory", fields);
      held -= channel.held;
      this.shed++;
      channel.cut();
    }
  }
}

function channelsOf(connections: Iterable<KnownConnection>): StreamChannel[] {
  return [...connections].flatMap((peer) => [...peer.channels.values()]);
}

export function heldBy(connections: Iterable<KnownConnection>): number {
  let total = 0;
  for (const peer of connections) for (const channel of peer.channels.values()) total += channel.held;
  return total;
}
