// One socket of protocol 261: fresh, listening or connected, and what each call does in that state.
import { closeSync } from "node:fs";
import { type Address, isIPv6, sameAddress } from "../../src/core.js";
import { covers } from "../hosts.js";
import { boundAddress } from "../local/dispatch.js";
import { writeEndpoint } from "../local/listener.js";
import { ENDPOINT_LENGTH, readEndpoint } from "../local/protocol.js";
import { INT, SOL_QUIC } from "./abi.js";
import { type Answer, type Call, CallType, IPPROTO_UDP, refuse, wouldBlock } from "./call.js";
import type { Context } from "./context.js";
import { Doorbell } from "./doorbell.js";
import { STRAY_BYTES } from "./failure.js";
import { Listener, type Service, type Services } from "./listener.js";
import { getOption, type OptionSubject, setOption } from "./options.js";
import type { Preferences } from "./preferences.js";
import { Session } from "./session.js";
import type { OwnHandshake } from "./tls.js";

const enum SocketOption {
  Error = 4,
  ReusePort = 15,
  AcceptsConnections = 30,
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
  add(socket: QuicSocket): void;
  remove(socket: QuicSocket): void;
}

/** Who made a socket: `uid` by the kernel's word, and `user` and `guest` as the control socket knows it. */
export interface Creator {
  readonly uid: number;
  readonly user: number;
  readonly guest: number | undefined;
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
  /** Holds the options of other levels, and the port once bound. The connection or the port has a duplicate. */
  udp: number | undefined;
  private bound: Address | undefined;
  /** The port was taken at `bind`, by another socket of this user or by a listener of the server's. */
  private sharesPort = false;
  private lentSibling = false;
  private caller: Caller | undefined;
  private isShutDown = false;
  private isReleased = false;

  constructor(
    private readonly registry: Registry,
    private readonly creator: Creator,
    private readonly wildcard: string,
    readonly preferences: Preferences,
  ) {
    this.doorbell = new Doorbell({
      onClosed: () => this.release(),
      onStrayBytes: () => this.session?.cut(STRAY_BYTES),
    });
    registry.add(this);
  }

  get context(): Context {
    return this.registry.context;
  }

  call(call: Call, caller: Caller): Answer {
    this.caller = caller;
    try {
      return this.perform(call, caller);
    } finally {
      this.caller = undefined;
      const consumes = call.type === CallType.Receive || call.type === CallType.Accept;
      this.showReadiness(caller.descriptor, consumes);
    }
  }

  changed(): void {
    if (!this.isReleased) this.showReadiness();
    else if (!this.session || this.session.phase === "closed") this.registry.remove(this);
  }

  unblocked(): void {
    this.epoch = (this.epoch % 0x7fffffff) + 1;
    for (const wake of this.waiters) wake();
    this.changed();
  }

  migrate(session: Session, endpoint: Uint8Array): void {
    const address = endpointIn(endpoint);
    const { local } = session.route;
    if (sameAddress(address, local) || isIPv6(address) !== isIPv6(local)) refuse("EINVAL");
    const udp = this.caller?.takePassed();
    if (udp === undefined) return;
    session.migrate(udp);
    this.closeUdp();
  }

