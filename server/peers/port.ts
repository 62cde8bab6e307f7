// One UDP port: the listeners that share it, and the choice among them by address and ALPN.
import {
  type Address,
  type ClientOffer,
  type Connection,
  DEFAULT_SETTINGS,
  type Handshake,
  type HandshakeFactory,
  type HandshakeHost,
  messageOf,
  type Route,
  TlsError,
} from "../../src/core.js";
import { Alert, type Listener, serve, serverHandshake } from "../../src/stack.js";
import { connectionIdsOf } from "../config/transport.js";
import { type Binding, covers, overlap } from "../hosts.js";
import type { Owner, PortRequest, TunnelOffer } from "./api.js";
import type { Context } from "./context.js";
import { type Acceptor, type Door, InboundConnection } from "./inbound.js";
import { NO_ALPN } from "./no-alpn.js";
import { RoutedHandshake } from "./routed-handshake.js";
import { TunnelDoors } from "./tunnel-doors.js";
import { BRIDGE_ALPN } from "./wire.js";

const RELEASE_CHECK = 1000;

/** A listener. It takes either sockets, or whole connections. */
export interface Claim extends Binding {
  readonly alpns: readonly string[];
  readonly uid: number | undefined;
  readonly reusePort: boolean;
  readonly owner: Owner | undefined;
  readonly taker: Acceptor | HandshakeFactory;
  readonly tunnel: TunnelOffer | undefined;
  demandsRetry?: boolean;
  /** Ends its hold on the TCP port that we opened for its tunnels. */
  leaveDoor?: () => void;
}

export function programPortOf(claim: Claim | undefined): number | undefined {
  return typeof claim?.taker === "object" ? claim.taker.port : undefined;
}

export class Port implements Door, Binding {
  readonly claims: Claim[] = [];
  readonly host: string;
  readonly v6Only: boolean;
  readonly doors: TunnelDoors;
  readonly listener: Listener;
  private readonly connections = new Set<InboundConnection>();
  /** Those that a claim took whole. We hear nothing of their end. */
  private readonly handedOver = new Set<Connection>();
  private timer: NodeJS.Timeout | undefined;
  private turn = 0;
  private handOvers = 0;
  private closed = false;

  constructor(
    private readonly context: Context,
    { address, fd, v6Only = false }: PortRequest,
    private readonly onClosed: (port: Port) => void,
  ) {
    this.host = address.host;
    this.v6Only = v6Only;
    this.listener = serve(fd ?? address, {
      handshake: (host, connection) => new RoutedHandshake((offer) => this.choose(offer, host, connection)),
      onConnection: (connection) => connection.configure(context.transport),
      settings: context.transport,
      // A port that the kernel picks has no successor, and takes a random key.
      secret: address.port === 0 ? undefined : context.security.portSecret(address),
      retry: context.settings.retry,
      crypto: context.crypto,
      socketBuffer: context.settings.udpBuffer,
      connectionIds: connectionIdsOf(context.settings),
      v6Only,
      tunnels: { memory: context.connections.memory, onTurnedAway: () => context.tunnels.failed.in++ },
    });
    this.doors = new TunnelDoors((fd) => this.takeTunnel(fd), context.log);
  }

  get address(): Address {
    return this.listener.address;
  }

  /** No listener has it, and no socket needs it. */
  get unneeded(): boolean {
    if (this.claims.length > 0) return false;
    this.prune();
    return this.handedOver.size === 0 && [...this.connections].every((peer) => peer.channels.size === 0);
  }

  /** Throws if the claim's TCP port cannot be had. */
  add(claim: Claim): void {
    try {
      if (claim.tunnel?.held === false) claim.leaveDoor = this.openDoor(claim, claim.tunnel);
    } catch (error) {
      this.releaseIfUnneeded();
      throw error;
    }
    this.claims.push(claim);
  }

  takeTunnel(fd: number, other?: (fd: number) => void): void {
    this.listener.takeTunnel(fd, other);
  }

  withdraw(claim: Claim): void {
    const index = this.claims.indexOf(claim);
    if (index < 0) return;
    this.claims.splice(index, 1);
    this.applyRetry();
    claim.leaveDoor?.();
    this.releaseIfUnneeded();
    if (claim.tunnel && !this.closed) this.keepDoor(claim, claim.tunnel);
  }

  applyRetry(): void {
    const demanded = this.claims.some((claim) => claim.demandsRetry);
    this.listener.endpoint.retry = demanded ? "always" : this.context.settings.retry;
  }

