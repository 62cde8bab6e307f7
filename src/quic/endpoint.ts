// The engine: datagrams in, datagrams out, and the next deadline. It does no I/O and reads no clock.
// `now` is in milliseconds on any clock that never runs backwards.
import type { CryptoEngine } from "../crypto/engine.js";
import type { Address, Route } from "./address.js";
import type { Connection, ConnectionHandler, HandshakeFactory } from "./api.js";
import type { Origin } from "./connection/core.js";
import { LEAST_RESET } from "./connection/machine.js";
import type { Arrival } from "./connection/receive-packets.js";
import { Directory } from "./endpoint/directory.js";
import { type Admission, Gate } from "./endpoint/gate.js";
import { type ConnectionIdOptions, IdMaker } from "./endpoint/id-maker.js";
import { type Commons, Member } from "./endpoint/member.js";
import { Secrets } from "./endpoint/secrets.js";
import { TimerHeap } from "./endpoint/timer-heap.js";
import type { Report } from "./errors.js";
import { Qlog, type QlogSink } from "./qlog.js";
import { Random } from "./random.js";
import { checkSettings, type Settings, VERSION_1 } from "./settings.js";
import { Queue } from "./streams/queue.js";
import { type Ecn, MAX_SEGMENTS, type Transmit } from "./transmit.js";
import { hex } from "./wire/codec.js";
import { HeaderBit, ID_LENGTH, PacketType, parseLongHeader } from "./wire/header.js";
import { versionOfToken } from "./wire/kept-token.js";
import { versionOf } from "./wire/versions.js";

export { Ecn, Transmit } from "./transmit.js";

export type RetryPolicy = "auto" | "always" | "never";

export interface ServerOptions {
  readonly handshake: HandshakeFactory;
  /** Called at the client's first packet, before the handshake. Set the connection's handler here. */
  onConnection(connection: Connection): void;
  readonly settings?: Partial<Settings>;
  /** For tokens and stateless resets. Keep it across restarts; a random one is made otherwise. */
  readonly secret?: Uint8Array;
  /** When a client without a token must first prove its address. "auto" is under pressure. */
  readonly retry?: RetryPolicy;
  readonly preferredAddress?: Address;
  readonly maxHandshakes?: number;
  readonly maxConnections?: number;
}

export interface ClientOptions {
  readonly handshake: HandshakeFactory;
  readonly handler?: ConnectionHandler;
  readonly settings?: Partial<Settings>;
  /** From `onToken` on an earlier connection. */
  readonly token?: Uint8Array;
}

export interface EndpointOptions {
  readonly crypto: CryptoEngine;
  /** Fills its argument with random bytes. */
  random?(bytes: Uint8Array): void;
  /** Milliseconds since 1970, for certificates, tickets and tokens. */
  wallClock?(): number;
  /** The application has done something that `poll` must see. Do not poll from within this call. */
  onWake?(): void;
  /** Where to write a connection's qlog, given its first connection ID in hex. */
  qlog?(id: string, role: "client" | "server"): QlogSink | undefined;
  readonly connectionIds?: ConnectionIdOptions | undefined;
  /** Without this, the endpoint accepts no connection. */
  readonly server?: ServerOptions;
}

const MAX_HANDSHAKES = 1024;
const MAX_CONNECTIONS = 100_000;
/** The share of the handshakes that is open to addresses which have not proven themselves. */
const UNPROVEN_SHARE = 1 / 8;
/** The share that one host may hold, so that it cannot shut the others out; but never fewer than this many. */
const HOST_SHARE = 1 / 4;
const LEAST_OF_HOST = 64;

/** A value that is not understood would otherwise lift the limit that it was meant to set. */
function checkServer({ retry = "auto", maxHandshakes = 0, maxConnections = 0 }: ServerOptions): void {
  if (!["auto", "always", "never"].includes(retry)) {
    throw new RangeError(`retry must be auto, always or never, not ${JSON.stringify(retry)}`);
  }
  for (const [name, value] of Object.entries({ maxHandshakes, maxConnections })) {
    if (typeof value !== "number" || !(value >= 0))
      throw new RangeError(`${name} must be a number from 0, not ${value}`);
  }
}

export class Endpoint {
  /** False refuses new connections. */
  accepting = true;
  retry: RetryPolicy;
  private readonly commons: Commons;
  private readonly gate: Gate | undefined;
  private readonly members = new Set<Member>();
  private readonly handshaking = new Set<Member>();
  private readonly ready = new Queue<Member>();
  private readonly timers = new TimerHeap<Member>();
  private arrival: Arrival | undefined;

