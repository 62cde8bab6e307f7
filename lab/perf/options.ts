// What the three modes of `quicify perf` are given, and the sockets that they make from it.
import type {
  Address,
  ClientTlsOptions,
  Connection,
  ConnectionHandler,
  HandshakeFactory,
  Settings,
} from "../../src/core.js";
import { clientHandshake, type DialOptions, dial, type Listener, serve } from "../../src/stack.js";
import type { Output } from "./report.js";

/** One side of a connection. */
export interface Leg extends Pick<DialOptions, "socketBuffer" | "qlog"> {
  readonly settings: Partial<Settings>;
}

/** What a client keeps of a server, for a faster start next time. */
export interface Session {
  readonly ticket?: Uint8Array | undefined;
  readonly token?: Uint8Array | undefined;
}

export interface Target extends Leg {
  readonly address: Address;
  readonly tls: ClientTlsOptions;
  readonly sessions?: { readonly latest: Session; update(change: Session): void } | undefined;
}

export interface Entrance extends Leg {
  readonly address: Address;
  readonly secret?: Uint8Array | undefined;
}

export interface Reporting {
  readonly output: Output;
  /** Seconds. */
  readonly interval: number;
}

export function connectTo(target: Target, handler: ConnectionHandler): Connection {
  const { address, tls, sessions, ...leg } = target;
  const resumption = sessions && {
    ticket: sessions.latest.ticket,
    earlyData: true,
    onTicket: (ticket: Uint8Array) => sessions.update({ ticket }),
  };
  return dial(address, {
    ...leg,
    handshake: clientHandshake({ ...tls, ...resumption }),
    handler: { ...handler, onToken: (token) => sessions?.update({ token }) },
    token: sessions?.latest.token,
  });
}

export function listenAt(
  { address, ...leg }: Entrance,
  handshake: HandshakeFactory,
  onConnection: (connection: Connection) => void,
): Listener {
  return serve(address, { ...leg, handshake, onConnection });
}
