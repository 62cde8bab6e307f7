// One TCP connection that carries datagrams, once the greetings are over. It keeps the kernel's queue to a few
// milliseconds, so that the connection still chooses what goes next when there is room for it.

import { constants } from "node:os";
import { performance } from "node:perf_hooks";
import type { Address, Conduit, Route } from "../../quic/address.js";
import { arena } from "../../quic/arena.js";
import type { Budget } from "../../quic/streams/budget.js";
import { Ecn, type Transmit } from "../../quic/transmit.js";
import { EMPTY } from "../../quic/wire/codec.js";
import { closeDescriptor, ownDescriptor } from "../descriptors.js";
import { Ready, reactor, type Watcher } from "../reactor.js";
import { SLOT, type SocketOwner } from "../udp-socket.js";
import { type DatagramTaker, readFrames, writeFrames } from "./framing.js";
import { native } from "./native.js";

const { EAGAIN } = constants.errno;

/** We read into the arena's slots for receiving, and frame in those after them. */
const READ_START = SLOT;
const READ_END = 5 * SLOT;
const FRAMING = 10 * SLOT;
/** Then other descriptors get their turn. */
const ROUNDS = 4;
/** The kernel's queue holds some milliseconds of the recent rate: more while a busy host lets it run dry. */
const LEAST_QUEUE_TIME = 10;
const MOST_QUEUE_TIME = 50;
const DRY_GROWTH = 1.5;
const PERIOD_DECAY = 0.95;
const LEAST_QUEUE = 8 * 1024;
const FIRST_QUEUE = 32 * 1024;
const MOST_QUEUE = 1024 * 1024;
const RATE_PERIOD = 50;
/** ACKs and probes are sent without room. While this many bytes wait for the kernel, they are dropped instead. */
const MAX_BACKLOG = 16 * 1024;

export interface ConduitOwner extends Pick<SocketOwner, "onDatagrams" | "flush"> {
  /** Is charged with the bytes that a conduit holds. */
  readonly memory: Budget | undefined;
  /** The peer has ended it, or has broken the framing. It is closed. */
  onBroken(conduit: TcpConduit): void;
}

export class TcpConduit implements Conduit, Watcher, DatagramTaker {
  readonly route: Route;
  /** A closed conduit takes anything, so that the connection notices that nothing is answered. */
  room = FIRST_QUEUE;
  rtt = 0;
  user: Conduit["user"];
  wake: Conduit["wake"];
  closed = false;
  /** It is closed, and the peer's host has refused another. */
  refused = false;
  /** It counts as broken once it has brought this many more bytes. */
  allowance = Infinity;
  private limit = FIRST_QUEUE;
  private queueTime = LEAST_QUEUE_TIME;
  private periodStart = performance.now();
  private periodBytes = 0;
  private awaitsRoom = false;
  private unsent: Uint8Array = EMPTY;
  /** The start of a frame whose end is yet to come. */
  private partial: Uint8Array = EMPTY;
  private partialLength = 0;
  private held = 0;

  /** The descriptor becomes the conduit's own. */
  constructor(
    private readonly fd: number,
    local: Address,
    remote: Address,
    private readonly owner: ConduitOwner,
  ) {
    this.route = { local, remote, conduit: this };
    native.tunnelPrepare(fd);
    native.tunnelLimitQueue(fd, this.limit);
    reactor.watch(fd, this, Ready.In | Ready.ReadHangUp);
    reactor.hold(fd, false);
    ownDescriptor(fd);
  }

  /** An open connection, whose handshake is over, goes by it. */
  get inUse(): boolean {
    return this.user?.state === "ready" && this.user.route.conduit === this;
  }

  get isDrained(): boolean {
    return this.closed || (this.unsent.length === 0 && native.tunnelQueued(this.fd) === 0);
  }

  /** The transmit's buffer is the start of the arena. */
  send({ length, segmentSize }: Transmit): void {
    if (this.closed || this.unsent.length > MAX_BACKLOG) return;
    const end = writeFrames(arena, length, segmentSize, FRAMING);
    const written = this.unsent.length > 0 ? 0 : this.write(arena, FRAMING, end);
    if (FRAMING + written < end) {
      this.unsent = Buffer.concat([this.unsent, arena.subarray(FRAMING + written, end)]);
      this.account();
    }
    this.room -= end - FRAMING;
    if (this.room <= 0 || this.unsent.length > 0) this.findRoom();
  }