  constructor(private readonly options: EndpointOptions) {
    const { crypto, server } = options;
    if (server) checkServer(server);
    const random = new Random(options.random);
    const wallClock = options.wallClock ?? Date.now;
    const secrets = new Secrets(crypto, random, wallClock, server?.secret ?? random.bytes(32));
    const enqueue = (member: Member): void => {
      this.ready.push(member);
      options.onWake?.();
    };
    const directory = new Directory<Member>(
      new IdMaker(random, options.connectionIds ?? {}, server !== undefined),
    );
    this.commons = { crypto, random, secrets, directory, wallClock, enqueue };
    this.gate = server && new Gate(crypto, random, secrets, checkSettings(server.settings), directory);
    this.retry = server?.retry ?? "auto";
  }

  /** When to poll next, once `poll` has returned false. */
  get deadline(): number {
    return this.timers.earliest;
  }

  /** How many connections there are, with those that are closing. */
  get size(): number {
    return this.members.size;
  }

  connections(): Connection[] {
    return Array.from(this.members, (member) => member.machine.connection);
  }

  connect(route: Route, options: ClientOptions, now: number): Connection {
    const settings = checkSettings(options.settings);
    const { versions, firstVersion } = settings;
    const { token } = options;
    const usual = [versionOfToken(token), VERSION_1].find(
      (one) => one !== undefined && versions.includes(one),
    );
    const version = versionOf(firstVersion || (usual ?? versions[0]));
    const { directory } = this.commons;
    const rival = directory.idLength === 0 && directory.findByRemote(route.remote);
    if (rival && !rival.machine.core.error) {
      throw new RangeError("without connection IDs, an endpoint can have only one connection to a peer");
    }
    const originalId = this.commons.random.bytes(2 * ID_LENGTH);
    const origin: Origin = {
      role: "client",
      route,
      settings,
      version,
      originalId,
      peerId: originalId,
      addressProven: true,
      token,
    };
    const member = this.add(origin, options.handshake, now);
    const { connection } = member.machine;
    member.start(() => {
      connection.handler = options.handler ?? {};
    });
    return connection;
  }

  /** Takes the datagrams from `start` to `end`, each of `segmentSize` bytes but the last. It overwrites them. */
  receive(
    buffer: Uint8Array,
    start: number,
    end: number,
    segmentSize: number,
    route: Route,
    ecn: Ecn,
    now: number,
  ): void {
    if (!(start >= 0 && end <= buffer.length))
      throw new RangeError("the datagrams must lie within the buffer");
    const size = segmentSize > 0 ? segmentSize : end - start;
    this.arrival ??= { bytes: buffer, route, ecn, localId: 0 };
    const arrival = this.arrival;
    arrival.bytes = buffer;
    arrival.route = route;
    arrival.ecn = ecn & 3;
    for (let at = start; at < end; ) {
      const next = Math.min(at + size, end);
      if (buffer[at] & HeaderBit.Long) {
        this.receiveLong(arrival, at, next, now);
        at = next;
      } else {
        at = this.receiveShort(arrival, at, end, size, now);
      }
    }
  }

  /** Takes an ICMP or send error about a datagram that was to go by `route`, and starts with `quote`. */
  reportUnreachable(route: Route, quote: Uint8Array, kind: Report, now: number): void {
    for (const { machine } of this.commons.directory.sendingTo(route.remote))
      machine.onUnreachable(route, quote, kind, now);
  }

  /** Runs timers and handlers. Returns true if it filled `transmit`; call it until it returns false. */
  poll(transmit: Transmit, now: number): boolean {
    const { ready, timers } = this;
    for (let due = timers.takeDue(now); due; due = timers.takeDue(now)) due.wake();
    transmit.sender = undefined;
    const answer = this.gate?.answers.shift();
    if (answer) return transmit.hold(answer.bytes, answer.route);

    for (let member = ready.shift(); member; member = ready.shift()) {
      const { machine } = member;
      if (machine.poll(transmit, now)) {
        transmit.sender = machine.connection;
        ready.push(member);
        return true;
      }
      member.queued = false;
      if (this.handshaking.size > 0 && machine.connection.state !== "handshaking")
        this.handshaking.delete(member);
      if (machine.isOver(now)) this.remove(member);
      else timers.wakeBy(member, machine.deadline);
    }
    return false;
  }