  stopAccepting(): void {
    this.listener.endpoint.accepting = false;
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    clearInterval(this.timer);
    for (const peer of this.connections) peer.close();
    this.listener.close();
    this.doors.close();
    this.onClosed(this);
  }

  acceptorFor(route: Route, alpn: string): Acceptor | undefined {
    const chosen = this.listenersFor(route, alpn);
    const taker = chosen[this.turn++ % chosen.length]?.taker;
    return typeof taker === "object" ? taker : undefined;
  }

  slackened(peer: InboundConnection): void {
    if (peer.connection.state === "closed") this.connections.delete(peer);
    // The endpoint is at work now, and has yet to acknowledge the stream's end.
    if (this.claims.length === 0) setImmediate(() => this.releaseIfUnneeded());
  }

  private openDoor({ host, v6Only }: Claim, { port, device }: TunnelOffer): () => void {
    return this.doors.open({ host, v6Only, port, device });
  }

  /** The sockets of a listener that has closed may yet need a tunnel. */
  private keepDoor(claim: Claim, offer: TunnelOffer): void {
    if ([...this.connections].every((peer) => peer.channels.size === 0)) {
      this.doors.release(offer.port);
    } else if (offer.held && !this.claims.some((other) => overlap(other, claim))) {
      try {
        this.openDoor(claim, offer)();
      } catch (error) {
        this.context.log.warn("a closed listener's sockets can get no new tunnel", {
          cause: messageOf(error),
        });
      }
    }
  }

  private releaseIfUnneeded(): void {
    if (this.closed || this.claims.length > 0) return;
    const lingering = [...this.connections].some((peer) => peer.finished);
    if (this.unneeded && !lingering) this.close();
  }

  private prune(): void {
    for (const connection of this.handedOver) {
      if (connection.state === "closed") this.handedOver.delete(connection);
    }
  }

  private watchHandedOver(): void {
    this.timer ??= setInterval(() => {
      this.prune();
      this.releaseIfUnneeded();
    }, RELEASE_CHECK).unref();
  }

  /** A tunnel leads only to the listeners that take one. */
  private claimsAt({ local: { host }, conduit }: Route): Claim[] {
    return this.claims.filter((claim) => covers(claim, { host, v6Only: true }) && (!conduit || claim.tunnel));
  }

  private listenersFor(route: Route, alpn: string): Claim[] {
    const group = this.claimsAt(route).filter((claim) => claim.alpns.includes(alpn));
    // As in the kernel, a listener on the very address comes before one on a wildcard.
    const exact = group.filter((claim) => claim.host === route.local.host);
    return exact.length > 0 ? exact : group;
  }

  private choose(offer: ClientOffer, host: HandshakeHost, connection: Connection): Handshake {
    const { route } = connection;
    const claims = this.claimsAt(route);
    const offered = offer.alpn.length > 0 ? offer.alpn : [NO_ALPN];
    const alpn = offered.find((name) => claims.some((claim) => claim.alpns.includes(name)));
    const named =
      alpn === undefined ? claims.filter(({ alpns }) => alpns.length === 0) : this.listenersFor(route, alpn);
    const claim = named.at(this.handOvers % named.length);
    if (typeof claim?.taker === "function" && (alpn !== undefined || !offered.includes(BRIDGE_ALPN))) {
      // Only sockets outlast any silence. Nothing would notice that the peer of this one has gone.
      connection.configure({
        idleTimeout: this.context.settings.idleTimeout ?? DEFAULT_SETTINGS.idleTimeout,
      });
      connection.shareMemory(this.context.connections.memory);
      this.handedOver.add(connection);
      this.handOvers++;
      this.watchHandedOver();
      return claim.taker(host, connection);
    }
    // A port that outlives its listener still answers bridge clients, to tell them that nothing listens.
    const spoken = alpn ?? (claims.length === 0 ? offered.find((name) => name === BRIDGE_ALPN) : undefined);
    if (spoken === undefined) throw new TlsError(Alert.NoApplicationProtocol, "no listener has that ALPN");
    const port = programPortOf(this.listenersFor(route, spoken)[0]) ?? route.local.port;
    this.connections.add(
      new InboundConnection(this.context, this, connection, spoken, spoken !== BRIDGE_ALPN, port),
    );
    const options = this.context.security.serverOptions(port);
    return serverHandshake({ ...options, alpn: spoken === NO_ALPN ? "none" : [spoken] })(host);
  }
}
