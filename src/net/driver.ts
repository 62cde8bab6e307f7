// Joins an endpoint to its sockets and to the clock.
import { performance } from "node:perf_hooks";
import { loadAddon } from "../addon/load.js";
import type { CryptoEngine } from "../crypto/engine.js";
import { fastestEngine } from "../crypto/ipsec-mb.js";
import type { Address, Route } from "../quic/address.js";
import type { Connection } from "../quic/api.js";
import { arena, trimArena } from "../quic/arena.js";
import { Endpoint, type EndpointOptions, type ServerOptions } from "../quic/endpoint.js";
import type { Report } from "../quic/errors.js";
import { Transmit } from "../quic/transmit.js";
import { qlogFromEnvironment } from "./debug-files.js";
import { reactor } from "./reactor.js";
import { reportOfSend } from "./reports.js";
import type { TcpConduit } from "./tunnel/conduit.js";
import { SLOT, type SocketOptions, type SocketOwner, UdpSocket } from "./udp-socket.js";

export interface DriverOptions extends SocketOptions {
  readonly crypto?: CryptoEngine;
  /** Takes the place of QLOGDIR. */
  readonly qlog?: EndpointOptions["qlog"];
  readonly connectionIds?: EndpointOptions["connectionIds"];
}

/** The endpoints' clock, in milliseconds. */
export function now(): number {
  return performance.now();
}

/** Sockets that were left behind stay open for late packets, up to this many in all. */
const MAX_SOCKETS = 4;
/**
 * Sending waits this many milliseconds for room in a socket. A buffer that stays full may hold datagrams for one
 * dead neighbour, so after that the endpoint goes on, and what finds no room is lost.
 */
const FULL_PATIENCE = 10;
/** Pages of the arena that stay free this long go back to the kernel. */
const TRIM_AFTER = 2000;

const transmit = new Transmit(arena.subarray(0, SLOT));
const addon = loadAddon<{ releaseMemory(bytes: Uint8Array): void }>();
/** An endpoint is at work. Endpoints share their buffers, so no other may start. */
let busy = false;
let trimming = false;

function trimSoon(): void {
  trimming = true;
  setTimeout(() => {
    trimming = false;
    if (trimArena((offset, length) => addon.releaseMemory(arena.subarray(offset, offset + length))))
      trimSoon();
  }, TRIM_AFTER).unref();
}

export class Driver implements SocketOwner {
  readonly endpoint: Endpoint;
  /** A send has failed for want of a route. */
  onRouteError: (() => void) | undefined;
  /** A flush has ended. */
  onFlushed: (() => void) | undefined;
  /** Those of the connections that have marks of their own. */
  marks: WeakMap<object, Int32Array> | undefined;
  /** Returns true to keep a report from the endpoint. */
  withhold: ((route: Route, quote: Uint8Array, report: Report) => boolean) | undefined;
  private sockets: UdpSocket[] = [];
  /** On a port that serves many, the sockets that are open only for some connections' sake. */
  private readonly extras = new Map<UdpSocket, Set<Connection>>();
  private sizeAtReview = 0;
  private deferred = false;
  private closing = false;
  private timer: NodeJS.Timeout | undefined;
  private timerAt = Infinity;
  private waitUntil = Infinity;

  constructor(
    private readonly options: DriverOptions,
    readonly server?: ServerOptions,
  ) {
    const { crypto = fastestEngine(), qlog = qlogFromEnvironment, connectionIds } = options;
    this.endpoint = new Endpoint({ crypto, qlog, connectionIds, server, onWake: () => this.flushSoon() });
  }

  /** Adds a socket. Given the address `inUse`, it may close the oldest of the others to make room. */
  open(where: Address | number, inUse?: Address): UdpSocket {
    const socket = new UdpSocket(where, this.options, this);
    const spare = inUse && this.sockets.find((other) => !other.serves(inUse));
    if (this.sockets.push(socket) > MAX_SOCKETS && spare) this.drop(spare);
    return socket;
  }

  /** A socket at `where` for a connection of a port that serves many. It closes after the last such connection. */
  openFor(connection: Connection, where: Address | number): UdpSocket {
    const known = typeof where === "number" ? undefined : this.socketAt(where);
    if (known) {
      this.extras.get(known)?.add(connection);
      return known;
    }
    const own = [...this.extras].filter(([, users]) => users.has(connection));
    const spare = own.length >= MAX_SOCKETS && own.find(([other]) => !other.serves(connection.route.local));
    if (spare) this.leave(spare[0], connection);
    const socket = this.open(where);
    this.extras.set(socket, new Set([connection]));
    this.sizeAtReview = -1;
    return socket;
  }

