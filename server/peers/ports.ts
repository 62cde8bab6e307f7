// Which UDP port a new listener gets: its own, or one that we hold already.
import { closeSync } from "node:fs";
import { constants } from "node:os";
import { formatAddress, type HandshakeFactory, systemError } from "../../src/core.js";
import { covers, overlap } from "../hosts.js";
import type { Incoming, Listening, ListenRequest, PortRequest, RouteRequest, TunnelOffer } from "./api.js";
import type { Context } from "./context.js";
import { NO_ALPN } from "./no-alpn.js";
import { type Claim, Port, programPortOf } from "./port.js";
import { BRIDGE_ALPN } from "./wire.js";

function conflict(a: Claim, b: Claim): boolean {
  if (!overlap(a, b)) return false;
  if (a.uid !== b.uid && a.uid !== undefined && b.uid !== undefined) return true;
  const shared = a.alpns.some((name) => b.alpns.includes(name)) || a.alpns.length + b.alpns.length === 0;
  return shared && !(a.reusePort && b.reusePort && programPortOf(a) === programPortOf(b));
}

export class Ports {
  readonly all = new Set<Port>();
  /** The users who have shown a right to each port. */
  private readonly holders = new WeakMap<Port, Set<number | undefined>>();

  constructor(private readonly context: Context) {}

  listen(request: ListenRequest, onIncoming: (incoming: Incoming) => void): Listening {
    const { alpn = BRIDGE_ALPN, reusePort = false, owner, programPort: port, tunnel } = request;
    return this.claim(
      request,
      [alpn === "none" ? NO_ALPN : alpn],
      reusePort,
      { owner, port, onIncoming },
      tunnel,
    );
  }

  route(request: RouteRequest, alpns: readonly string[], handshake: HandshakeFactory): Listening {
    return this.claim(request, alpns, request.reusePort ?? false, handshake);
  }

  /** `held` are the ports of ours that stood in the way of the caller's own bind. */
  private hasRight({ fd, guest, proven }: PortRequest, held: readonly Port[]): boolean {
    if (fd !== undefined || guest === undefined) return true;
    return held.some((port) => proven || this.holders.get(port)?.has(guest));
  }

  private claim(
    request: PortRequest,
    alpns: readonly string[],
    reusePort: boolean,
    taker: Claim["taker"],
    tunnel?: TunnelOffer,
  ): Listening {
    const { address, v6Only = false, uid, owner, fd } = request;
    const claim: Claim = { host: address.host, v6Only, alpns, uid, reusePort, owner, taker, tunnel };
    const held = [...this.all].filter((port) => port.address.port === address.port && overlap(port, claim));
    const reserved = typeof taker === "function" && alpns.includes(BRIDGE_ALPN);
    const taken =
      reserved ||
      !this.hasRight(request, held) ||
      held.some((port) => port.claims.some((other) => conflict(claim, other)));
    const shared = held.find((port) => covers(port, claim));
    if (fd !== undefined && (taken || shared)) closeSync(fd);
    if (taken) throw systemError(-constants.errno.EADDRINUSE, `listen on ${formatAddress(address)}`);
    if (!shared) for (const port of held) if (port.unneeded) port.close();

    const port = shared ?? new Port(this.context, request, (closed) => this.all.delete(closed));
    this.all.add(port);
    this.holders.set(port, (this.holders.get(port) ?? new Set()).add(request.guest ?? uid));
    if (tunnel) for (const other of this.all) if (other !== port) other.doors.release(tunnel.port);
    port.add(claim);
    return {
      takeTunnel: (fd, other) => port.takeTunnel(fd, other),
      address: { host: address.host, port: port.address.port },
      close: () => port.withdraw(claim),
      demandRetry() {
        claim.demandsRetry = true;
        port.applyRetry();
      },
    };
  }
}
