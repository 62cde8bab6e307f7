// The server's QUIC side, assembled.
import path from "node:path";
import { type CryptoEngine, type HandshakeFactory, messageOf, type Settings } from "../../src/core.js";
import { loadEngine } from "../../src/stack.js";
import type { Home } from "../config/paths.js";
import type { ServerSettings } from "../config/settings.js";
import { transportSettings } from "../config/transport.js";
import { UserError } from "../errors.js";
import type { Log } from "../log.js";
import type { PartName } from "../trust/keyring.js";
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
import { Audit } from "./audit.js";
import { Connections } from "./connections.js";
import type { Context } from "./context.js";
import { Dialer } from "./dialer.js";
import { FailureLog } from "./failures.js";
import { Ports } from "./ports.js";
import { Sessions } from "./sessions.js";
import { Tunnels } from "./tunnels.js";
import { CloseCode } from "./wire.js";

export class Hub implements Peers, Context {
  readonly connections: Connections = new Connections(this);
  readonly ports: Ports = new Ports(this);
  readonly tunnels: Tunnels = new Tunnels(this);
  readonly sessions: Sessions;
  readonly failures: FailureLog;
  transport: Settings;
  readonly audit: Audit;
  /** Called after each change of trust, keys or settings, for those who keep connections of their own. */
  readonly trustWatchers = new Set<() => void>();
  private readonly dialer: Dialer = new Dialer(this);
  private warnings = new Set<string>();

  /** Throws a UserError if a file that the settings name is invalid. */
  static async open(home: Home, settings: ServerSettings, log: Log): Promise<Hub> {
    let hub: Hub | undefined;
    const crypto = await loadEngine(settings.crypto).catch((error: unknown) => {
      throw new UserError(`--crypto: ${messageOf(error)}`);
    });
    const trust = new TrustFile(home.trust, () => hub?.followTrust());
    hub = new Hub(home, trust, crypto, log, settings, await Security.load(home, settings, crypto, trust));
    return hub;
  }

  private constructor(
    home: Home,
    private readonly trust: TrustFile,
    readonly crypto: CryptoEngine,
    readonly log: Log,
    public settings: ServerSettings,
    readonly security: Security,
  ) {
    this.transport = transportSettings(settings);
    this.sessions = new Sessions(path.join(home.state, "sessions.json"), log);
    this.failures = new FailureLog(log);
    this.audit = new Audit(log, this.failures);
    this.followTrust();
    security.keyring.follow(log, (part) => this.onRenewed(part));
  }

  dial(request: DialRequest, handler: DialHandler): Dial {
    return this.dialer.dial(request, handler);
  }

  listen(request: ListenRequest, onIncoming: (incoming: Incoming) => void): Listening {
    return this.ports.listen(request, onIncoming);
  }

  releaseTcp(tcpPort: number): void {
    for (const port of this.ports.all) port.doors.release(tcpPort);
  }

  route(request: PortRequest, alpns: readonly string[], handshake: HandshakeFactory): Listening {
    return this.ports.route(request, alpns, handshake);
  }

  /** New sockets get the new settings; open ones go on unless their trust is gone. If it throws, nothing has changed. */
  async reload(settings: ServerSettings): Promise<void> {
    const transport = transportSettings(settings);
    await this.security.keyring.reload(settings);
    Object.assign(this, { settings, transport });
    for (const port of this.ports.all) port.applyRetry();
    this.onRenewed("own");
  }

  /** Takes the changed files now, where a timer would within a second. */
  async renew(): Promise<void> {
    // A change counts once two looks agree.
    for (const _look of [1, 2]) await this.security.keyring.look(this.log, (part) => this.onRenewed(part));
    this.followTrust();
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
    this.security.close();
    this.sessions.save();
  }

  private onRenewed(part: PartName): void {
    // Peers should see our new certificate before the old one expires.
    if (part === "own") for (const peer of this.connections.all) peer.retire();
    this.followTrust();
  }

  private followTrust(): void {
    this.warnOfTrustFile();
    for (const peer of this.connections.all) {
      const withdrawal = peer.connection.state === "closed" ? undefined : peer.pass?.withdrawal();
      if (!withdrawal) continue;
      this.audit.withdrawn(withdrawal, peer.connection.route.remote);
      peer.seal();
      peer.close(CloseCode.Distrusted, withdrawal.reason);
    }
    for (const watcher of this.trustWatchers) watcher();
  }

  private warnOfTrustFile(): void {
    const { trust, authority } = this.security.rules();
    const { fault, readError } = this.trust;
    const problems = [
      ...(fault ? [`${fault}; no peer is admitted`] : trust.problems),
      ...(readError && !fault ? [`${readError}; it counts as it was`] : []),
      ...(trust.hasCertificateNames && !authority
        ? ["its dns: and uri: entries admit no one without --ca"]
        : []),
    ];
    for (const problem of problems) {
      if (!this.warnings.has(problem)) this.log.warn("the trust file has a fault", { problem });
    }
    this.warnings = new Set(problems);
  }
}
