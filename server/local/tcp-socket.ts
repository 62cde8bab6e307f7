// A kernel TCP socket, as a pump's near side. Unless it ends in good order its close is a reset, so the
// neighbour never takes a cut stream for a whole one, even if this process is killed.
import { now, Ready, reactor, type Watcher } from "../../src/stack.js";
import type { Dial } from "../peers/api.js";
import { errno, native, Shut } from "./native.js";
import { Gone, type NearHandler, type NearSide } from "./near-side.js";

const SOL_SOCKET = 1;
const SO_ERROR = 4;
const SO_OOBINLINE = 10;
const IPPROTO_TCP = 6;
const TCP_NODELAY = 1;

const EVENTS = Ready.In | Ready.Priority | Ready.ReadHangUp;
/** No event tells of an acknowledgement, so we look, at growing intervals up to this many milliseconds. */
const LONGEST_PAUSE = 250;
/** A neighbour that has written this much in vain, and reads nothing for this long, is stuck until it is reset. */
const STUCK_BYTES = 32 * 1024;
const STUCK_TIME = 2000;
/** A reset this long after the neighbour's end and our last write answers a keep-alive probe. */
const QUIET_TIME = 30_000;

export class TcpSocket implements NearSide, Watcher {
  hasBytes = false;
  atUrgent = false;
  ended = false;
  endIsClean = false;
  gone = Gone.No;
  full = false;
  readonly canHoldReset = true;
  /** The errno with which the connection failed, or 0. */
  error = 0;

  private handler: NearHandler | undefined;
  /** A short read may have left something: the end, an error or an urgent byte. */
  private readsToTheEnd = false;
  private urgentAhead = false;
  private watchesOut = false;
  private inputEnded = false;
  private refused = false;
  private quietSince = 0;
  private timer: NodeJS.Timeout | undefined;
  private pause = 1;
  private onAcknowledged: (() => void) | undefined;
  private lastUnacknowledged = 0;
  private movedAt = 0;

