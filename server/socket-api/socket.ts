// One socket of protocol 261: fresh, listening or connected, and what each call does in that state.
import { type Address, isIPv6, isWildcard, sameAddress } from "../../src/core.js";
import { isServedAt, sourceFor } from "../../src/stack.js";
import { boundAddress } from "../local/dispatch.js";
import type { Keeper, Kept } from "../local/keeper.js";
import { writeEndpoint } from "../local/listener.js";
import { native } from "../local/native.js";
import { ENDPOINT_LENGTH, readEndpoint } from "../local/protocol.js";
import { INT, SOL_QUIC } from "./abi.js";
import { type Answer, type Call, CallType, IPPROTO_UDP, refuse, wouldBlock } from "./call.js";
import type { Context } from "./context.js";
import { Doorbell } from "./doorbell.js";
import { STRAY_BYTES } from "./failure.js";
import { type KeptListener, writeKept } from "./kept-listener.js";
import { Listener, type Service, type Services } from "./listener.js";
import { type Creator, copyOf, LocalPort } from "./local-port.js";
import { addon } from "./native.js";
import { getOption, type OptionSubject, setOption } from "./options.js";
import type { Preferences } from "./preferences.js";
import { Readiness } from "./readiness.js";
import { Session } from "./session.js";
import {
  checkPriority,
  checkSharing,
  isOfConnection,
  optionWords,
  SOCKET_OPTIONS,
  SOL_SOCKET,
  type SocketValues,
  socketOptionNamed,
} from "./socket-options.js";
import type { OwnHandshake } from "./tls.js";

const AF_INET = 2;
const AF_INET6 = 10;

const enum SocketOption {
  Error = 4,
  KeepAlive = 9,
  Linger = 13,
  ReusePort = 15,
  AcceptsConnections = 30,
}

/** In the `streamFlags` of a call that brings an address, and the `flags` of an answer that does. */
const enum AddressFlag {
  PlainIPv4 = 1,
  /** The hook understands that a migration may need no new UDP socket. */
  MayReuse = 2,
}

const enum Shutdown {
  Read,
  Write,
  Both,
}

/** The sockets of one server. */
export interface Registry {
  readonly context: Context;
  readonly services: Services;
  readonly sockets: ReadonlyMap<number, QuicSocket>;
  readonly keeper: Pick<Keeper, "keep" | "forget"> | undefined;
  add(socket: QuicSocket): void;
  remove(socket: QuicSocket): void;
}

export interface Caller {
  readonly uid: number;
  readonly pid: number;
  /** The program's descriptor, lent for the call. */
  readonly descriptor: number;
  /** Takes over the other descriptor that came with the call. */
  takePassed(): number | undefined;
}

export class QuicSocket implements OptionSubject {
  readonly doorbell: Doorbell;
  session: Session | undefined;
  listener: Listener | undefined;
  /** What an accepted socket keeps of its listener. */
  service: Service | undefined;
  handshake: OwnHandshake | undefined;
  /** Counts the changes that a held-up call may be waiting for. Never zero. */
  epoch = 1;
  readonly waiters = new Set<() => void>();
  readonly port: LocalPort;
  readonly readiness: Readiness = new Readiness(this);
  isShutDown = false;
  isReleased = false;
  private current: { readonly call: Call; readonly caller: Caller } | undefined;
  /** A migration has been made with no new UDP socket. */
  private hasMoved = false;
  /** The options of the UDP socket that an accepted socket shares. */
  private inherited: SocketValues | undefined;
  private kept: Kept | undefined;
  private listeningPid = 0;

  constructor(
    private readonly registry: Registry,
    creator: Creator,
    private readonly wildcard: string,
    readonly preferences: Preferences,
    kept?: { readonly fd: number; readonly id: number },
  ) {
    this.port = new LocalPort(registry.context, creator);
    const handler = {
      onClosed: () => this.release(),
      onStrayBytes: () => this.session?.cut(STRAY_BYTES),
      onNudge: () => this.readiness.onNudge(),
    };
    this.doorbell = new Doorbell(handler, kept);
    registry.add(this);
  }

  get context(): Context {
    return this.registry.context;
  }

  call(call: Call, caller: Caller): Answer {
    this.readiness.beforeCall(call.type);
    this.current = { call, caller };
    try {
      return this.perform(call, caller);
    } finally {
      this.current = undefined;
      this.session?.account();
      if (call.type === CallType.Set || call.type === CallType.Listen || call.type === CallType.Shutdown)
        this.tellKeeper();
      this.readiness.afterCall(call.type, caller.descriptor);
    }
  }

