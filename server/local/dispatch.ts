// Serves the hook's requests: it makes sockets and listeners, and answers questions about them.
import { fstatSync } from "node:fs";
import { type Address, formatAddress, messageOf } from "../../src/core.js";
import { codeOf } from "../errors.js";
import type { Log } from "../log.js";
import type { Incoming, Listening, ListenRequest, Peers, RouteRequest } from "../peers/api.js";
import { DoorError } from "../peers/tunnel-doors.js";
import type { Call } from "./far-side.js";
import type { Keeper } from "./keeper.js";
import { Listener, type Web } from "./listener.js";
import { closeAll, errno, native } from "./native.js";
import {
  ENDPOINT_LENGTH,
  isConnect,
  keptKey,
  MAX_BALLAST,
  malformed,
  Refusal,
  RequestType,
  Role,
  readEndpoint,
  readQuery,
  readSetup,
  type Setup,
  SetupFlag,
  writePathInfo,
} from "./protocol.js";
import { Registry } from "./registry.js";
import { reply } from "./reply.js";
import type { Request } from "./requests.js";
import { BridgedSocket, ClientSocket, type Fallback } from "./socket.js";
import { keepAliveFrom } from "./tuning.js";
import { tunnelToOffer, tunnelToUse } from "./tunnel.js";

const TCP_PROTOCOLS = [6, 262];
const UDP_PROTOCOLS = [17];
const SOL_SOCKET = 1;
const SO_DOMAIN = 39;
const AF_UNIX = 1;

export interface Caller {
  /** The user as whom the request counts. */
  readonly user: number;
  /** It has the rights of the server's own user. */
  readonly trusted: boolean;
  /** Its own user, unless that is the server's or root. The pass lends our identity, and none of our ports. */
  readonly guest: number | undefined;
}

/** Serves the program on the TCP port `port` to browsers. Throws if it cannot. */
export type OpenWeb = (where: RouteRequest, port: number, call: (call: Call) => void) => Web;

export interface DispatcherOptions {
  readonly openWeb?: OpenWeb | undefined;
  readonly peers: Peers;
  readonly log: Log;
  readonly keeper: Keeper;
  allows(user: number): boolean;
  /** Serves the requests that came before this one. */
  catchUp(): void;
}

const examined = Buffer.alloc(ENDPOINT_LENGTH);

/** Where a socket is bound, by the kernel's word. That it is bound there proves the program's right to it. */
export function boundAddress(fd: number, protocols: readonly number[]): Address {
  const protocol = native.localExamine(fd, examined);
  if (protocol === -errno.EXDEV) {
    throw new Refusal(
      errno.ENETDOWN,
      "the server is in another network namespace. Start one in the program's.",
    );
  }
  if (!protocols.includes(protocol)) throw malformed("a descriptor is of the wrong kind");
  return readEndpoint(examined, 0);
}

/** The kernel has ruled on sharing the TCP port, and `checkUdpPort` on the rest. */
function portOf(setup: Setup, address: Address, { user, guest }: Caller, pid: number): ListenRequest {
  return {
    address,
    v6Only: (setup.flags & SetupFlag.V6Only) !== 0,
    alpn: setup.alpn,
    reusePort: true,
    programPort: setup.local.port,
    uid: user,
    guest,
    proven: address.port === setup.local.port,
    owner: { pid },
    tunnel: tunnelToOffer(setup, guest),
  };
}

/** Each method that takes a request either throws a Refusal, or takes over the connection and empties `fds`. */
export class Dispatcher {
  private readonly registry = new Registry();
  private readonly listeners = new Set<Listener>();
  private webs: Web[] = [];

  constructor(private readonly options: DispatcherOptions) {}

  get listenerCount(): number {
    return this.listeners.size;
  }

  get busyConnections(): number {
    let count = this.webs.reduce((sum, web) => sum + web.busy, 0);
    for (const entry of this.registry.entries.values()) if (entry.busy) count++;
    return count;
  }

  fallbacks(): Fallback[] {
    return [...this.registry.entries.values()].flatMap(
      (entry) => (entry instanceof ClientSocket && entry.fallback) || [],
    );
  }

