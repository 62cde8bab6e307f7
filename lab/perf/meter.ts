// Turns a connection's running totals into one report for each interval.
import type { Connection } from "../../src/core.js";

/** Bytes are stream payload, and those sent count once they are acknowledged. */
export interface Counts {
  readonly bytesSent: number;
  readonly bytesReceived: number;
  readonly packetsSent: number;
  readonly packetsReceived: number;
  readonly packetsLost: number;
}

export interface Period extends Counts {
  /** When it ended, in seconds since the meter started. */
  readonly second: number;
  readonly seconds: number;
  /** Of the busier direction. */
  readonly bitsPerSecond: number;
  /** The congestion window in bytes, and the smoothed round trip in milliseconds, at its end. */
  readonly sendWindow: number;
  readonly roundTrip: number;
}

export type Payload = Pick<Counts, "bytesSent" | "bytesReceived">;

interface Reading extends Counts {
  readonly second: number;
}

const ZERO: Reading = {
  second: 0,
  bytesSent: 0,
  bytesReceived: 0,
  packetsSent: 0,
  packetsReceived: 0,
  packetsLost: 0,
};

export class Meter {
  private origin: number | undefined;
  private previous = ZERO;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly payload: Payload,
    /** Seconds. */
    private readonly interval: number,
    private readonly onInterval: (period: Period) => void,
  ) {}

  /** With a `duration`, the last interval ends there and `onEnd` follows it. */
  start(duration = Number.POSITIVE_INFINITY, onEnd: () => void = () => {}): void {
    const origin = performance.now();
    this.origin = origin;
    const schedule = (count: number): void => {
      const last = count * this.interval > duration - 1e-6;
      const second = last ? duration : Number((count * this.interval).toFixed(3));
      const tick = (): void => {
        const reading = this.read();
        this.onInterval({ ...this.between(this.previous, reading), second });
        this.previous = reading;
        if (last) onEnd();
        else schedule(count + 1);
      };
      this.timer = setTimeout(tick, Math.max(1, origin + second * 1000 - performance.now()));
    };
    schedule(1);
  }

  /** Gives the total. */
  stop(): Period {
    clearTimeout(this.timer);
    return this.between(ZERO, this.read());
  }

  private read(): Reading {
    const { packetsSent, packetsReceived, packetsLost } = this.connection.stats();
    const { bytesSent, bytesReceived } = this.payload;
    const second = this.origin === undefined ? 0 : (performance.now() - this.origin) / 1000;
    return { second, bytesSent, bytesReceived, packetsSent, packetsReceived, packetsLost };
  }

  private between(from: Reading, to: Reading): Period {
    const change = (key: keyof Reading): number => to[key] - from[key];
    const { congestionWindow, smoothedRtt } = this.connection.stats();
    const seconds = change("second");
    const bytes = Math.max(change("bytesSent"), change("bytesReceived"));
    return {
      second: to.second,
      seconds,
      bitsPerSecond: seconds > 0 ? (bytes * 8) / seconds : 0,
      bytesSent: change("bytesSent"),
      bytesReceived: change("bytesReceived"),
      packetsSent: change("packetsSent"),
      packetsReceived: change("packetsReceived"),
      packetsLost: change("packetsLost"),
      sendWindow: Math.round(congestionWindow),
      roundTrip: smoothedRtt,
    };
  }
}