  changed(): void {
    if (!this.isReleased && !this.current) this.readiness.showSoon();
    if (!this.isShutDown || (this.session && this.session.phase !== "closed")) return;
    this.port.release();
    if (this.isReleased) this.registry.remove(this);
  }

  unblocked(): void {
    this.epoch = (this.epoch % 0x7fffffff) + 1;
    for (const wake of this.waiters) wake();
    this.changed();
  }

  /** The address that the program named may be followed by the one that its routes choose for it. */
  migrate(session: Session, endpoints: Uint8Array): void {
    const address = endpointIn(endpoints);
    const { call, caller } = this.current ?? refuse("EINVAL");
    const { route, connection } = session;
    const changesFamily = isIPv6(address) !== isIPv6(route.local);
    if (sameAddress(address, route.local) || (changesFamily && session.wasEstablished)) refuse("EINVAL");
    const chosen =
      endpoints.length > ENDPOINT_LENGTH ? endpointIn(endpoints.subarray(ENDPOINT_LENGTH)) : address;
    const host = isWildcard(chosen.host) ? undefined : chosen.host;
    if (changesFamily && !host) refuse("EINVAL");
    const udp = caller.takePassed();
    if (udp === undefined) {
      const mayReuse = call.streamFlags & AddressFlag.MayReuse && session.isServer && connection && host;
      this.hasMoved = Boolean(mayReuse && isServedAt(connection, address));
      if (this.hasMoved) session.migrate(address, host);
    } else if (session.isServer) {
      session.migrate(udp, host);
    } else {
      try {
        session.migrate(copyOf(udp), host);
      } catch (error) {
        native.localClose(udp);
        throw error;
      }
      this.port.replace(udp);
    }
    if (udp !== undefined || this.hasMoved) this.noteForm(call);
  }

  /** Listens where a listener of an earlier server did. */
  restore({ address, backlog, pid }: KeptListener): void {
    const { socketValues, v6Only } = this.preferences;
    const family = isIPv6({ host: this.wildcard, port: 0 }) ? AF_INET6 : AF_INET;
    const udp = addon.udpWithOptions(family, endpointOut(address), optionWords(socketValues, true));
    if (udp >= 0) {
      this.port.udp = udp;
      this.port.bindOwn();
    } else {
      this.port.share(address, v6Only, this.otherPorts);
    }
    this.listen(backlog, v6Only, pid);
    this.tellKeeper();
  }

  /** The program has closed its last descriptor, or the server is ending. */
  release(): void {
    if (this.isReleased) return;
    this.isReleased = true;
    if (this.kept) this.registry.keeper?.forget(this.kept);
    this.readiness.close();
    if (this.preferences.aborts) this.session?.abort();
    this.shutDown();
    this.unblocked();
  }

  private perform(call: Call, caller: Caller): Answer {
    const { session } = this;
    switch (call.type) {
      case CallType.Send:
        return session ? session.send(call) : refuse("EPIPE");
      case CallType.Receive:
        return session ? session.receive(call) : refuse("ENOTCONN");
      case CallType.Borrow:
        return this.lend(call);
      case CallType.Bind:
        return this.bind(call);
      case CallType.Connect:
        return this.connect(call);
      case CallType.Listen:
        return this.listen(call.argument, call.flags !== 0, caller.pid);
      case CallType.Accept:
        return this.accept();
      case CallType.Shutdown:
        return this.shutdown(call.argument);
      case CallType.Name:
        return this.named(call.argument ? (session?.route.remote ?? refuse("ENOTCONN")) : this.localAddress);
      case CallType.Get:
        if (call.flags === SOL_QUIC)
          return { payload: getOption(this, call.argument, call.payload, call.room) };
        return { payload: INT.write({ value: this.socketOption(call.argument) }).subarray(0, call.room) };
      case CallType.Set:
        this.hasMoved = false;
        if (call.flags === SOL_QUIC) setOption(this, call.argument, call.payload);
        else this.setSocketOption(call, caller);
        return { result: Number(this.hasMoved) };
      case CallType.Queued:
        if (this.listener) refuse("EINVAL");
        return { result: (call.argument ? session?.inbox.bytes : session?.streams.unacknowledged) ?? 0 };
      case CallType.Lane:
        return this.readiness.lendLane();
      case CallType.Nudge:
      case CallType.RingAfresh:
        return {};
      default:
        return refuse("EOPNOTSUPP");
    }
  }

