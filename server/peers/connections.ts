// All connections together: their totals, their ageing, and the limits on what peers make us hold.
import { Budget, formatAddress } from "../../src/core.js";
import { now } from "../../src/stack.js";
import type { ServerSettings } from "../config/settings.js";
import type { Log } from "../log.js";
import type { StreamChannel } from "./channel.js";
import type { KnownConnection } from "./context.js";
import { CloseCode } from "./wire.js";

const SWEEP_INTERVAL = 1000;
const MAX_CONNECTIONS_OF_PEER = 10_000;
/** Past this share of its buffer, a connection is about to stop for all its sockets. */
const JAMMED = 7 / 8;
const TRAFFIC = ["bytesSent", "bytesReceived", "packetsSent", "packetsReceived", "packetsLost"] as const;

export type Traffic = Record<(typeof TRAFFIC)[number], number>;

function addTraffic(total: Traffic, peer: KnownConnection): Traffic {
  const stats = peer.connection.stats();
  for (const name of TRAFFIC) total[name] += stats[name];
  return total;
}

/** The connections of one peer in one role. */
interface Account {
  readonly connections: Set<KnownConnection>;
  readonly memory: Budget;
  /** How many others charge the peer's memory. */
  guests: number;
}

export class Connections {
  readonly all = new Set<KnownConnection>();
  readonly sockets = { dialled: 0, accepted: 0 };
  readonly handshakes = { full: 0, resumed: 0, early: 0 };
  /** Sockets that were reset to stay within a limit on memory. */
  shed = 0;
  private readonly total = new Budget(Infinity);
  private readonly accounts = new Map<string, Account>();
  private readonly accountOf = new Map<KnownConnection, string>();
  private readonly past = Object.fromEntries(TRAFFIC.map((name) => [name, 0])) as Traffic;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly context: { readonly settings: ServerSettings; readonly log: Log }) {}

  get memory(): Budget {
    this.total.limit = this.context.settings.maxMemory;
    return this.total;
  }

  get channels(): StreamChannel[] {
    return channelsOf(this.all);
  }

  traffic(): Traffic {
    return [...this.all].reduce(addTraffic, { ...this.past });
  }

  add(peer: KnownConnection): void {
    this.all.add(peer);
    peer.connection.shareMemory(this.memory);
    this.timer ??= setInterval(() => this.sweep(), SWEEP_INTERVAL).unref();
  }

  opened(peer: KnownConnection): void {
    const { connection, account } = peer;
    const { resumed, earlyData } = connection.handshake.summary;
    this.handshakes[earlyData ? "early" : resumed ? "resumed" : "full"]++;
    const { connections: siblings, memory } = this.open(account);
    siblings.add(peer);
    connection.shareMemory(memory);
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
    this.accounts.get(account)?.connections.delete(peer);
    this.closeIfUnused(account);
    if (this.all.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }

  /** A peer's memory, for a front that holds bytes of its own for that peer. The front sheds them itself. */
  share(name: string): { readonly memory: Budget; release(): void } {
    const account = this.open(name);
    account.guests++;
    const release = (): void => {
      account.guests--;
      this.closeIfUnused(name);
    };
    return { memory: account.memory, release };
  }

  private open(name: string): Account {
    const account = this.accounts.get(name) ?? {
      connections: new Set(),
      memory: new Budget(this.context.settings.maxPeerMemory, this.memory),
      guests: 0,
    };
    this.accounts.set(name, account);
    return account;
  }

  private closeIfUnused(name: string): void {
    const account = this.accounts.get(name);
    if (account?.connections.size === 0 && account.guests === 0) this.accounts.delete(name);
  }

  private sweep(): void {
    const time = now();
    const { maxPeerMemory, maxMemory } = this.context.settings;
    for (const peer of this.all) {
      peer.age(time);
      this.shedWhile(() => peer.connection.bufferFill >= JAMMED, [peer], "--max-connection-buffer", unread);
    }
    for (const { connections, memory } of this.accounts.values()) {
      this.enforce(memory, maxPeerMemory, connections, "--max-peer-memory");
    }
    this.enforce(this.memory, maxMemory, this.all, "--max-memory");
  }

  private enforce(memory: Budget, limit: number, connections: Set<KnownConnection>, flag: string): void {
    memory.limit = limit;
    if (memory.held <= limit) return;
    // No reset would free what other fronts hold.
    const others = memory.held - heldBy(connections);
    this.shedWhile(() => memory.held - others > limit, connections, flag, held);
  }

  /**
   * The last resort. Windows shrink as memory fills, but credit that was granted cannot be taken back, so the
   * sockets that hold the most are reset.
   */
  private shedWhile(
    overfull: () => boolean,
    connections: Iterable<KnownConnection>,
    flag: string,
    size: (channel: StreamChannel) => number,
  ): void {
    if (!overfull()) return;
    for (const channel of channelsOf(connections).sort((a, b) => size(b) - size(a))) {
      if (!overfull() || size(channel) === 0) return;
      const fields = { remote: formatAddress(channel.remote), bytes: channel.held, mend: `raise ${flag}` };
      this.context.log.warn("reset a socket to free memory", fields);
      this.shed++;
      channel.cut();
    }
  }
}

const held = (channel: StreamChannel): number => channel.held;
const unread = (channel: StreamChannel): number => channel.stream.readable;

function channelsOf(connections: Iterable<KnownConnection>): StreamChannel[] {
  return [...connections].flatMap((peer) => [...peer.channels.values()]);
}

export function heldBy(connections: Iterable<KnownConnection>): number {
  let total = 0;
  for (const peer of connections) for (const channel of peer.channels.values()) total += channel.held;
  return total;
}
