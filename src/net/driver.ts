// Joins an endpoint to its sockets and to the clock.
import { performance } from "node:perf_hooks";
import { loadAddon } from "../addon/load.js";
import type { CryptoEngine } from "../crypto/engine.js";
import { opensslEngine } from "../crypto/openssl.js";
import type { Address, Route } from "../quic/address.js";
import { arena, trimArena } from "../quic/arena.js";
import { Endpoint, type EndpointOptions, type ServerOptions } from "../quic/endpoint.js";
import { Transmit } from "../quic/transmit.js";
import { qlogFromEnvironment } from "./debug-files.js";
import { reactor } from "./reactor.js";
import { isRouteError, SLOT, type SocketOptions, type SocketOwner, UdpSocket } from "./udp-socket.js";

export interface DriverOptions extends SocketOptions {
  readonly crypto?: CryptoEngine;
  /** Takes the place of QLOGDIR. */
  readonly qlog?: EndpointOptions["qlog"];
}

/** The endpoints' clock, in milliseconds. */
export function now(): number {
  return performance.now();
}

/** Sockets that were left behind stay open for late packets, up to this many in all. */
const MAX_SOCKETS = 4;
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
  private sockets: UdpSocket[] = [];
  private deferred = false;
  private closing = false;
  private timer: NodeJS.Timeout | undefined;
  private timerAt = Infinity;

  constructor(
    private readonly options: DriverOptions,
    server?: ServerOptions,
  ) {
    const { crypto = opensslEngine, qlog = qlogFromEnvironment } = options;
    this.endpoint = new Endpoint({ crypto, qlog, server, onWake: () => this.flushSoon() });
  }

  /** Adds a socket. Unless `keepAll`, the oldest may be closed to make room. */
  open(where: Address | number, keepAll = false): UdpSocket {
    const socket = new UdpSocket(where, this.options, this);
    if (this.sockets.push(socket) > MAX_SOCKETS && !keepAll) this.sockets.shift()?.close();
    return socket;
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

  onUnreachable(route: Route, quote: Uint8Array, kind: "refused" | "unreachable"): void {
    this.endpoint.reportUnreachable(route, quote, kind, now());
  }

  readonly flush = (): void => {
    this.deferred = busy = true;
    try {
      while (!this.isBlocked() && this.endpoint.poll(transmit, now())) this.send();
    } finally {
      this.deferred = busy = false;
    }
    if (this.closing) this.stop();
    else this.arm(this.isBlocked() ? Infinity : this.endpoint.deadline);
    if (!trimming) trimSoon();
    this.onFlushed?.();
  };

  private isBlocked(): boolean {
    for (const socket of this.sockets) if (socket.isBlocked) return !this.closing;
    return false;
  }

  private flushSoon(): void {
    if (this.deferred) return;
    this.deferred = true;
    reactor.defer(this.flush);
  }

  private send(): void {
    const { sockets } = this;
    let index = sockets.length - 1;
    while (index > 0 && !sockets[index].serves(transmit.route.local)) index--;
    const error = index < 0 ? 0 : sockets[index].send(transmit);
    if (error === 0 || !isRouteError(error)) return;
    // On an established connection this is only loss.
    this.onUnreachable(transmit.route, transmit.buffer.subarray(0, transmit.length), "unreachable");
    this.onRouteError?.();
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