  closeListeners(): void {
    for (const listener of this.listeners) listener.close();
  }

  serve(request: Request, caller: Caller): void {
    if (isConnect(request.type)) this.connect(request, caller);
    else if (request.type === RequestType.Listen) this.listen(request, caller);
    else this.answer(request, caller);
  }

  private checkSetup(request: Request, setup: Setup, mostFds: number, mayBeUnbound = false): Address {
    if (request.fds.length < 2 || request.fds.length > mostFds)
      throw malformed("it has the wrong number of descriptors");
    if (native.localGetOption(request.fds[0], SOL_SOCKET, SO_DOMAIN) !== AF_UNIX)
      throw malformed("it has no pair");
    if (this.registry.entries.has(setup.id)) throw malformed("its id is taken");
    const bound = boundAddress(request.fds[1], TCP_PROTOCOLS);
    if (bound.port === 0 && mayBeUnbound) return setup.local;
    if (bound.port === 0 || bound.port !== setup.local.port)
      throw malformed("its socket is bound to another port");
    return bound;
  }

  private connect(request: Request, { user }: Caller): void {
    const setup = readSetup(request.body, Role.Client);
    this.checkSetup(request, setup, 2);
    if (request.type === RequestType.ConnectPromptly && setup.flags & SetupFlag.Fallback)
      throw malformed("a prompt connect cannot fall back");
    const tunnel = tunnelToUse(setup);
    const socket = new ClientSocket(this.registry, request.fds.splice(0), setup, user, request.pid);
    if (request.type === RequestType.ConnectPromptly) socket.awaitPromptly(request.fd);
    else if (setup.flags & SetupFlag.Await) socket.await(request.fd);
    else native.localClose(request.fd);
    socket.dial(this.options.peers, setup, tunnel);
  }

  private listen(request: Request, caller: Caller): void {
    const setup = readSetup(request.body, Role.Listener);
    // Only the keeper, which runs as we do, may speak for a listener whose TCP socket it does not have.
    const restored = (setup.flags & SetupFlag.Restored) !== 0 && request.uid === process.geteuid?.();
    const address = { host: this.checkSetup(request, setup, 3, restored).host, port: setup.quicPort };
    const user = restored ? setup.owner : caller.user;
    if (!this.options.allows(user))
      throw new Refusal(errno.EACCES, `user ${user} may no longer use this server`);
    this.release(setup.local.port);

    const key = (restored && keptKey(setup)) || fstatSync(request.fds[1]).ino;
    let listener = [...this.listeners].find((other) => other.key === key && other.port === setup.local.port);
    if (listener && listener.user !== user) throw this.portTaken(setup, address);
    if (!listener) {
      this.checkUdpPort(request, setup, address, user);
      const { log, keeper } = this.options;
      const context = {
        registry: this.registry,
        log,
        keeper,
        onClose: (closed: Listener) => this.listeners.delete(closed),
      };
      const port = portOf(setup, address, { ...caller, user }, request.pid);
      const listening = this.takePort(request, setup, port, (incoming) => listener?.onIncoming(incoming));
      const web = this.openWeb(port, setup, listening, (call) => listener?.onCall(call));
      listener = new Listener(context, key, setup, user, request.fds[1], listening, web);
      this.listeners.add(listener);
    }
    listener.join(request.fds.splice(0, 2), setup, request.pid);
    closeAll(request.fds.splice(0));
    reply(request.fd, 0, `${listener.web ? "h3" : ""}${listener.takesTunnels ? " tunnel" : ""}`);
  }

  /** If it throws, `listening` is closed. */
  private openWeb(
    port: RouteRequest,
    setup: Setup,
    listening: Listening,
    call: (call: Call) => void,
  ): Web | undefined {
    if (!(setup.flags & SetupFlag.Http3)) return undefined;
    try {
      const web = this.options.openWeb?.(port, setup.local.port, call);
      if (web) this.webs = [...this.webs.filter(({ isOver }) => !isOver), web];
      return web;
    } catch (error) {
      listening.close();
      throw new Refusal(
        errno[codeOf(error) as keyof typeof errno] ?? errno.EPROTONOSUPPORT,
        messageOf(error),
      );
    }
  }