  leave(socket: UdpSocket, connection: Connection): void {
    const users = this.extras.get(socket);
    if (!users?.delete(connection) || users.size > 0) return;
    this.extras.delete(socket);
    this.drop(socket);
  }

  socketAt(address: Address): UdpSocket | undefined {
    return this.sockets.findLast((socket) => socket.serves(address));
  }

  /** The address of a socket that is open on this host. */
  addressOn(host: string): Address | undefined {
    return this.sockets.findLast(({ address }) => address.host === host)?.address;
  }

  drop(socket: UdpSocket): void {
    this.sockets = this.sockets.filter((other) => other !== socket);
    socket.close();
  }

  /** Lets the process exit, although the sockets are open. */
  release(): void {
    for (const socket of this.sockets) socket.hold(false);
  }

  /** Ends every connection, tells the peers, and closes the sockets: now, or after the handler that called. */
  close(): void {
    this.closing = true;
    for (const connection of this.endpoint.connections()) connection.close();
    if (busy) this.flushSoon();
    else this.flush();
  }

  onDatagrams(start: number, end: number, segmentSize: number, route: Route, ecn: number): void {
    // The socket flushes after its batch.
    this.deferred = busy = true;
    try {
      this.endpoint.receive(arena, start, end, segmentSize, route, ecn, now());
    } finally {
      busy = false;
    }
  }

  onUnreachable(route: Route, quote: Uint8Array, report: Report): void {
    if (this.withhold?.(route, quote, report)) return;
    this.endpoint.reportUnreachable(route, quote, report, now());
  }

  readonly flush = (): void => {
    this.deferred = busy = true;
    try {
      while (!this.isBlocked() && this.endpoint.poll(transmit, now())) this.send();
    } finally {
      this.deferred = busy = false;
    }
    if (this.closing) this.stop();
    else this.arm(this.isBlocked() ? this.waitUntil : this.endpoint.deadline);
    if (!trimming) trimSoon();
    if (this.extras.size > 0 && this.endpoint.size !== this.sizeAtReview) this.reviewExtras();
    this.onFlushed?.();
  };

  private reviewExtras(): void {
    this.sizeAtReview = this.endpoint.size;
    for (const [socket, users] of this.extras) {
      for (const connection of users) if (connection.state === "closed") this.leave(socket, connection);
    }
  }

  private isBlocked(): boolean {
    for (const socket of this.sockets) {
      if (!socket.isBlocked) continue;
      this.waitUntil = Math.min(this.waitUntil, now() + FULL_PATIENCE);
      return !this.closing && now() < this.waitUntil;
    }
    this.waitUntil = Infinity;
    return false;
  }

  private flushSoon(): void {
    if (this.deferred) return;
    this.deferred = true;
    reactor.defer(this.flush);
  }

  private send(): void {
    const conduit = transmit.route.conduit as TcpConduit | undefined;
    if (conduit !== undefined) {
      conduit.send(transmit);
      if (conduit.refused && conduit.closed) this.onUnreachable(conduit.route, transmit.buffer, "refused");
      return;
    }
    const { sockets } = this;
    let index = sockets.length - 1;
    while (index >= 0 && !sockets[index].serves(transmit.route.local)) index--;
    const error =
      index < 0 ? 0 : sockets[index].send(transmit, transmit.sender && this.marks?.get(transmit.sender));
    const report = error === 0 ? undefined : reportOfSend(error);
    if (!report) return;
    this.onUnreachable(transmit.route, transmit.buffer.subarray(0, transmit.length), report);
    if (report === "unreachable") this.onRouteError?.();
  }

  private arm(deadline: number): void {
    if (deadline >= this.timerAt) return;
    clearTimeout(this.timer);
    this.timerAt = deadline;
    this.timer = setTimeout(this.onTimer, Math.max(1, Math.ceil(deadline - now()))).unref();
  }

  private readonly onTimer = (): void => {
    this.timerAt = Infinity;
    this.flush();
  };

  /** Closes the sockets without a word. */
  stop(): void {
    clearTimeout(this.timer);
    for (const socket of this.sockets.splice(0)) socket.close();
  }
}
