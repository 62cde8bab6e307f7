// One UDP socket, which sends and receives in batches.

import { constants } from "node:os";
import { loadAddon } from "../addon/load.js";
import { type Address, formatAddress, isWildcard, type Route } from "../quic/address.js";
import { arena } from "../quic/arena.js";
import type { Report } from "../quic/errors.js";
import type { Transmit } from "../quic/transmit.js";
import { closeDescriptor, ownDescriptor } from "./descriptors.js";
import { Ready, reactor, type Watcher } from "./reactor.js";
import { reportOfIcmp } from "./reports.js";
import { fromWords, hostAt, toWords, Word } from "./route-words.js";
import { checked } from "./system-error.js";

const addon = loadAddon<{
  udpBind(address: Int32Array, v6Only: number): number;
  udpSource(address: Int32Array): number;
  udpPrepare(fd: number, address: Int32Array, bufferSize: number, offload: number): number;
  udpReceive(fd: number, buffer: Uint8Array, messages: Int32Array, errors: number): number;
  udpSend(
    fd: number,
    buffer: Uint8Array,
    length: number,
    segment: number,
    route: Int32Array,
    flags: number,
    marks: Int32Array | undefined,
  ): number;
}>();

const { EAGAIN, EINVAL, EIO, ENOTSUP } = constants.errno;

const enum Send {
  Source = 8,
  Offload = 16,
  Marks = 32,
}

/** The first slot of the arena is for sending, and the next ones for receiving. */
export const SLOT = 1 << 16;
const MESSAGES = 8;
/** Then other descriptors get their turn. */
const ROUNDS = 4;
const MAX_ROUTES = 4096;
const DEFAULT_BUFFER = 4 << 20;

const slots = arena.subarray(SLOT, (1 + MESSAGES) * SLOT);
const messages = new Int32Array(MESSAGES * Word.Count);

export interface SocketOptions {
  /** The bytes to ask of the kernel for each direction. It grants an ordinary user net.core.rmem_max. */
  readonly socketBuffer?: number;
  /** A socket on "::" takes IPv4 too, unless this is set. */
  readonly v6Only?: boolean;
  /** False turns off GSO and GRO, as QUICIFY_NO_OFFLOAD=1 does. A capture then shows single datagrams. */
  readonly offload?: boolean;
}

export interface SocketOwner {
  /** The datagrams lie in the arena. */
  onDatagrams(start: number, end: number, segmentSize: number, route: Route, ecn: number): void;
  onUnreachable(route: Route, quote: Uint8Array, report: Report): void;
  /** A batch has been taken, or there is room to send again. */
  flush(): void;
}

/** The local host that the kernel would send to `remote` from. Throws if there is no route. */
export function sourceFor(remote: Address): string {
  const words = toWords(remote);
  checked(addon.udpSource(words), `reach ${formatAddress(remote)}`);
  return fromWords(words).host;
}

export function isLocalHost(host: string): boolean {
  const fd = addon.udpBind(toWords({ host, port: 0 }), 0);
  if (fd >= 0) closeDescriptor(fd);
  return fd >= 0;
}

export class UdpSocket implements Watcher {
  readonly address: Address;
  private readonly isWildcard: boolean;
  /** Datagrams that the kernel had no room for. Any that follow before they have gone are dropped. */
  private backlog:
    | {
        bytes: Uint8Array;
        readonly segment: number;
        readonly words: Int32Array;
        readonly ecn: number;
        readonly marks: Int32Array | undefined;
      }
    | undefined;
  private readonly fd: number;
  private flags: number;
  private closed = false;
  private readonly routes = new Map<string, Route>();
  private readonly wordsOf = new WeakMap<Route, Int32Array>();
  private received: { readonly route: Route; readonly words: Int32Array } | undefined;
  private sent: { readonly route: Route; readonly words: Int32Array } | undefined;

  /** A descriptor becomes the socket's own, and is closed if it turns out to be of no use. */
  constructor(
    where: Address | number,
    options: SocketOptions,
    private readonly owner: SocketOwner,
  ) {
    const { socketBuffer = DEFAULT_BUFFER } = options;
    if (!Number.isInteger(socketBuffer) || socketBuffer < 0 || socketBuffer >= 2 ** 31) {
      if (typeof where === "number") closeDescriptor(where);
      throw new RangeError(`socketBuffer must be a whole number of bytes below 2^31, not ${socketBuffer}`);
    }
    const offload = options.offload ?? process.env.QUICIFY_NO_OFFLOAD !== "1";
    this.fd =
      typeof where === "number"
        ? where
        : checked(
            addon.udpBind(toWords(where), Number(options.v6Only ?? false)),
            `bind UDP ${formatAddress(where)}`,
          );
    const words = new Int32Array(Word.Count);
    try {
      const flags = addon.udpPrepare(this.fd, words, socketBuffer, Number(offload));
      this.flags = checked(flags, "use a descriptor as a UDP socket") | (offload ? Send.Offload : 0);
      reactor.watch(this.fd, this, Ready.In);
      ownDescriptor(this.fd);
    } catch (error) {
      closeDescriptor(this.fd);
      throw error;
    }
    this.address = fromWords(words);
    this.isWildcard = isWildcard(this.address.host);
    if (this.isWildcard) this.flags |= Send.Source;
  }