  private get isFresh(): boolean {
    return !this.session && !this.listener && !this.isShutDown;
  }

  private get localAddress(): Address {
    return this.session?.route.local ?? this.port.bound ?? { host: this.wildcard, port: 0 };
  }

  private socketOption(name: SocketOption): number {
    if (name === SocketOption.Error) return this.session?.takeError() ?? 0;
    return Number(
      name === SocketOption.ReusePort ? this.preferences.reusesPort : this.listener !== undefined,
    );
  }

  private get otherPorts(): LocalPort[] {
    return Array.from(this.registry.sockets.values(), ({ port }) => port);
  }

  /** As the kernel module does, we give a plain IPv4 address where the program cannot be expecting a mapped one. */
  private named(address: Address): Answer {
    const isPlain = this.preferences.plainIPv4 || (this.session && isIPv6(this.session.firstRoute.remote));
    return { payload: endpointOut(address), flags: isPlain ? AddressFlag.PlainIPv4 : 0 };
  }

  private noteForm({ streamFlags }: Call): void {
    if (streamFlags & AddressFlag.PlainIPv4) this.preferences.plainIPv4 = true;
  }

  /** An option of another level comes with the UDP socket on which the program has just set it. */
  private setSocketOption({ flags: level, argument: number, payload }: Call, caller: Caller): void {
    const { preferences } = this;
    const int = (at: number): number =>
      payload.length < at + INT.size ? refuse("EINVAL") : INT.read(payload.subarray(at)).value;
    const own = level === SOL_SOCKET ? number : undefined;
    if (own === SocketOption.ReusePort) preferences.reusesPort = int(0) !== 0;
    else if (own === SocketOption.KeepAlive) preferences.keepsAlive = int(0) !== 0;
    else if (own === SocketOption.Linger) preferences.aborts = int(0) !== 0 && int(INT.size) === 0;
    else {
      const name = socketOptionNamed(level, number);
      const udp = caller.takePassed() ?? refuse("EINVAL");
      const value = native.localGetOption(udp, SOCKET_OPTIONS[name][0], SOCKET_OPTIONS[name][1]);
      native.localClose(udp);
      if (name === "SO_PRIORITY") checkPriority(value);
      const values = { ...preferences.socketValues, [name]: value };
      if (this.inherited || this.port.isShared) checkSharing(values, this.inherited);
      // A datagram can be sent by one device, but those of all devices would still arrive.
      if (name === "SO_BINDTOIFINDEX" && this.listener && this.port.isShared) refuse("EPERM");
      preferences.socketValues = values;
    }
    this.session?.configure();
  }

  /** The options come along, for a UDP socket that the hook makes. A CallType.Set names the option to be set. */
  private lend({ argument: purpose, flags: level, subject: number }: Call): Answer {
    if (purpose === CallType.Bind && (!this.isFresh || this.port.bound)) refuse("EINVAL");
    if (purpose === CallType.Connect && !this.isFresh) refuse(this.session ? "EISCONN" : "EINVAL");
    const isWithheld =
      purpose === CallType.Set && number !== 0 && isOfConnection(socketOptionNamed(level, number));
    return {
      flags: 1,
      lent: isWithheld ? undefined : this.port.udp,
      payload: new Uint8Array(optionWords(this.preferences.socketValues).buffer),
    };
  }

  private bind(call: Call): Answer {
    if (!this.isFresh || this.port.bound) refuse("EINVAL");
    const { socketValues, v6Only } = this.preferences;
    const isTaken = call.argument !== 0;
    if (isTaken) checkSharing(socketValues);
    if (isTaken) this.port.share(endpointIn(call.payload), v6Only, this.otherPorts);
    else this.port.bindOwn();
    this.noteForm(call);
    return {};
  }