  /** `fd` is connected and does not block. `release` closes it. `error` was taken from it already. */
  constructor(
    private fd: number,
    private readonly release: () => void,
    error = 0,
  ) {
    // The writes have been gathered already. Urgent bytes must not get lost.
    native.localSetOption(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    native.localSetOption(fd, SOL_SOCKET, SO_OOBINLINE, 1);
    native.localResetOnClose(fd);
    if (error !== 0) this.fail(error);
  }

  /** Bytes, and an end, that the neighbour has not acknowledged and still may. */
  get unacknowledged(): number {
    return this.fd < 0 || this.error !== 0 ? 0 : native.localQueued(this.fd, 1);
  }

  attach(handler: NearHandler): void {
    this.handler = handler;
    reactor.watch(this.fd, this, EVENTS);
  }

  onReady(events: number): void {
    if (events & Ready.Error) this.fail(native.localGetOption(this.fd, SOL_SOCKET, SO_ERROR));
    if (events & Ready.In && !this.ended) this.hasBytes = true;
    if (events & Ready.Priority) this.urgentAhead = true;
    if (events & Ready.ReadHangUp && !this.readsToTheEnd) {
      this.readsToTheEnd = true;
      this.endIsClean = true;
      this.quietSince = now();
    }
    if (events & Ready.Out) this.onRoom();
    if (this.onAcknowledged) this.look();
    this.handler?.onNearChange();
  }

  take(memory: Uint8Array, spans: Int32Array, count: number): number {
    // The byte that was announced is read now, and any other urgent byte is announced first.
    const announced = this.atUrgent;
    this.atUrgent = !announced && this.urgentAhead && native.tcpAtMark(this.fd) === 1;
    if (this.atUrgent) return 0;
    const taken = native.plainRead(this.fd, memory, spans, count);
    if (taken > 0) {
      let room = 0;
      for (let i = 0; i < count; i++) room += spans[2 * i + 1];
      this.hasBytes = taken === room || this.readsToTheEnd || this.urgentAhead;
      return taken;
    }
    this.hasBytes = this.urgentAhead = false;
    if (taken === -errno.EAGAIN) return 0;
    if (taken < 0) this.fail(-taken);
    else if (this.error === 0) this.endIsClean = true;
    this.hasBytes = false;
    this.ended = true;
    return 0;
  }

  give(memory: Uint8Array, spans: Int32Array, count: number, urgent: boolean): number {
    if (this.error !== 0) return -1;
    if (this.endIsClean) this.quietSince = now();
    const sent = native.pairGive(this.fd, memory, spans, count, urgent ? 1 : 0);
    if (sent >= 0) return sent;
    if (sent !== -errno.EAGAIN) {
      this.fail(-sent);
      // What the neighbour wrote before its reset is still to be read.
      reactor.want(this.fd, EVENTS);
      return -1;
    }
    this.full = true;
    if (!this.watchesOut) reactor.want(this.fd, EVENTS | Ready.Out);
    this.watchesOut = true;
    return 0;
  }

  endInput(): void {
    if (!this.inputEnded) native.localShutdown(this.fd, Shut.Write);
    this.inputEnded = true;
  }

  /** Only a reset can do that, and it would overtake the neighbour's input. So it waits, unless both would. */
  refuseOutput(): void {
    this.refused = true;
    this.lookLater();
  }

  /** Calls `done` once nothing is unacknowledged. It replaces an earlier one. */
  whenAcknowledged(done: () => void): void {
    this.onAcknowledged = done;
    this.lookLater();
  }

  close(error: number, hurried: boolean, done: () => void): void {
    const finish = (): void => {
      this.letGo();
      done();
    };
    if (error === 0 && this.ended && this.endIsClean) {
      this.abandon();
      done();
      return;
    }
    if (error === 0) this.endInput();
    this.refused = true;
    if (hurried || this.unacknowledged === 0) finish();
    else this.whenAcknowledged(finish);
  }

  /** Closes as a program would, and leaves what is still to be done to the kernel. */
  abandon(): void {
    native.tcpCloseCleanly(this.fd);
    this.letGo();
  }

  private letGo(): void {
    clearTimeout(this.timer);
    this.handler = this.onAcknowledged = undefined;
    reactor.unwatch(this.fd);
    this.fd = -1;
    this.release();
  }

  private fail(error: number): void {
    if (this.error !== 0 || error <= 0) return;
    this.error = error;
    // The kernel reports a reset that follows the neighbour's end as EPIPE.
    if (error === errno.EPIPE) this.endIsClean = true;
    const forgotten = error === errno.EPIPE && this.quietSince > 0 && now() - this.quietSince > QUIET_TIME;
    this.gone = forgotten ? Gone.Closed : Gone.Reset;
    this.readsToTheEnd = true;
    this.hasBytes = !this.ended;
    this.full = false;
  }

  private onRoom(): void {
    if (this.full) {
      this.full = false;
    } else if (this.watchesOut) {
      this.watchesOut = false;
      reactor.want(this.fd, EVENTS);
    }
  }

  private lookLater(): void {
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      this.pause = Math.min(2 * this.pause, LONGEST_PAUSE);
      this.look();
      this.handler?.onNearChange();
    }, this.pause);
  }

  private look(): void {
    const { unacknowledged, onAcknowledged } = this;
    if (unacknowledged !== this.lastUnacknowledged) this.movedAt = now();
    this.lastUnacknowledged = unacknowledged;
    const stalled = this.refused && unacknowledged > 0 && now() - this.movedAt > STUCK_TIME;
    if (stalled && native.localQueued(this.fd, 0) >= STUCK_BYTES) this.fail(errno.ECONNRESET);
    if (onAcknowledged && (unacknowledged === 0 || this.error !== 0)) {
      this.onAcknowledged = undefined;
      onAcknowledged();
    } else if (onAcknowledged || (this.refused && this.error === 0)) {
      this.lookLater();
    }
  }
}

export interface ConnectHandler {
  /** Closes the descriptor, for the connected socket. */
  release(): void;
  onConnected(socket: TcpSocket): void;
  /** The descriptor is still the caller's, as it is after `cancel`. */
  onFailed(error: number): void;
}

/** Connects `fd` to an endpoint in the control protocol's layout. */
export function connectTcp(fd: number, family: number, endpoint: Uint8Array, handler: ConnectHandler): Dial {
  const started = native.localConnect(fd, family, endpoint);
  const onReady = (): void => {
    reactor.unwatch(fd);
    const failedAtOnce = started < 0 && started !== -errno.EINPROGRESS;
    const error = failedAtOnce ? -started : native.localGetOption(fd, SOL_SOCKET, SO_ERROR);
    // These two end a connection that was made, and that may have brought bytes.
    const connected = error === 0 || error === errno.ECONNRESET || error === errno.EPIPE;
    if (connected) handler.onConnected(new TcpSocket(fd, handler.release, error));
    else handler.onFailed(error);
  };
  // A socket whose connect failed at once counts as hung up, so it is reported too.
  reactor.watch(fd, { onReady }, Ready.Out);
  return { cancel: () => reactor.unwatch(fd) };
}