  get isBlocked(): boolean {
    return this.backlog !== undefined;
  }

  serves({ host, port }: Address): boolean {
    return port === this.address.port && (this.isWildcard || host === this.address.host);
  }

  /** The address that datagrams to `remote` will come from. */
  sourceTo(remote: Address): Address {
    return this.isWildcard ? { host: sourceFor(remote), port: this.address.port } : this.address;
  }

  /** Sets whether the socket keeps the process alive. */
  hold(hold: boolean): void {
    if (!this.closed) reactor.hold(this.fd, hold);
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    reactor.unwatch(this.fd);
    closeDescriptor(this.fd);
  }

  /** Returns zero, or the errno of a send that failed. */
  send({ buffer, length, segmentSize, route, ecn }: Transmit, marks?: Int32Array): number {
    if (this.sent?.route !== route) {
      this.sent = { route, words: this.wordsOf.get(route) ?? toWords(route.remote, route.local.host) };
      this.wordsOf.set(route, this.sent.words);
    }
    return this.write(buffer, length, segmentSize, this.sent.words, ecn, marks);
  }

  onReady(events: number): void {
    if (events & Ready.Error) this.readErrors();
    if (events & Ready.Out && this.backlog && !this.closed) {
      const { bytes, segment, words, ecn, marks } = this.backlog;
      this.backlog = undefined;
      reactor.want(this.fd, Ready.In);
      this.write(bytes, bytes.length, segment, words, ecn, marks);
      this.owner.flush();
    }
    for (let round = 0; round < ROUNDS; round++) if (this.closed || !this.readDatagrams()) return;
    if (!this.closed) reactor.want(this.fd, this.backlog ? Ready.In | Ready.Out : Ready.In);
  }

  private write(
    bytes: Uint8Array,
    length: number,
    segment: number,
    words: Int32Array,
    ecn: number,
    marks: Int32Array | undefined,
  ): number {
    const flags = this.flags | ecn | (marks ? Send.Marks : 0);
    let result = addon.udpSend(this.fd, bytes, length, segment, words, flags, marks);
    if (result === length) return 0;
    // An ICMP error about any earlier datagram, to anyone, fails the next call once.
    if (result < 0 && result !== -EAGAIN)
      result = addon.udpSend(this.fd, bytes, length, segment, words, flags, marks);
    if (length > segment && this.flags & Send.Offload && [EIO, EINVAL, ENOTSUP].includes(-result)) {
      result = addon.udpSend(this.fd, bytes, length, segment, words, flags & ~Send.Offload, marks);
      if (result > 0) this.flags &= ~Send.Offload;
    }
    if (result < 0 && result !== -EAGAIN) return -result;
    if (result === length) return 0;
    if (this.backlog) return 0;
    this.backlog = { bytes: bytes.slice(Math.max(result, 0), length), segment, words, ecn, marks };
    reactor.want(this.fd, Ready.In | Ready.Out);
    return 0;
  }

  /** Returns whether more may be waiting. */
  private readDatagrams(): boolean {
    const count = addon.udpReceive(this.fd, slots, messages, 0);
    if (count < 0) return count !== -EAGAIN;
    for (let index = 0; index < count; index++) {
      const at = index * Word.Count;
      const start = (1 + index) * SLOT;
      const end = start + messages[at + Word.Length];
      this.owner.onDatagrams(
        start,
        end,
        messages[at + Word.Segment],
        this.routeAt(at),
        messages[at + Word.Mark],
      );
    }
    this.owner.flush();
    return count === MESSAGES;
  }

  private readErrors(): void {
    for (let count = MESSAGES; count === MESSAGES && !this.closed; ) {
      count = addon.udpReceive(this.fd, slots, messages, 1);
      for (let index = 0; index < count; index++) {
        const words = messages.subarray(index * Word.Count);
        const remote = fromWords(words);
        const fromPeer = hostAt(words, Word.LocalHost) === hostAt(words, Word.Host);
        const report = reportOfIcmp(words[Word.Mark], words[Word.Segment], fromPeer);
        const quote = slots.subarray(index * SLOT, index * SLOT + words[Word.Length]);
        if (report) this.owner.onUnreachable({ local: this.address, remote }, quote, report);
      }
    }
  }

  /** One object for each flow, so that the engine compares by identity. */
  private routeAt(at: number): Route {
    const last = this.received;
    if (last !== undefined) {
      let difference = 0;
      for (let word = 0; word < Word.Length; word++) difference |= last.words[word] ^ messages[at + word];
      if (difference === 0) return last.route;
    }
    const words = messages.slice(at, at + Word.Count);
    const key = words.subarray(0, Word.Length).join();
    let route = this.routes.get(key);
    if (!route) {
      const local = this.isWildcard
        ? { host: hostAt(words, Word.LocalHost), port: this.address.port }
        : this.address;
      route = { local, remote: fromWords(words) };
      if (this.routes.size >= MAX_ROUTES) this.routes.clear();
      this.routes.set(key, route);
      this.wordsOf.set(route, words);
    }
    this.received = { route, words };
    return route;
  }
}
