// What the parts of the QUIC side share. A reload replaces the settings, so do not keep them.
import type { Budget, Connection, CryptoEngine, Settings } from "../../src/core.js";
import type { ServerSettings } from "../config/settings.js";
import type { Log } from "../log.js";
import type { Pass } from "../trust/pass.js";
import type { Credential, Security } from "../trust/security.js";
import type { Audit } from "./audit.js";
import type { StreamChannel } from "./channel.js";
import type { FailureLog } from "./failures.js";
import type { Sessions } from "./sessions.js";
import type { Tunnels } from "./tunnels.js";
import type { CloseCode } from "./wire.js";

/** A connection, as those who watch over all of them see it. */
export interface KnownConnection {
  readonly connection: Connection;
  readonly channels: ReadonlyMap<number, StreamChannel>;
  readonly credential: Credential | undefined;
  readonly account: string;
  readonly born: number;
  readonly pass: Pass | undefined;
  retire(): void;
  /** Takes no new socket, whatever the peer does. */
  seal(): void;
  age(time: number): void;
  close(code?: CloseCode, reason?: string): void;
}

export interface Context {
  readonly settings: ServerSettings;
  readonly transport: Settings;
  readonly security: Security;
  readonly crypto: CryptoEngine;
  readonly sessions: Sessions;
  readonly failures: FailureLog;
  readonly audit: Audit;
  readonly tunnels: Tunnels;
  readonly log: Log;
  readonly connections: {
    readonly sockets: { dialled: number; accepted: number };
    /** What all connections hold together. */
    readonly memory: Budget;
    add(peer: KnownConnection): void;
    opened(peer: KnownConnection): void;
    closed(peer: KnownConnection): void;
  };
}