  onReady(events: number): void {
    if (events & Ready.Out && this.awaitsRoom) {
      const { unsent } = this;
      const written = unsent.length > 0 ? this.write(unsent, 0, unsent.length) : 0;
      this.unsent = written < unsent.length ? unsent.subarray(written) : EMPTY;
      this.account();
      this.findRoom();
      if (this.room > 0) this.wake?.();
    }
    if ((events & ~Ready.Out) === 0) return;
    const ending = (events & ~(Ready.In | Ready.Out)) !== 0;
    for (let round = 0; round < ROUNDS; round++) if (this.closed || !this.read(ending)) return;
    if (!this.closed) this.watch();
  }

  onDatagram(start: number, end: number): void {
    this.owner.onDatagrams(start, end, end - start, this.route, Ecn.None);
  }

  /** A clean close delivers what the kernel has taken. A reset drops it, and frees the port at once. */
  close(how: "clean" | "reset"): void {
    if (this.closed) return;
    this.closed = true;
    this.room = MOST_QUEUE;
    this.unsent = this.partial = EMPTY;
    this.account();
    reactor.unwatch(this.fd);
    if (how === "reset") native.tunnelResetOnClose(this.fd);
    closeDescriptor(this.fd);
    this.wake?.();
  }

  /** Returns how many bytes are dealt with. Reading finds out about a failure. */
  private write(bytes: Uint8Array, start: number, end: number): number {
    const result = native.tunnelWrite(this.fd, bytes, start, end);
    if (result < 0) return result === -EAGAIN ? 0 : end - start;
    this.periodBytes += result;
    return result;
  }

  private findRoom(): void {
    const queued = native.tunnelQueued(this.fd);
    if (queued === 0 && this.awaitsRoom) this.onDry();
    this.followRate();
    const free = this.unsent.length > 0 ? 0 : this.limit - queued;
    // The kernel wakes us when half is free. Less is not worth a call.
    this.room = free > this.limit / 2 ? free : 0;
    if (this.room > 0 && !this.awaitsRoom) return;
    this.awaitsRoom = this.room === 0;
    this.watch();
  }

  private onDry(): void {
    const before = this.queueTime;
    this.queueTime = Math.min(DRY_GROWTH * before, MOST_QUEUE_TIME);
    this.setLimit((this.limit * this.queueTime) / before);
  }

  private followRate(): void {
    const time = performance.now();
    const elapsed = time - this.periodStart;
    if (elapsed < RATE_PERIOD) return;
    this.queueTime = Math.max(PERIOD_DECAY * this.queueTime, LEAST_QUEUE_TIME);
    // One period's stall is no reason to starve the next.
    this.setLimit(Math.max((this.periodBytes * this.queueTime) / elapsed, (3 / 4) * this.limit));
    this.periodStart = time;
    this.periodBytes = 0;
    this.rtt = native.tunnelRtt(this.fd) / 1000;
  }

  private setLimit(bytes: number): void {
    this.limit = Math.floor(Math.min(Math.max(bytes, LEAST_QUEUE), MOST_QUEUE));
    native.tunnelLimitQueue(this.fd, this.limit);
  }

  private watch(): void {
    reactor.want(this.fd, Ready.In | Ready.ReadHangUp | (this.awaitsRoom ? Ready.Out : 0));
  }

  /** Returns whether more may be waiting. */
  private read(ending: boolean): boolean {
    const start = READ_START + this.partialLength;
    const count = native.tunnelRead(this.fd, arena, start, READ_END, 0);
    if (count === -EAGAIN) return false;
    if (this.partialLength > 0) arena.set(this.partial.subarray(0, this.partialLength), READ_START);
    const end = start + count;
    this.allowance -= count;
    const rest = count > 0 && this.allowance >= 0 ? readFrames(arena, READ_START, end, this) : -1;
    if (rest >= 0) this.keepPartial(rest, end);
    else this.close("reset");
    // Every datagram must be followed by a flush.
    this.owner.flush();
    if (rest < 0) this.owner.onBroken(this);
    return ending || end === READ_END;
  }

  private keepPartial(start: number, end: number): void {
    this.partialLength = end - start;
    if (start === end || this.closed) return;
    if (this.partial.length < this.partialLength) {
      this.partial = new Uint8Array(this.partialLength);
      this.account();
    }
    this.partial.set(arena.subarray(start, end));
  }

  private account(): void {
    const held = this.unsent.length + this.partial.length;
    this.owner.memory?.charge(held - this.held, 0);
    this.held = held;
  }
}
