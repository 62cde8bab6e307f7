// `quicify forward`: the bridge's wire format for programs that run without the hook.
import { type Address, formatAddress, messageOf, printable, systemError } from "../../src/core.js";
import type { HostAndPort } from "../config/kinds.js";
import { codeOf, UserError } from "../errors.js";
import type { Site as HttpSite } from "../http/site.js";
import type { Front } from "../lifecycle.js";
import type { Call, FarSide } from "../local/far-side.js";
import { errno, native } from "../local/native.js";
import { Pump } from "../local/pump.js";
import { QuicSide } from "../local/quic-side.js";
import { TcpSocket } from "../local/tcp-socket.js";
import type { Channel, Incoming, Listening } from "../peers/api.js";
import type { Hub } from "../peers/hub.js";
import { type Reach, reach, resolve } from "../reach.js";
import { dialTcp, listenTcp } from "../tcp.js";
import { tuneProcess } from "../tuning.js";
import type { StdioSide } from "./stdio-side.js";

export { leaveTerminalAlone } from "./standard.js";
export { StdioSide } from "./stdio-side.js";

class Forwarder implements Front {
  close = (): void => {};
  site: { readonly busy: number } | undefined;
  /** Connections whose second half is being dialled. */
  private dialling = 0;
  private readonly pumps = new Set<Pump>();

  constructor(private readonly hub: Hub) {
    tuneProcess();
  }

  get sockets(): number {
    let count = this.dialling + (this.site?.busy ?? 0);
    for (const pump of this.pumps) if (pump.busy) count++;
    return count;
  }

  /** Carries a TCP client to the QUIC peer `target`, or else resets it. */
  async toPeer(socket: TcpSocket, target: HostAndPort, options: Reach): Promise<void> {
    let joined = false;
    this.dialling++;
    try {
      await reach(this.hub, target, options, (channel) => {
        joined = true;
        this.join(socket, new QuicSide(channel));
      });
    } catch (error) {
      this.hub.log.warn("cannot connect", { cause: messageOf(error) });
    }
    this.dialling--;
    if (!joined) reset(socket);
  }

  /** Dials the TCP service `target`, and only then accepts. */
  async toService(
    target: HostAndPort,
    accept: () => FarSide | undefined,
    refuse: Call["refuse"],
  ): Promise<void> {
    this.dialling++;
    try {
      const addresses = await resolve(target);
      const socket = await dialTcp(addresses);
      if (typeof socket === "number") throw systemError(-socket, "connect");
      const far = accept();
      if (far) this.join(socket, far);
      else reset(socket);
    } catch (error) {
      const details = { service: formatAddress(target), cause: messageOf(error) };
      this.hub.log.warn("cannot reach the TCP service", details);
      refuse(codeOf(error) !== "ECONNREFUSED");
    }
    this.dialling--;
  }

  private join(socket: TcpSocket, far: FarSide): void {
    const pump: Pump = new Pump(socket, far, { onFinished: () => this.pumps.delete(pump) });
    this.pumps.add(pump);
    pump.start();
  }
}

function reset(socket: TcpSocket): void {
  socket.close(errno.ECONNRESET, true, () => {});
}

/** Returns what stops it. */
function takeTcp(hub: Hub, address: Address, onConnection: (fd: number) => void): () => void {
  const onError = (error: number): void =>
    hub.log.warn("clients are kept waiting", { cause: systemError(-error, "accept").message });
  try {
    return listenTcp(address, { onConnection, onError });
  } catch (error) {
    throw new UserError(`cannot listen on TCP ${formatAddress(address)}: ${printable(messageOf(error))}`);
  }
}

/** Takes TCP connections on `where`, and carries each to the QUIC peer `target`. */
export async function forwardToQuic(
  hub: Hub,
  where: HostAndPort,
  target: HostAndPort,
  options: Reach,
): Promise<Front> {
  const forwarder = new Forwarder(hub);
  const [address] = await resolve(where);
  forwarder.close = takeTcp(hub, address, (fd) => {
    const port = Math.max(native.tcpPeerPort(fd), 0);
    void forwarder.toPeer(new TcpSocket(fd, () => native.localClose(fd)), target, { ...options, port });
  });
  hub.log.info("forwarding", { tcp: formatAddress(where), quic: formatAddress(target) });
  return forwarder;
}

