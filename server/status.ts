// What a server is doing now: the answer to `quicify status`, which `--json` prints as it is.
import { readFileSync } from "node:fs";
import { type Address, type Connection, formatAddress } from "../src/core.js";
import { now } from "../src/stack.js";
import type { Escape } from "./escapes.js";
import type { Owner } from "./peers/api.js";
import { pathOf } from "./peers/api.js";
import type { StreamChannel } from "./peers/channel.js";
import type { FailureRecord } from "./peers/failures.js";
import type { Hub } from "./peers/hub.js";
import type { Release } from "./release.js";

const STATUS_VERSION = 1;

export interface Program {
  readonly pid: number | null;
  readonly program: string | null;
}

export interface Ends {
  readonly local: string;
  readonly remote: string;
}

export interface SocketStatus extends Ends, Program {
  /** The peer's identity and its name in the trust file, as for the connection. */
  readonly id: string | null;
  readonly name: string | null;
  readonly bytesSent: number;
  readonly bytesReceived: number;
  /** Unread, or unacknowledged. */
  readonly bytesHeld: number;
}

export interface ConnectionStatus extends Ends {
  readonly direction: "out" | "in";
  /** A server of the first release leaves this out. */
  readonly path?: "udp" | "tunnel";
  readonly state: Connection["state"];
  readonly id: string | null;
  readonly name: string | null;
  readonly alpn: string | null;
  readonly resumed: boolean;
  readonly earlyData: boolean;
  readonly congestion: string;
  readonly rttMs: number;
  readonly window: number;
  readonly packetsSent: number;
  readonly packetsLost: number;
  readonly bytesSent: number;
  readonly bytesReceived: number;
  readonly migrations: number;
  readonly silentMs: number;
  readonly sockets: readonly SocketStatus[];
}

/** A server of the first release sends no `escapes`, and nothing of this. */
interface Standing extends Release {
  /** The control socket's path. */
  readonly socket: string;
  /** It has left that path to the next server, and finishes its open sockets. */
  readonly draining: boolean;
}

export interface Status extends Partial<Standing> {
  readonly version: typeof STATUS_VERSION;
  readonly id: string;
  readonly pid: number;
  readonly uptimeSeconds: number;
  readonly listeners: readonly (Program & {
    readonly address: string;
    readonly alpns: readonly string[];
    readonly tunnelPort?: number | null;
  })[];
  readonly connections: readonly ConnectionStatus[];
  readonly fallbacks: readonly (Ends & Program)[];
  readonly failures: readonly FailureRecord[];
  readonly escapes?: readonly Escape[];
}

/** A socket that went on over TCP. */
export interface Fallback extends Owner {
  readonly local: Address;
  readonly remote: Address;
}

function endsOf({ local, remote }: { local: Address; remote: Address }): Ends {
  return { local: formatAddress(local), remote: formatAddress(remote) };
}

function nameOfProcess(pid: number): string | null {
  try {
    return readFileSync(`/proc/${pid}/comm`, "utf8").trimEnd();
  } catch {
    // It has ended, and left its socket to a child or its bytes to us.
    return null;
  }
}

/** `foreign` are the connections of programs that use the QUIC socket API. */
export function statusOf(
  hub: Hub,
  fallbacks: readonly Fallback[],
  foreign: readonly { connection: Connection; id: string | undefined }[],
): Status {
  const programs = new Map<number, Program>();
  const programOf = (owner: Owner | undefined): Program => {
    if (!owner) return { pid: null, program: null };
    const found = programs.get(owner.pid) ?? { pid: owner.pid, program: nameOfProcess(owner.pid) };
    programs.set(owner.pid, found);
    return found;
  };
  const socketOf = (channel: StreamChannel, peer: Pick<SocketStatus, "id" | "name">): SocketStatus => ({
    ...peer,
    ...endsOf(channel),
    ...programOf(channel.owner),
    bytesSent: channel.stream.bytesWritten,
    bytesReceived: channel.stream.bytesRead,
    bytesHeld: channel.held,
  });
  const describe = (
    connection: Connection,
    id?: string,
    channels: StreamChannel[] = [],
  ): ConnectionStatus => {
    const stats = connection.stats();
    const peer = { id: id ?? null, name: hub.security.nameOf(id) ?? null };
    const { alpn = null, resumed, earlyData } = connection.handshake.summary;
    const { packetsSent, packetsLost, bytesSent, bytesReceived, migrations } = stats;
    return {
      direction: connection.role === "client" ? "out" : "in",
      ...endsOf(connection.route),
      path: pathOf(connection.route),
      state: connection.state,
      ...peer,
      ...{ alpn, resumed, earlyData, congestion: connection.settings.congestion },
      rttMs: Number(stats.smoothedRtt.toFixed(3)),
      window: Math.round(stats.congestionWindow),
      ...{ packetsSent, packetsLost, bytesSent, bytesReceived, migrations },
      silentMs: stats.packetsReceived > 0 ? Math.round(now() - stats.lastReceived) : 0,
      sockets: channels.map((channel) => socketOf(channel, peer)),
    };
  };
  return {
    version: STATUS_VERSION,
    id: hub.security.identity.id,
    pid: process.pid,
    uptimeSeconds: Math.floor(process.uptime()),
    listeners: [...hub.ports.all].flatMap(({ address: { port }, claims }) =>
      claims.map(({ host, alpns, owner, tunnel }) => ({
        address: formatAddress({ host, port }),
        alpns,
        tunnelPort: tunnel?.port ?? null,
        ...programOf(owner),
      })),
    ),
    connections: [
      ...[...hub.connections.all].map((peer) =>
        describe(peer.connection, peer.credential?.id, [...peer.channels.values()]),
      ),
      ...foreign.map(({ connection, id }) => describe(connection, id)),
    ],
    fallbacks: fallbacks.map((fallback) => ({ ...endsOf(fallback), ...programOf(fallback) })),
    failures: hub.failures.recent(),
  };
}
