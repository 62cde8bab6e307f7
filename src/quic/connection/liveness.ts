// Whether the peer is still there: the idle timeout (RFC 9000 section 10.1), keep-alive, and ICMP.
import type { Settings } from "../settings.js";

/** A server's port does not move, so two reports this many milliseconds apart are enough for a client. */
const CLIENT_PATIENCE = 1000;
/** A client may have moved, so a server waits out its keep-alive and this much more. */
const SERVER_PATIENCE = 2000;

export class Liveness {
  lastReceived: number;
  peerIdleTimeout = 0;
  private idleSince: number;
  private lastSent: number;
  private awaitingAnswer = false;
  private refusedSince = Infinity;

  constructor(readonly started: number) {
    this.lastReceived = this.idleSince = this.lastSent = started;
  }

  onReceived(now: number): void {
    this.lastReceived = this.idleSince = now;
    this.awaitingAnswer = false;
    this.refusedSince = Infinity;
  }

  onElicitingSent(now: number): void {
    if (!this.awaitingAnswer) this.idleSince = now;
    this.awaitingAnswer = true;
    this.lastSent = now;
  }

  idleTimeout(settings: Settings): number {
    return Math.min(settings.idleTimeout || Infinity, this.peerIdleTimeout || Infinity);
  }

  idleDeadline(settings: Settings, probeTimeout: number): number {
    return this.idleSince + Math.max(this.idleTimeout(settings), 3 * probeTimeout);
  }

  keepAliveDeadline(settings: Settings): number {
    if (settings.keepAlive === 0) return Infinity;
    const interval = Math.min(settings.keepAlive, this.idleTimeout(settings) / 2);
    return Math.max(this.lastReceived, this.lastSent) + interval;
  }

  /** The peer's host says that its port is closed. Returns whether it has said so for long enough. */
  onRefused(now: number, settings: Settings, isClient: boolean): boolean {
    this.refusedSince = Math.min(this.refusedSince, now);
    return now - this.refusedSince >= (isClient ? CLIENT_PATIENCE : settings.keepAlive + SERVER_PATIENCE);
  }
}
