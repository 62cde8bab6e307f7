// `connect` and `listen`: the two ways to get a Session.
import { lookup } from "node:dns/promises";
import { EventEmitter } from "node:events";
import type { Address } from "../quic/address.js";
import { QuicError } from "../quic/errors.js";
import { refuseLooseSettings } from "../quic/settings.js";
import { clientHandshake } from "../tls/client.js";
import type { ClientTlsOptions, ServerTlsOptions } from "../tls/options.js";
import { serverHandshake } from "../tls/server.js";
import {
  type DialOptions,
  dial,
  keyLogFromEnvironment,
  type Listener,
  type ServeOptions,
  serve,
} from "./index.js";
import { type Runner, race } from "./race.js";
import { Session } from "./session.js";

export interface ConnectOptions extends ClientTlsOptions, Omit<DialOptions, "handshake" | "handler"> {
  /** A name or an address. A name is also the default `serverName`. */
  readonly host: string;
  readonly port: number;
  readonly signal?: AbortSignal;
}

export type ListenOptions = ServerTlsOptions &
  Omit<ServeOptions, "handshake" | "onConnection"> & {
    /** A name or an address; "::", the default, is every address. */
    readonly host?: string;
    /** 0 takes a free port. */
    readonly port: number;
  };

/** Resolves once the handshake is confirmed, or at once if 0-RTT is offered. Rejects with the cause. */
export async function connect(options: ConnectOptions): Promise<Session> {
  const { host, port, signal } = options;
  refuseLooseSettings(options);
  const handshake = clientHandshake({ serverName: host, keyLog: keyLogFromEnvironment(), ...options });
  const found = await lookup(host, { all: true });
  signal?.throwIfAborted();
  // A socket of the caller's can serve one attempt only.
  const addresses = found.slice(0, options.socket === undefined ? undefined : 1);
  const sessions = new Set<Session>();
  const abort = (): void => {
    for (const session of sessions) session.destroy();
  };
  let winner: Session | undefined;
  const start = (address: Address, runner: Runner<unknown>): (() => void) => {
    try {
      signal?.throwIfAborted();
      const session: Session = new Session(dial(address, { ...options, handshake }), (error) => {
        if (error) return runner.failed(error);
        winner ??= session;
        runner.won();
      });
      sessions.add(session);
      return () => session.destroy();
    } catch (error) {
      queueMicrotask(() => runner.failed(error));
      return () => undefined;
    }
  };
  signal?.addEventListener("abort", abort);
  const failures = await race(
    addresses.map(({ address }) => ({ host: address, port })),
    start,
  );
  signal?.removeEventListener("abort", abort);
  if (winner) return winner;
  signal?.throwIfAborted();
  throw failures?.find(isTelling) ?? failures?.[0];
}

/** A failure that tells more than "nothing is at this one of the name's addresses". */
function isTelling(error: unknown): boolean {
  return error instanceof QuicError && error.kind !== "refused" && error.kind !== "unreachable";
}

export interface ServerEvents {
  session: [session: Session];
  /** A client's handshake failed. */
  refused: [reason: QuicError, remote: Address];
}

export class Server extends EventEmitter<ServerEvents> {
  private readonly listener: Listener;

  constructor(address: Address, options: ListenOptions) {
    super();
    this.listener = serve(address, {
      ...options,
      handshake: serverHandshake({ keyLog: keyLogFromEnvironment(), ...options }),
      onConnection: (connection) => {
        const session: Session = new Session(connection, (error) =>
          error ? this.emit("refused", error, session.remoteAddress) : this.emit("session", session),
        );
      },
    });
  }

  get address(): Address {
    return this.listener.address;
  }

  /** Ends every session at once, and frees the port. */
  close(): void {
    this.listener.close();
  }
}

export async function listen(options: ListenOptions): Promise<Server> {
  refuseLooseSettings(options);
  const { address } = await lookup(options.host ?? "::");
  return new Server({ host: address, port: options.port }, options);
}