  /** Passes on the run of datagrams that have the same connection ID. Returns where it ends. */
  private receiveShort(arrival: Arrival, start: number, limit: number, size: number, now: number): number {
    const { directory } = this.commons;
    const { bytes } = arrival;
    let end = Math.min(start + size, limit);
    const { idLength } = directory;
    const listing = end - start > 1 + idLength ? directory.find(bytes, start + 1) : undefined;
    const member = idLength > 0 ? listing?.item : this.nameless(arrival.route);
    if (member === undefined) {
      if (!this.isReset(arrival, start, end)) this.gate?.onShort(bytes, start, end, arrival.route, now);
      return end;
    }
    for (let count = 1; count < MAX_SEGMENTS && limit - end > 1 + idLength; count++) {
      if (bytes[end] & HeaderBit.Long || !sameId(bytes, start, end, idLength)) break;
      end = Math.min(end + size, limit);
    }
    arrival.localId = listing?.sequence ?? 0;
    member.machine.receive(arrival, start, end, size, now);
    return end;
  }

  private receiveLong(arrival: Arrival, start: number, end: number, now: number): void {
    const { directory, secrets } = this.commons;
    const { server } = this.options;
    const header = parseLongHeader(arrival.bytes, start, end);
    if (!header) {
      this.isReset(arrival, start, end);
      return;
    }
    const { destination, type } = header;
    let member: Member | undefined;
    if (destination.length === directory.idLength) {
      member = destination.length > 0 ? directory.find(destination, 0)?.item : this.nameless(arrival.route);
    }
    if (!member && server && (type === PacketType.Initial || type === PacketType.EarlyData)) {
      member = directory.byInitialId.get(secrets.index(destination, arrival.route.remote.host));
    }
    if (!member && !this.isReset(arrival, start, end) && server) {
      const origin = this.gate?.onLong(
        arrival.bytes,
        header,
        end - start,
        arrival.route,
        this.admission(server, arrival.route.remote.host),
        now,
      );
      member = origin && this.accept(origin, server, now);
    }
    arrival.localId = 0;
    member?.machine.receive(arrival, start, end, end - start, now);
  }

  /** The connection for a packet with no ID. A lone one also gets what comes from a server's other addresses. */
  private nameless({ remote }: Route): Member | undefined {
    return this.members.size === 1
      ? this.members.values().next().value
      : this.commons.directory.findByRemote(remote);
  }

  private isReset({ bytes, route }: Arrival, start: number, end: number): boolean {
    if (end - start < LEAST_RESET) return false;
    for (const { machine } of this.commons.directory.sendingTo(route.remote)) {
      if (machine.checkReset(bytes, end)) return true;
    }
    return false;
  }

  private admission(server: ServerOptions, host: string): Admission {
    const { maxHandshakes = MAX_HANDSHAKES, maxConnections = MAX_CONNECTIONS } = server;
    const pending = this.handshaking.size;
    if (!this.accepting || this.members.size >= maxConnections) return "closed";
    if (pending >= maxHandshakes) return "busy";
    const hostLimit = Math.max(maxHandshakes * HOST_SHARE, LEAST_OF_HOST);
    if (pending >= hostLimit && this.handshakesFrom(host) >= hostLimit) return "busy";
    const pressed = this.retry === "auto" && pending >= maxHandshakes * UNPROVEN_SHARE;
    return pressed || this.retry === "always" ? "proven" : "open";
  }

  private handshakesFrom(host: string): number {
    let count = 0;
    for (const { machine } of this.handshaking) if (machine.connection.route.remote.host === host) count++;
    return count;
  }

  private accept(origin: Origin, server: ServerOptions, now: number): Member {
    const member = this.add(origin, server.handshake, now);
    const { connection } = member.machine;
    this.handshaking.add(member);
    connection.preferredAddress = server.preferredAddress;
    member.start(() => server.onConnection(connection));
    return member;
  }

  private add(origin: Origin, factory: HandshakeFactory, now: number): Member {
    const id = hex(origin.originalId);
    const sink = this.options.qlog?.(id, origin.role);
    const qlog = sink && new Qlog(sink, id, origin.role, now, this.commons.wallClock());
    const member = new Member(this.commons, origin, factory, qlog, now);
    this.members.add(member);
    member.wake();
    return member;
  }

  private remove(member: Member): void {
    member.leave();
    this.timers.remove(member);
    this.members.delete(member);
  }
}

function sameId(bytes: Uint8Array, a: number, b: number, length: number): boolean {
  let difference = 0;
  for (let i = 1; i <= length; i++) difference |= bytes[a + i] ^ bytes[b + i];
  return difference === 0;
}