  private takePort(
    request: Request,
    setup: Setup,
    port: ListenRequest,
    onIncoming: (incoming: Incoming) => void,
  ): Listening {
    try {
      return this.options.peers.listen({ ...port, fd: request.fds.splice(2).at(0) }, onIncoming);
    } catch (error) {
      const code = errno[codeOf(error) as keyof typeof errno] ?? errno.EIO;
      throw code === errno.EADDRINUSE && !(error instanceof DoorError)
        ? this.portTaken(setup, port.address)
        : new Refusal(code, messageOf(error));
    }
  }

  private checkUdpPort(request: Request, setup: Setup, address: Address, user: number): void {
    if (request.fds.length === 3) {
      const bound = boundAddress(request.fds[2], UDP_PROTOCOLS);
      if (bound.host !== address.host || bound.port !== address.port)
        throw malformed("its UDP socket is bound elsewhere");
      return;
    }
    // Without a UDP socket the request joins a port that we hold, if the caller has a right to it.
    const isStranger = (other: Listener): boolean =>
      other.quicPort === address.port && (other.user !== user || other.port !== setup.local.port);
    if ([...this.listeners].some(isStranger)) throw this.portTaken(setup, address);
  }

  private portTaken({ local }: Setup, address: Address): Refusal {
    const mend = `Free it, or move QUIC to another port on both hosts with --quic-port ${local.port}=PORT.`;
    return new Refusal(errno.EADDRINUSE, `UDP port ${formatAddress(address)} is in use. ${mend}`);
  }

  private release(port: number): void {
    for (const listener of this.listeners) if (listener.port === port) listener.closeIfUnheld();
    this.registry.clientsByPort.get(port)?.releasePort();
    this.options.peers.releaseTcp(port);
  }

  private answer(request: Request, caller: Caller): void {
    const { type, fd, fds } = request;
    const known = type >= RequestType.Await && type <= RequestType.Fetch;
    if (!known && type !== RequestType.Tune && type !== RequestType.Linger)
      throw malformed(`type ${type} is unknown`);
    const { id, value, extra } = readQuery(request.body);
    if (fds.length !== (type === RequestType.Options ? 1 : 0))
      throw malformed("it has the wrong number of descriptors");
    if (type === RequestType.Release) {
      this.release(value);
      reply(fd, 0);
      return;
    }

    const { entries, failures } = this.registry;
    if (!entries.has(id) && !failures.has(id)) this.options.catchUp();
    const theirs = <Thing extends { user: number }>(thing: Thing | undefined): Thing | undefined =>
      caller.trusted || thing?.user === caller.user ? thing : undefined;
    const entry = theirs(entries.get(id));
    if (!entry) {
      const failure = type === RequestType.Await ? theirs(failures.get(id)) : undefined;
      closeAll(fds.splice(0));
      reply(fd, failure?.errno ?? errno.ENOTCONN, failure?.cause);
    } else if (type === RequestType.Await && entry instanceof ClientSocket) {
      entry.await(fd, Math.min(value, MAX_BALLAST));
    } else if (type === RequestType.Options) {
      const answer = entry.options(fds[0]);
      reply(fd, 0, "", answer);
      if (answer[0] === fds[0]) fds.length = 0;
      closeAll(fds.splice(0));
    } else if (type === RequestType.Linger && entry instanceof BridgedSocket) {
      entry.linger(fd);
    } else if (type === RequestType.Fetch && entry instanceof Listener) {
      reply(fd, entry.fetch(id));
    } else if (type === RequestType.Info) {
      reply(fd, 0, writePathInfo(entry.info()));
    } else {
      if (type === RequestType.Tune) entry.tune(keepAliveFrom(value, extra));
      if (type === RequestType.Abortive) entry.abortive = value !== 0;
      if (type === RequestType.Shutdown && entry instanceof BridgedSocket) entry.noteShutdown();
      if (type === RequestType.Shutdown && entry instanceof Listener) entry.close(true);
      if (type === RequestType.Backlog && entry instanceof Listener) entry.setBacklog(value);
      reply(fd, 0);
    }
  }
}
