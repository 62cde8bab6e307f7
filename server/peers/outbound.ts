// A connection that we dialled, and the sockets that wait for a stream on it.
import {
  type Address,
  type Connection,
  formatAddress,
  isWildcard,
  type QuicError,
  type Stream,
} from "../../src/core.js";
import { clientHandshake, dial, type TunnelError } from "../../src/stack.js";
import type { Place } from "../trust/admission.js";
import type { Pass } from "../trust/pass.js";
import { type DialRequest, StreamCode, type TunnelRequest } from "./api.js";
import { refuseStream, type StreamChannel, type Waiter } from "./channel.js";
import type { Context } from "./context.js";
import { followPoem, NO_ALPN_GROUPS } from "./no-alpn.js";
import { PeerConnection } from "./peer-connection.js";
import { BRIDGE_ALPN, encodeHeader, HEADER_LENGTH } from "./wire.js";

const TOKEN_LIFE = 24 * 3_600_000;

export interface Applicant extends Waiter {
  readonly request: DialRequest;
  /** Looks for a connection, or for another one. */
  start(): void;
  /** Its stream is open, and its header written. */
  opened(channel: StreamChannel): void;
}

export interface Pool {
  confirmed(remote: Address): void;
  forget(peer: OutboundConnection): void;
}

export class OutboundConnection extends PeerConnection {
  readonly connection: Connection;
  readonly waiting = new Set<Applicant>();
  /** The peer has accepted our certificate on this connection. */
  confirmed = false;
  /** Why the latest attempt to open a tunnel failed. */
  tunnelError: TunnelError | undefined;
  /** The cause that the log has, since a tunnel was last opened. */
  private loggedCause: string | undefined;
  /** For the peer that a ticket stands for, to whom 0-RTT goes before the handshake has said who is there. */
  private presumed: Pass | undefined;
  private readonly hadTicket: boolean;
  private readonly remote: Address;
  private readonly serverName: string | undefined;

  /** Throws what opening the UDP socket throws. */
  constructor(
    context: Context,
    private readonly pool: Pool,
    readonly key: string,
    { local, bound, remote, alpn, serverName, fastOpen, tunnel }: DialRequest,
  ) {
    super(context, alpn !== undefined);
    this.remote = remote;
    this.serverName = serverName;
    const { sessions, security, settings } = context;
    const options = security.clientOptions(remote, serverName);
    // A ticket stands for the identity that we showed when we got it.
    const session = JSON.stringify([security.identity.id, formatAddress(remote), alpn, serverName]);
    const ticket = options.psks ? undefined : sessions.take(session);
    this.hadTicket = ticket !== undefined;
    this.connection = dial(remote, {
      handshake: clientHandshake({
        ...options,
        verify: (peer, time) => {
          const verdict = options.verify?.(peer, time);
          this.presumed = security.passFor(
            security.credentialOf({ peerCertificates: peer.chain }),
            this.place,
          );
          return verdict;
        },
        alpn: alpn === "none" ? alpn : [alpn ?? BRIDGE_ALPN],
        groups: alpn === "none" ? NO_ALPN_GROUPS : options.groups,
        ticket,
        onTicket: options.psks ? undefined : (bytes, expires) => sessions.keep(session, bytes, expires),
        earlyData: settings.earlyData || fastOpen,
      }),
      handler: this,
      settings: context.transport,
      token: sessions.take(formatAddress(remote)),
      crypto: context.crypto,
      socketBuffer: settings.udpBuffer,
      localHost: isWildcard(local.host) ? undefined : local.host,
      pinned: bound,
      tunnel:
        tunnel && context.tunnels.optionsFor(remote, tunnel, (error) => this.onTunnelAttempt(tunnel, error)),
    });
    if (alpn === "none") followPoem(this.connection);
    context.connections.add(this);
  }

  /** The peer has let us in before, so a fast open is likely to succeed. */
  get known(): boolean {
    return this.confirmed || this.hadTicket;
  }

  get usable(): boolean {
    return !this.retired && this.connection.state !== "closed";
  }

  protected get place(): Place {
    return { peer: "server", host: this.remote.host, serverName: this.serverName };
  }

