// The socket pair behind a program's descriptor, which carries nothing but readiness.
//
// A byte from us makes the descriptor readable. Ballast in the other direction, written through the program's
// own end, keeps it from being writable. Taking the byte back and loading ballast both need that end, which we
// have only during a call; only calls use up data or room, so that is enough.
import { fstatSync } from "node:fs";
import { checked } from "../../src/core.js";
import { Ready, reactor, type Watcher } from "../../src/stack.js";
import { closeAll, MAX_FDS, native, Shut, SocketType, sendWithFds } from "../local/native.js";

const BELL = Uint8Array.of(0);
/** More than a quarter of the smallest SO_SNDBUF, and less than half, so that it goes in one piece. */
const BALLAST = new Uint8Array(2048);
const sink = new Uint8Array(4 * BALLAST.length);
const received = new Int32Array(1 + MAX_FDS);

export interface DoorbellHandler {
  /** No process has the descriptor any more. */
  onClosed(): void;
  /** Bytes were written to the descriptor itself. */
  onStrayBytes(): void;
}

/** What all descriptors of one socket have in common. */
export function socketId(fd: number): number | undefined {
  const stats = fstatSync(fd);
  return stats.isSocket() ? stats.ino : undefined;
}

function take(fd: number, into: Uint8Array): number {
  received[0] = 0;
  const length = native.localReceive(fd, into, received);
  closeAll([...received.subarray(1, 1 + received[0])]);
  return Math.max(0, length);
}

export class Doorbell implements Watcher {
  readonly id: number;
  /** Whoever sends it to the program closes it. */
  readonly programEnd: number;
  private readonly fd: number;
  private rung = false;
  private loaded = false;
  private hungUp = false;

  constructor(private readonly handler: DoorbellHandler) {
    const ends = new Int32Array(2);
    checked(native.localSocketPair(SocketType.Stream, ends), "make a socket pair");
    [this.fd, this.programEnd] = ends;
    this.id = socketId(this.programEnd) ?? -1;
    reactor.watch(this.fd, this, Ready.In);
  }

  /** With `renew`, a descriptor that stays readable wakes edge-triggered epoll again. */
  show(readable: boolean, writable: boolean, descriptor?: number, renew = false): void {
    const wasRung = this.rung;
    const canTake = descriptor !== undefined;
    if (!this.hungUp && readable && (!wasRung || (renew && canTake))) {
      sendWithFds(this.fd, BELL);
      this.rung = true;
    }
    if (!this.hungUp && wasRung && canTake && (!readable || renew)) {
      take(descriptor, sink.subarray(0, BELL.length));
      this.rung = readable;
    }
    if (writable && this.loaded) this.unload();
    else if (!writable && !this.loaded && canTake)
      this.loaded = sendWithFds(descriptor, BALLAST) === BALLAST.length;
  }

  /** From now on the descriptor is readable, with POLLRDHUP. */
  hangUp(): void {
    if (!this.hungUp) native.localShutdown(this.fd, Shut.Write);
    this.hungUp = true;
  }

  close(): void {
    reactor.unwatch(this.fd);
    native.localClose(this.fd);
  }

  onReady(events: number): void {
    if (!this.loaded || events & Ready.HangUp) this.unload();
    if (events & Ready.HangUp) this.handler.onClosed();
  }

  private unload(): void {
    const expected = this.loaded ? BALLAST.length : 0;
    this.loaded = false;
    let total = 0;
    // A program that writes without end gets no more than a few turns: its socket is closed for it.
    for (let turns = 0, length = 1; length > 0 && turns < 4; turns++) {
      length = take(this.fd, sink);
      total += length;
    }
    if (total > expected) this.handler.onStrayBytes();
  }
}
