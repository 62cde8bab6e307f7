// Whether the peer is still there: the idle timeout (RFC 9000 section 10.1), keep-alive, and ICMP.
import type { Trouble } from "../errors.js";
import type { Settings } from "../settings.js";
import { Progress } from "./progress.js";

/**
 * A firewall that is reloading says "port unreachable", just as a host whose server has died. So the peer counts
 * as dead only after this much silence, with no more than a ping's interval of it free of such reports.
 */
const DEAD_AFTER = 16_000;
const LEAST_REFUSAL = 10_000;
/** Reports further apart than this, or than a few probe timeouts, are separate events. */
const REFUSAL_GAP = 5000;

export class Liveness {
  lastReceived: number;
  peerIdleTimeout = 0;
  trouble: Trouble | undefined;
  troubleSince = Infinity;
  readonly progress = new Progress();
  private idleSince: number;
  private lastSent: number;
  private awaitingAnswer = false;
  private refusedSince = Infinity;
  private refusedAt = -Infinity;

  constructor(readonly started: number) {
    this.lastReceived = this.idleSince = this.lastSent = started;
  }

  onReceived(now: number): void {
    this.lastReceived = this.idleSince = now;
    this.awaitingAnswer = false;
    this.refusedAt = -Infinity;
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
  onRefused(now: number, probeTimeout: number): boolean {
    if (now - this.refusedAt > Math.max(REFUSAL_GAP, 3 * probeTimeout)) this.refusedSince = now;
    this.refusedAt = now;
    return now - this.refusedSince >= LEAST_REFUSAL && now - this.lastReceived >= DEAD_AFTER;
  }
}