  private connect(call: Call): Answer {
    const { port, preferences } = this;
    const local = endpointIn(call.payload);
    const remote = endpointIn(call.payload.subarray(ENDPOINT_LENGTH));
    if (!this.isFresh) refuse("EINVAL");
    const bound = port.bound ?? boundAddress(port.udp ?? refuse("EINVAL"), [IPPROTO_UDP]);
    const route = {
      local: { host: isWildcard(bound.host) ? local.host : bound.host, port: bound.port },
      remote,
    };
    if (isIPv6(route.local) !== isIPv6(remote) || remote.port === 0 || bound.port === 0) refuse("EINVAL");
    this.noteForm(call);
    this.session = new Session(this.context, false, route, preferences, this);
    this.session.serverName = Buffer.from(call.payload.subarray(2 * ENDPOINT_LENGTH)).toString() || undefined;
    this.session.asClient({
      dial: (first, options) => port.dial(first, preferences.v6Only, options),
      localAddressFor(preferred) {
        try {
          return bound.host === "::" ? { host: sourceFor(preferred), port: bound.port } : undefined;
        } catch {
          return undefined;
        }
      },
    });
    return {};
  }

  private listen(backlog: number, v6Only: boolean, pid: number): Answer {
    const { context, preferences, port } = this;
    if (this.session || this.isShutDown || !port.bound) refuse("EINVAL");
    if (backlog === 0) {
      this.stopListening();
      return {};
    }
    if (!this.listener) {
      if (v6Only) preferences.socketValues = { ...preferences.socketValues, IPV6_V6ONLY: 1 };
      this.checkDevice(v6Only);
      const request = port.request(v6Only, pid);
      this.listener = new Listener(context, this.registry.services, request, preferences, () =>
        this.changed(),
      );
      this.listeningPid = pid;
    }
    this.listener.backlog = backlog;
    return {};
  }

  /** A shared port hears on the devices of whoever bound it first, so a listener that names one must agree. */
  private checkDevice(v6Only: boolean): void {
    const deviceOf = ({ preferences }: QuicSocket): number => preferences.socketValues.SO_BINDTOIFINDEX ?? 0;
    const { localAddress, port } = this;
    if (deviceOf(this) === 0 || !(port.isShared || port.portAt(localAddress, v6Only))) return;
    const binders = [...this.registry.sockets.values()].filter(
      (other) => !other.port.isShared && other.port.bound && sameAddress(other.port.bound, localAddress),
    );
    if (binders.length === 0 || binders.some((other) => deviceOf(other) !== deviceOf(this)))
      refuse("EADDRINUSE");
  }

  private accept(): Answer {
    const listener = this.listener ?? refuse("EINVAL");
    const session = listener.next ?? wouldBlock(true);
    const accepted = new QuicSocket(this.registry, this.port.creator, this.wildcard, this.preferences.copy());
    listener.dequeue(session);
    accepted.session = session;
    accepted.service = listener.service;
    accepted.inherited = this.preferences.socketValues;
    session.preferences = accepted.preferences;
    session.watcher = accepted;
    session.configure();
    accepted.changed();
    return { ...accepted.named(session.route.remote), given: accepted.doorbell.programEnd };
  }

  private tellKeeper(): void {
    const { listener, doorbell, wildcard, kept, listeningPid: pid } = this;
    const { bound: address, creator } = this.port;
    if (!listener && !kept) return;
    const { choices } = this.preferences;
    const setup = writeKept(
      listener &&
        address && { id: doorbell.id, creator, pid, wildcard, address, backlog: listener.backlog, choices },
    );
    if (kept && Buffer.compare(kept.setup, setup) === 0) return;
    if (kept) this.registry.keeper?.forget(kept);
    this.kept = { fd: doorbell.fd, setup };
    this.registry.keeper?.keep(this.kept);
  }

  private shutdown(how: Shutdown): Answer {
    if (how < Shutdown.Read || how > Shutdown.Both) refuse("EINVAL");
    if (this.isFresh) refuse("ENOTCONN");
    if (how === Shutdown.Read && this.session) this.session.stopReading();
    else this.shutDown();
    return {};
  }

  private shutDown(): void {
    this.isShutDown = true;
    this.stopListening();
    this.port.closeSockets();
    this.session?.finish();
    this.changed();
  }

  private stopListening(): void {
    const { listener } = this;
    this.listener = undefined;
    listener?.close();
  }
}

function endpointIn(bytes: Uint8Array): Address {
  return bytes.length < ENDPOINT_LENGTH ? refuse("EINVAL") : readEndpoint(Buffer.from(bytes), 0);
}

function endpointOut(address: Address): Uint8Array {
  const bytes = Buffer.alloc(ENDPOINT_LENGTH);
  writeEndpoint(bytes, 0, address, address.port);
  return bytes;
}