  /** False if the connection has no room for another socket, and has been retired for that. */
  enter(applicant: Applicant): boolean {
    if (this.waiting.size === 0 && this.open(applicant)) return true;
    if (this.exhausted()) return false;
    this.waiting.add(applicant);
    return true;
  }

  leave(applicant: Applicant): void {
    this.waiting.delete(applicant);
    if (this.connection.state === "handshaking" && this.waiting.size + this.channels.size === 0) this.close();
  }

  onEarlyData(): void {
    this.serveWaiting();
  }

  override onReady(connection: Connection): void {
    super.onReady(connection);
    this.cutDoubtful();
    this.serveWaiting();
  }

  onTrouble(): void {
    for (const channel of this.channels.values()) channel.waiter?.troubled();
  }

  onConfirmed(): void {
    this.confirmed = true;
    this.pool.confirmed(this.remote);
    if (this.plain) for (const channel of this.channels.values()) channel.deliver();
  }

  override onStreamCredit(connection: Connection, unidirectional: boolean): void {
    super.onStreamCredit(connection, unidirectional);
    if (!unidirectional) this.serveWaiting();
  }

  onToken(token: Uint8Array): void {
    this.context.sessions.keep(formatAddress(this.remote), token, Date.now() + TOKEN_LIFE);
  }

  override onClose(error: QuicError): void {
    super.onClose(error);
    this.pool.forget(this);
    for (const applicant of this.takeWaiting()) applicant.lost(error);
  }

  protected onSocketStream(stream: Stream): void {
    refuseStream(stream, StreamCode.Unsupported);
  }

  /**
   * 0-RTT data that is refused goes again by itself. But if we had to repeat our first flight, an earlier server
   * may have taken the data before it died, and its successor would give the program the same bytes again.
   */
  private cutDoubtful(): void {
    const { repeated, earlyBytes } = this.connection.stats();
    if (!repeated || earlyBytes === 0 || this.connection.handshake.summary.earlyData) return;
    for (const channel of this.channels.values()) {
      if (channel.stream.bytesWritten > (this.plain ? 0 : HEADER_LENGTH)) channel.cut();
    }
  }

  private onTunnelAttempt(request: TunnelRequest, error: TunnelError | undefined): void {
    this.tunnelError = error;
    if (!error) this.loggedCause = undefined;
    if (!error || !this.confirmed || this.channels.size === 0 || error.message === this.loggedCause) return;
    this.loggedCause = error.message;
    this.context.tunnels.onStranded(this.remote, error, request);
  }

  private takeWaiting(): Applicant[] {
    const applicants = [...this.waiting];
    this.waiting.clear();
    return applicants;
  }

  private serveWaiting(): void {
    for (const applicant of this.waiting) {
      if (!this.open(applicant)) break;
      this.waiting.delete(applicant);
    }
    if (this.waiting.size === 0 || !this.exhausted()) return;
    for (const applicant of this.takeWaiting()) applicant.start();
  }

  /**
   * Asked when no stream could be opened. Further sockets then take a new connection, so that the peer's
   * stream limit is no limit on sockets. That is no use with a peer that has never granted a stream.
   */
  private exhausted(): boolean {
    if (this.connection.state !== "ready" || (this.carried === 0 && !this.pass?.refusal())) return false;
    this.retire();
    return true;
  }

  private open(applicant: Applicant): boolean {
    // A peer whose trust has lapsed gets no new socket. A new handshake then finds out why, or that it has renewed.
    if ((this.pass ?? this.presumed)?.refusal()) return false;
    const stream = this.connection.openStream();
    if (!stream) return false;
    const { local, remote, owner, probe = false } = applicant.request;
    if (this.plain) {
      if (!probe) stream.announce();
    } else if (stream.write(encodeHeader({ probe, port: local.port })) < HEADER_LENGTH) {
      refuseStream(stream, StreamCode.Abort);
      return false;
    }
    const source = isWildcard(local.host)
      ? { host: this.connection.route.local.host, port: local.port }
      : local;
    const channel = this.add(stream, source, remote, owner);
    channel.unanswered = !this.plain;
    channel.waiter = applicant;
    if (applicant.request.options) channel.configure(applicant.request.options);
    applicant.opened(channel);
    return true;
  }
}
