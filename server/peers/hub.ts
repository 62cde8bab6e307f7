// The server's QUIC side, assembled.
import path from "node:path";
import { type CryptoEngine, formatAddress, type HandshakeFactory, type Settings } from "../../src/core.js";
import { loadEngine } from "../../src/stack.js";
import type { Home } from "../config/paths.js";
import type { ServerSettings } from "../config/settings.js";
import { transportSettings } from "../config/transport.js";
import type { Log } from "../log.js";
import { Security } from "../trust/security.js";
import { TrustFile } from "../trust/trust-file.js";
import type {
  Dial,
  DialHandler,
  DialRequest,
  Incoming,
  Listening,
  ListenRequest,
  Peers,
  PortRequest,
} from "./api.js";
import { Connections } from "./connections.js";
import type { Context, KnownConnection } from "./context.js";
import { Dialer } from "./dialer.js";
import { FailureLog } from "./failures.js";
import { Ports } from "./ports.js";
import { Sessions } from "./sessions.js";
import { CloseCode } from "./wire.js";

export class Hub implements Peers, Context {
  readonly connections: Connections = new Connections(this);
  readonly ports: Ports = new Ports(this);
  readonly sessions: Sessions;
  readonly failures: FailureLog;
  transport: Settings;
  /** For those who keep connections of their own under our trust. */
  onTrustChange: (() => void) | undefined;
  private readonly dialer: Dialer = new Dialer(this);
  /** Connections that an earlier identity or authority admitted. The trust file has no say over their sockets. */
  private readonly outmoded = new WeakSet<KnownConnection>();

  /** Throws a UserError if a file that the settings name is unfit. */
  static async open(home: Home, settings: ServerSettings, log: Log): Promise<Hub> {
    let hub: Hub | undefined;
    const crypto = await loadEngine(settings.crypto);
    const trust = new TrustFile(home.trust, () => hub?.followTrust());
    hub = new Hub(home, trust, crypto, log, settings, await Security.load(home, settings, crypto, trust));
    return hub;
  }

  private constructor(
    private readonly home: Home,
    private readonly trust: TrustFile,
    readonly crypto: CryptoEngine,
    readonly log: Log,
    public settings: ServerSettings,
    public security: Security,
  ) {
    this.transport = transportSettings(settings);
    this.sessions = new Sessions(path.join(home.state, "sessions.json"), log);
    this.failures = new FailureLog(log);
    this.followTrust();
  }

  dial(request: DialRequest, handler: DialHandler): Dial {
    return this.dialer.dial(request, handler);
  }

  listen(request: ListenRequest, onIncoming: (incoming: Incoming) => void): Listening {
    return this.ports.listen(request, onIncoming);
  }

  route(request: PortRequest, alpns: readonly string[], handshake: HandshakeFactory): Listening {
    return this.ports.route(request, alpns, handshake);
  }

  /** Open sockets go on as they are, and new ones get the new settings. If it throws, nothing has changed. */
  async reload(settings: ServerSettings): Promise<void> {
    const transport = transportSettings(settings);
    const security = await Security.load(this.home, settings, this.crypto, this.trust);
    this.followTrust();
    Object.assign(this, { settings, transport, security });
    for (const port of this.ports.all) port.applyRetry();
    for (const peer of this.connections.all) {
      if (peer.trusted()) peer.retire();
      else this.outmode(peer);
    }
  }

  /** Takes no new connection, and sends the new sockets of peers elsewhere. */
  drain(): void {
    for (const port of this.ports.all) port.stopAccepting();
    for (const peer of this.connections.all) peer.seal();
  }

  /** Cuts what is left. */
  close(): void {
    for (const peer of this.connections.all) {
      peer.close(peer.channels.size > 0 ? CloseCode.ShuttingDown : CloseCode.Done);
    }
    for (const port of this.ports.all) port.close();
    this.trust.close();
    this.sessions.save();
  }

  private outmode(peer: KnownConnection): void {
    this.outmoded.add(peer);
    peer.seal();
  }

  private followTrust(): void {
    for (const problem of this.trust.current().problems)
      this.log.warn("the trust file has a fault", { problem });
    for (const peer of this.connections.all) {
      if (peer.trusted() || this.outmoded.has(peer)) continue;
      this.log.info("ending the connection of a peer that is no longer trusted", {
        remote: formatAddress(peer.connection.route.remote),
        peer: peer.credential?.id,
      });
      peer.seal();
      peer.close(CloseCode.Distrusted);
    }
    this.onTrustChange?.();
  }
}