  /** The program has closed its last descriptor, or the server is ending. */
  release(): void {
    if (this.isReleased) return;
    this.isReleased = true;
    this.doorbell.close();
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
        return { lent: this.lend(call.argument) };
      case CallType.Bind:
        return this.bind(endpointIn(call.payload), call.argument !== 0);
      case CallType.Connect:
        return this.connect(
          endpointIn(call.payload),
          endpointIn(call.payload.subarray(ENDPOINT_LENGTH)),
          caller,
        );
      case CallType.Listen:
        return this.listen(call.argument, call.flags !== 0, caller);
      case CallType.Accept:
        return this.accept();
      case CallType.Shutdown:
        return this.shutdown(call.argument);
      case CallType.Name:
        return {
          payload: endpointOut(
            call.argument ? (session?.route.remote ?? refuse("ENOTCONN")) : this.localAddress,
          ),
        };
      case CallType.Get:
        if (call.flags === SOL_QUIC)
          return { payload: getOption(this, call.argument, call.payload, call.room) };
        return { payload: INT.write({ value: this.socketOption(call.argument) }).subarray(0, call.room) };
      case CallType.Set:
        if (call.flags === SOL_QUIC) setOption(this, call.argument, call.payload);
        else if (call.argument !== SocketOption.ReusePort) refuse("ENOPROTOOPT");
        else
          this.preferences.reusesPort =
            call.payload.length < INT.size ? refuse("EINVAL") : INT.read(call.payload).value !== 0;
        return {};
      case CallType.Queued:
        if (this.listener) refuse("EINVAL");
        return { result: (call.argument ? session?.inbox.bytes : session?.streams.unacknowledged) ?? 0 };
      default:
        return refuse("EOPNOTSUPP");
    }
  }

  private get isFresh(): boolean {
    return !this.session && !this.listener && !this.isShutDown;
  }

  private get localAddress(): Address {
    return this.session?.route.local ?? this.bound ?? { host: this.wildcard, port: 0 };
  }

  private socketOption(name: SocketOption): number {
    if (name === SocketOption.Error) return this.session?.takeError() ?? 0;
    return Number(
      name === SocketOption.ReusePort ? this.preferences.reusesPort : this.listener !== undefined,
    );
  }

  private lend(purpose: CallType): number | undefined {
    if (purpose === CallType.Bind && (!this.isFresh || this.bound)) refuse("EINVAL");
    if (purpose === CallType.Connect && !this.isFresh) refuse(this.session ? "EISCONN" : "EINVAL");
    if (purpose === CallType.Connect && this.sharesPort) refuse("EADDRINUSE");
    if (purpose !== CallType.Listen || !this.sharesPort) return this.udp;
    const lent = this.siblingAt(this.localAddress)?.udp;
    this.lentSibling = lent !== undefined;
    return lent ?? this.udp;
  }

  /** Another socket of this user that has bound the address, and may not have begun to listen yet. */
  private siblingAt(address: Address): QuicSocket | undefined {
    for (const other of this.registry.sockets.values()) {
      const holds = other.udp !== undefined && !other.sharesPort && !other.session;
      if (holds && other.creator.uid === this.creator.uid && other.bound && sameAddress(other.bound, address))
        return other;
    }
    return undefined;
  }

  private serverHolds({ host, port }: Address, v6Only: boolean): boolean {
    return [...this.context.ports.all].some(
      (held) => held.address.port === port && covers(held, { host, v6Only }),
    );
  }

  private bind(address: Address, taken: boolean): Answer {
    if (!this.isFresh || this.bound) refuse("EINVAL");
    if (taken && !this.serverHolds(address, true) && !this.siblingAt(address)) refuse("EADDRINUSE");
    this.bound = taken ? address : boundAddress(this.udp ?? refuse("EINVAL"), [IPPROTO_UDP]);
    this.sharesPort = taken;
    return {};
  }

  private connect(local: Address, remote: Address, caller: Caller): Answer {
    if (!this.isFresh || isIPv6(local) !== isIPv6(remote) || remote.port === 0) refuse("EINVAL");
    const udp = caller.takePassed() ?? refuse("EINVAL");
    this.session = new Session(this.context, false, { local, remote }, this.preferences, this);
    this.session.asClient(udp);
    return {};
  }

  private listen(backlog: number, v6Only: boolean, caller: Caller): Answer {
    if (this.session || this.isShutDown || !this.bound) refuse("EINVAL");
    if (backlog === 0) {
      this.stopListening();
      return {};
    }
    if (!this.listener) {
      const fd = this.sharesPort && !this.lentSibling ? undefined : (caller.takePassed() ?? refuse("EINVAL"));
      // Without a socket the server would bind one, with rights that the program may lack.
      if (fd === undefined && !this.serverHolds(this.bound, v6Only)) refuse("EADDRINUSE");
      const { user, guest } = this.creator;
      const request = { address: this.bound, v6Only, fd, uid: user, guest, owner: { pid: caller.pid } };
      this.listener = new Listener(this.context, this.registry.services, request, this.preferences, () =>
        this.changed(),
      );
    }
    this.listener.backlog = backlog;
    return {};
  }

  private accept(): Answer {
    const listener = this.listener ?? refuse("EINVAL");
    const session = listener.next ?? wouldBlock(true);
    const accepted = new QuicSocket(this.registry, this.creator, this.wildcard, this.preferences.copy());
    listener.dequeue(session);
    accepted.session = session;
    accepted.service = listener.service;
    session.preferences = accepted.preferences;
    session.watcher = accepted;
    session.configure();
    accepted.changed();
    return { payload: endpointOut(session.route.remote), given: accepted.doorbell.programEnd };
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
    this.closeUdp();
    this.session?.finish();
  }

  private stopListening(): void {
    const { listener } = this;
    this.listener = undefined;
    listener?.close();
  }

  private closeUdp(): void {
    if (this.udp !== undefined) closeSync(this.udp);
    this.udp = undefined;
  }

  private showReadiness(descriptor?: number, renew = false): void {
    const { session, listener } = this;
    if (this.isReleased) return;
    if (this.isShutDown || session?.isReadingOver) this.doorbell.hangUp();
    const readable = listener ? listener.next !== undefined : session?.inbox.isEmpty === false;
    this.doorbell.show(readable, session ? session.isWritable : !listener, descriptor, renew);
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
