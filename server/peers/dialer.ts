// From a program's `connect` to a channel or a named failure, over a pool of connections.
import { type Address, formatAddress, isWildcard, type QuicError, TransportCode } from "../../src/core.js";
import { now, reactor } from "../../src/stack.js";
import { type Dial, type DialHandler, type DialRequest, StreamCode } from "./api.js";
import type { StreamChannel } from "./channel.js";
import type { Context } from "./context.js";
import {
  type Diagnosis,
  diagnoseClose,
  diagnoseRefusal,
  diagnoseSocket,
  distrustOf,
  noAnswer,
  unfitPath,
} from "./failures.js";
import { FallbackPolicy } from "./fallback.js";
import { type Applicant, OutboundConnection, type Pool } from "./outbound.js";
import { type Reminded, Reminders } from "./reminders.js";
import { late, withTunnelFailure } from "./tunnels.js";

/** How often a dial looks at its peer's silence. A dial that may fall back gives up at the first look. */
const PATIENCE = 3000;
/** How long a dial waits in a full backlog: the time that Linux goes on sending SYNs. */
const BACKLOG_PATIENCE = 127_000;
const MAX_RESTARTS = 3;
/** Once the tunnel has been turned down, UDP gets this long to answer. */
const LAST_CHANCE = 5000;
const USE_TUNNEL = "go through TCP, with `--also-tunnel` on the listener and `--fallback tunnel` here";

export class Dialer implements Pool {
  readonly fallback: FallbackPolicy;
  readonly reminders = new Reminders();
  private readonly pool = new Map<string, OutboundConnection>();

  constructor(readonly context: Context) {
    this.fallback = new FallbackPolicy(context);
  }

  dial(request: DialRequest, handler: DialHandler): Dial {
    const attempt = new Attempt(this, request, handler);
    const known = request.fallback ? this.fallback.shortcut(request.remote) : undefined;
    if (known) reactor.defer(() => attempt.fail(known));
    else attempt.start();
    return attempt;
  }

  /** The connection that `applicant` now waits on, and whether it was dialled for that. */
  enter(applicant: Applicant): [peer: OutboundConnection, fresh: boolean] {
    const { local, bound = false, remote, serverName = "", alpn, tunnel } = applicant.request;
    const ends = `${isWildcard(local.host) ? "" : local.host} ${bound} ${remote.host} ${remote.port} ${serverName}`;
    const key = tunnel ? `${JSON.stringify(tunnel)} ${ends}` : ends;
    const pooled = alpn === undefined ? this.pool.get(key) : undefined;
    if (pooled?.usable && pooled.enter(applicant)) return [pooled, false];
    const peer = new OutboundConnection(this.context, this, key, applicant.request);
    if (alpn === undefined) this.pool.set(key, peer);
    peer.enter(applicant);
    return [peer, true];
  }

  confirmed(remote: Address): void {
    this.fallback.succeeded(remote);
  }

  forget(peer: OutboundConnection): void {
    if (this.pool.get(peer.key) === peer) this.pool.delete(peer.key);
  }
}

class Attempt implements Dial, Applicant, Reminded {
  private readonly started = now();
  readonly interval: number;
  private peer: OutboundConnection | undefined;
  private channel: StreamChannel | undefined;
  /** The connection is older than this attempt, so its end may say nothing about the peer as it is now. */
  private inherited = false;
  private scout: Dial | undefined;
  private restarts = 0;
  private over = false;
  private cancelled = false;

  constructor(
    private readonly dialer: Dialer,
    readonly request: DialRequest,
    private readonly handler: DialHandler,
  ) {
    this.interval = Math.min(PATIENCE, dialer.context.transport.handshakeTimeout);
    dialer.reminders.add(this);
  }

  start(): void {
    if (this.over) return;
    try {
      const [peer, fresh] = this.dialer.enter(this);
      this.peer = peer;
      this.inherited = !fresh;
    } catch (error) {
      reactor.defer(() => this.fail(diagnoseSocket(error, this.request.remote)));
    }
  }

  cancel(): void {
    this.cancelled = true;
    if (this.finish()) this.withdraw();
  }

  opened(channel: StreamChannel): void {
    this.channel = channel;
    if (channel.stream.connection.trouble) reactor.defer(() => this.troubled());
    if (!this.request.fastOpen) return;
    reactor.defer(() => {
      if (this.peer?.known) channel.deliver();
    });
  }

  /** Open sockets outlast a refusal, but a new one should hear of it at once, as a SYN would. */
  troubled(): void {
    const { peer } = this;
    const trouble = peer?.connection.trouble;
    if (peer?.confirmed && trouble && trouble !== "silent" && !this.scout && !this.over) this.sendScout(peer);
  }

  accepted(channel: StreamChannel): void {
    this.finish();
    if (!this.request.probe) this.dialer.context.connections.sockets.dialled++;
    this.handler.onConnected(channel);
  }

