// The socket pair behind a program's descriptor, which carries nothing but readiness.
//
// A byte from us makes the descriptor readable. Ballast in the other direction, written through the program's
// own end, keeps it from being writable. Taking the byte back and loading ballast both need that end, which we
// have only during a call; only calls use up data or room, so that is enough. A program with a lane takes the
// bytes back itself, and sends us nudges.
import { fstatSync } from "node:fs";
import { checked } from "../../src/core.js";
import { Ready, reactor, type Watcher } from "../../src/stack.js";
import { closeAll, MAX_FDS, native, Shut, SocketType, sendWithFds } from "../local/native.js";

const BELL = Uint8Array.of(0);
/** More than a quarter of the smallest SO_SNDBUF, and less than half, so that it goes in one piece. */
const BALLAST = new Uint8Array(2048);
/** As in preload/quic-lane.c. */
const NUDGE = Buffer.from([0xf7, 0x9c, 0xe2, 0x8b]);
const sink = Buffer.alloc(4 * BALLAST.length);
const received = new Int32Array(1 + MAX_FDS);

export interface DoorbellHandler {
  /** No process has the descriptor any more. */
  onClosed(): void;
  /** Bytes were written to the descriptor itself. */
  onStrayBytes(): void;
  onNudge(): void;
}

/** What all descriptors of one socket have in common. */
export function socketId(fd: number): number | undefined {
  const stats = fstatSync(fd);
  return stats.isSocket() ? stats.ino : undefined;
}

function take(fd: number, into: Uint8Array): number {
  received[0] = 0;
  const length = native.localReceive(fd, into, received);
  if (received[0] > 0) closeAll([...received.subarray(1, 1 + received[0])]);
  return Math.max(0, length);
}

export class Doorbell implements Watcher {
  readonly id: number;
  /** Whoever sends it to the program closes it. */
  readonly programEnd: number = -1;
  readonly fd: number;
  /** Whether the descriptor has a byte to read. While there is a lane, that keeps count instead. */
  isRung = false;
  private loaded = false;
  private hungUp = false;

  /** `kept` is a listener's that an earlier server made. */
  constructor(
    private readonly handler: DoorbellHandler,
    kept?: { readonly fd: number; readonly id: number },
  ) {
    if (kept) {
      ({ fd: this.fd, id: this.id } = kept);
      this.loaded = native.localQueued(kept.fd, 0) > 0;
    } else {
      const ends = new Int32Array(2);
      checked(native.localSocketPair(SocketType.Stream, ends), "make a socket pair");
      [this.fd, this.programEnd] = ends;
      this.id = socketId(this.programEnd) ?? -1;
    }
    reactor.watch(this.fd, this, Ready.In);
  }

  /** Whether every process has closed the descriptor, even if the event has yet to come. */
  get isAbandoned(): boolean {
    return native.localHungUp(this.fd) === 1;
  }

  ring(): void {
    if (!this.hungUp) sendWithFds(this.fd, BELL);
    this.isRung = true;
  }

  silence(descriptor: number): void {
    if (!this.hungUp) take(descriptor, sink);
    this.isRung = false;
  }

  showRoom(writable: boolean, descriptor: number | undefined): void {
    if (writable && this.loaded) this.unload();
    else if (!writable && !this.loaded && descriptor !== undefined)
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
    // It lies behind the ballast, where it has to stay.
    else if (this.loaded) this.handler.onNudge();
  }

  private unload(): void {
    let strays = this.loaded ? -BALLAST.length : 0;
    let nudged = false;
    this.loaded = false;
    // A program that writes without end gets no more than a few turns: its socket is closed for it.
    for (let turns = 0, length = sink.length; length === sink.length && turns < 4; turns++) {
      length = take(this.fd, sink);
      strays += length;
      for (let at = 0; at + NUDGE.length <= length; at++) {
        if (sink[at] !== NUDGE[0] || NUDGE.compare(sink, at, at + NUDGE.length) !== 0) continue;
        strays -= NUDGE.length;
        nudged = true;
      }
    }
    if (strays > 0) this.handler.onStrayBytes();
    if (nudged) this.handler.onNudge();
  }
}
