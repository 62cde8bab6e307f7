// `connect` and `listen`: the two ways to get a Session.
import { lookup } from "node:dns/promises";
import { EventEmitter } from "node:events";
import type { Address } from "../quic/address.js";
import type { QuicError } from "../quic/errors.js";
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
  const handshake = clientHandshake({ serverName: host, keyLog: keyLogFromEnvironment(), ...options });
  const { address } = await lookup(host);
  signal?.throwIfAborted();
  return new Promise((resolve, reject) => {
    const abort = (): void => session.destroy();
    const session = new Session(dial({ host: address, port }, { ...options, handshake }), (error) => {
      signal?.removeEventListener("abort", abort);
      if (error) reject(signal?.aborted ? signal.reason : error);
      else resolve(session);
    });
    signal?.addEventListener("abort", abort);
  });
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
  const { address } = await lookup(options.host ?? "::");
  return new Server({ host: address, port: options.port }, options);
}