  refused(code: number): void {
    if (code === StreamCode.Elsewhere && this.restart()) return;
    this.fail(diagnoseRefusal(code, this.request.remote));
  }

  lost(error: QuicError | undefined): void {
    const { remote } = this.request;
    const stale =
      this.inherited && error?.kind !== "local" && (this.peer?.confirmed || error?.kind === "timeout");
    // Behind a balancer, a new connection may reach a server that is not draining. And a NAT that gives us
    // another address after a Retry spoils its token.
    const declined =
      error?.kind === "peer" &&
      !error.application &&
      (error.code === TransportCode.ConnectionRefused || error.code === TransportCode.InvalidToken);
    if ((stale || declined) && this.restart()) return;
    const { identity } = this.dialer.context.security;
    const refusal = this.peer?.refusal;
    if (refusal) this.fail(distrustOf(refusal));
    else if (error) this.fail(diagnoseClose(error, remote, identity, this.spoke));
    else this.fail(diagnoseRefusal(StreamCode.Malformed, remote));
  }

  fail(onUdp: Diagnosis): void {
    if (!this.finish()) return;
    const found = this.explain(onUdp);
    this.withdraw();
    this.dialer.fallback.failed(this.request, found, (failure) => {
      if (this.cancelled) return;
      this.dialer.context.failures.record("out", formatAddress(this.request.remote), failure, failure.useTcp);
      this.handler.onFailed(failure);
    });
  }

  /** Adds what the tunnel could do about a path without UDP, or why it could not. */
  private explain(found: Diagnosis): Diagnosis {
    const { tunnel } = this.request;
    const unfit = found.absence === "silence" || found.kind === "blocked" || found.kind === "small-mtu";
    if (!tunnel) return unfit ? { ...found, mend: `${found.mend}; or ${USE_TUNNEL}` } : found;
    const { peer } = this;
    const error = peer && (peer.tunnelError ?? (peer.connection.route.conduit ? undefined : late(tunnel)));
    // With both ports closed, the program is simply not running.
    const telling =
      unfit || found.kind === "no-route" || (found.kind === "port-closed" && error?.fault !== "refused");
    return error && telling ? withTunnelFailure(found, error, tunnel) : found;
  }

  private finish(): boolean {
    if (this.over) return false;
    this.over = true;
    this.dialer.reminders.delete(this);
    this.scout?.cancel();
    return true;
  }

  private withdraw(): void {
    if (this.channel) {
      this.channel.waiter = undefined;
      this.channel.abort();
    }
    this.peer?.leave(this);
    this.peer = this.channel = undefined;
  }

  /** Tries again on a new connection, as TCP would send its SYN again. */
  private restart(): boolean {
    if (this.restarts++ >= MAX_RESTARTS) return false;
    this.peer?.retire();
    this.withdraw();
    reactor.defer(() => this.start());
    return true;
  }

  private get heard(): boolean {
    const stats = this.peer?.connection.stats();
    return stats !== undefined && stats.packetsReceived > 0 && stats.lastReceived >= this.started;
  }

  /** The peer has spoken QUIC to this attempt, or in a handshake that the attempt has joined. */
  private get spoke(): boolean {
    if (!this.peer || this.peer.confirmed) return this.heard;
    const { packetsReceived, retried } = this.peer.connection.stats();
    return packetsReceived > 0 || retried;
  }

  /** Looks at the peer's silence. */
  remind(): void {
    const { peer, request, dialer, heard, spoke } = this;
    if (!peer || this.over) return;
    const limit = heard ? BACKLOG_PATIENCE : dialer.context.transport.handshakeTimeout;
    const impatient = !spoke && request.fallback && dialer.fallback.permits(request.remote);
    const turnedDown = !spoke && peer.tunnelError && peer.tunnelError.fault !== "unreachable";
    if (impatient || (turnedDown && now() - this.started >= LAST_CHANCE) || now() - this.started >= limit) {
      this.fail(unfitPath(peer.connection.trouble, request.remote, spoke) ?? noAnswer(request.remote, spoke));
    } else if (!heard && peer.confirmed && !this.scout) {
      this.sendScout(peer);
    }
  }

  /**
   * A NAT or a balancer may have forgotten the pooled connection. But the peer may only be slow, and its
   * program must not see two connections. So we move only once a probe on a new one has overtaken us.
   */
  private sendScout(peer: OutboundConnection): void {
    peer.retire();
    const moveUnlessHeard = (): void => {
      // Answers on the two connections may have arrived together.
      setImmediate(() => this.over || this.heard || this.peer !== peer || this.restart());
    };
    this.scout = this.dialer.dial(
      { ...this.request, probe: true, fastOpen: false },
      {
        onConnected(channel) {
          channel.abort();
          moveUnlessHeard();
        },
        onFailed: moveUnlessHeard,
      },
    );
  }
}