/** Whether dialling `target` would reach a TCP port of ours at `address`. */
function leadsTo(target: HostAndPort, address: Address): boolean {
  const isLocal = /^(localhost$|127\.|::1$)/.test(target.host);
  const wildcard = address.host === "::" || address.host === "0.0.0.0";
  return target.port === address.port && (target.host === address.host || (wildcard && isLocal));
}

/** Serves the HTTP/1.1 service `target` as HTTP/3 and HTTPS. Returns what stops that. */
function serveHttp(
  Site: typeof HttpSite,
  hub: Hub,
  forwarder: Forwarder,
  address: Address,
  target: HostAndPort,
  tunnels: Listening | undefined,
): () => void {
  if (leadsTo(target, address)) {
    throw new UserError(
      `--http3 takes TCP port ${address.port} for HTTPS, so the service cannot be there too. Give it another port or address`,
    );
  }
  const site = new Site(
    hub,
    { address },
    address.port,
    ({ accept, refuse }) => void forwarder.toService(target, accept, refuse),
    target.port,
  );
  const toSite = (fd: number): void => site.takeTcp(fd);
  const stopTcp = takeTcp(hub, address, (fd) => (tunnels ? tunnels.takeTunnel(fd, toSite) : toSite(fd)));
  forwarder.site = site;
  return () => {
    stopTcp();
    site.close();
  };
}

export interface FromQuicOptions {
  readonly alpn: string | undefined;
  readonly http3: boolean;
  readonly alsoTunnel: boolean;
  readonly tunnelPort: number | undefined;
}

/** Takes QUIC peers on `where`, and accepts each once the TCP service `target` has. */
export async function forwardFromQuic(
  hub: Hub,
  where: HostAndPort,
  target: HostAndPort,
  { alpn, http3, alsoTunnel, tunnelPort = where.port }: FromQuicOptions,
): Promise<Front> {
  const forwarder = new Forwarder(hub);
  const onIncoming = (incoming: Incoming): void => {
    const accept = (): FarSide | undefined => {
      const channel = incoming.accept();
      return channel && new QuicSide(channel);
    };
    void forwarder.toService(target, accept, (overloaded) => incoming.refuse(overloaded));
  };
  const [address] = await resolve(where);
  if (alsoTunnel && leadsTo(target, { host: address.host, port: tunnelPort })) {
    throw new UserError(
      `--also-tunnel takes TCP port ${tunnelPort}, so the service cannot be there too. Name another port on both hosts with --tunnel-port`,
    );
  }
  // Loaded first, since the port must speak HTTP/3 from the moment that it is open.
  const web = http3 ? await import("../http/site.js") : undefined;
  const tunnel = alsoTunnel ? { port: tunnelPort, held: http3 && tunnelPort === where.port } : undefined;
  let listening: Listening;
  try {
    listening = hub.listen({ address, alpn, tunnel }, onIncoming);
  } catch (error) {
    throw new UserError(messageOf(error));
  }
  const stopHttp =
    web && serveHttp(web.Site, hub, forwarder, address, target, tunnel?.held ? listening : undefined);
  forwarder.close = () => {
    stopHttp?.();
    listening.close();
  };
  hub.log.info("forwarding", { quic: formatAddress(address), tcp: formatAddress(target) });
  return forwarder;
}

/** Joins standard input and output to `target`. Throws a UserError unless both directions were delivered whole. */
export function forwardStdio(hub: Hub, stdio: StdioSide, target: HostAndPort, options: Reach): Promise<void> {
  return new Promise((succeed, fail) => {
    const onFinished = (whole: boolean): void => {
      const cut = `the connection to ${printable(formatAddress(target))} was cut`;
      if (whole) succeed();
      else fail(new UserError(stdio.failure?.message ?? cut));
    };
    const join = (channel: Channel): void => new Pump(stdio, new QuicSide(channel), { onFinished }).start();
    reach(hub, target, options, join).then((failure) => {
      if (failure) fail(new UserError(`${failure.cause}; ${failure.mend}`));
    }, fail);
  });
}
