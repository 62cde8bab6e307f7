// TCP's keep-alive and user timeout, for one socket. A pause of this process is not the peer's silence, so
// the watchdog counts its own looks, and not the time between them.
import type { Stream } from "../../src/core.js";
import { now } from "../../src/stack.js";
import type { ChannelOptions } from "./api.js";

/** A user timeout is looked at this many times in its course, but not more often than every few milliseconds. */
const LOOKS = 8;
const LEAST_PERIOD = 25;
/** The longest that Node's timers run. */
const MAX_DELAY = 2 ** 31 - 1;

export class Watchdog {
  private keepAliveTimer: NodeJS.Timeout | undefined;
  private progressTimer: NodeJS.Timeout | undefined;
  private probes = 0;
  private probedAt = 0;
  private acknowledged = -1;
  private stuckFor = 0;

  constructor(
    private readonly stream: Stream,
    private readonly options: ChannelOptions,
    private readonly onTimeout: (cause: string) => void,
  ) {
    const { keepAlive, userTimeout } = options;
    if (keepAlive) this.checkSilenceIn(keepAlive.idle);
    if (!userTimeout) return;
    const period = Math.max(LEAST_PERIOD, userTimeout / LOOKS);
    this.progressTimer = setInterval(() => this.checkProgress(period, userTimeout), period).unref();
  }

  stop(): void {
    clearTimeout(this.keepAliveTimer);
    clearInterval(this.progressTimer);
    this.keepAliveTimer = undefined;
  }

  private checkSilenceIn(delay: number): void {
    // Timers run before sockets are read, and the answer may be waiting in one.
    const look = (): void => void setImmediate(() => this.checkSilence());
    this.keepAliveTimer = setTimeout(look, Math.min(delay, MAX_DELAY)).unref();
  }

  private checkSilence(): void {
    const { stream, options } = this;
    if (!this.keepAliveTimer || !options.keepAlive) return;
    const { idle, interval, count } = options.keepAlive;
    const { lastReceived } = stream.connection.stats();
    const silence = now() - lastReceived;
    // As in TCP, keep-alive has no say while bytes are on their way.
    if (lastReceived >= this.probedAt || stream.unacknowledged > 0) this.probes = 0;
    const spent = options.userTimeout
      ? idle + this.probes * interval >= options.userTimeout
      : this.probes >= count;
    if (this.probes === 0 && silence < idle) {
      this.checkSilenceIn(idle - silence);
    } else if (this.probes > 0 && spent) {
      this.onTimeout("the peer did not answer keep-alive");
    } else {
      this.probes++;
      this.probedAt = now();
      stream.connection.ping();
      this.checkSilenceIn(interval);
    }
  }

  private checkProgress(period: number, limit: number): void {
    const { unacknowledged, bytesAcknowledged } = this.stream;
    const stuck = unacknowledged > 0 && bytesAcknowledged === this.acknowledged;
    this.acknowledged = unacknowledged > 0 ? bytesAcknowledged : -1;
    this.stuckFor = stuck ? this.stuckFor + period : 0;
    if (this.stuckFor >= limit) this.onTimeout("the peer took nothing within the user timeout");
  }
}
