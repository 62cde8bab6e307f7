// What `quicify perf` says about a connection: qperf's lines as things happen, or one JSON object at the end.
import { type Connection, formatAddress, printable, QuicError } from "../../src/core.js";
import type { Period } from "./meter.js";

const JSON_VERSION = 1;

export interface Output {
  readonly format: "text" | "raw" | "json";
  print(line: string): void;
}

/** A proxy has two: "downstream" to its client and "upstream" to its server. */
export type Side = "client" | "server" | "downstream" | "upstream";

export function formatRate(bitsPerSecond: number, raw: boolean): string {
  if (raw) return `${Math.round(bitsPerSecond)} bit/s`;
  const digits = Number(bitsPerSecond.toPrecision(4));
  const power = digits < 1 ? 0 : Math.min(4, Math.floor(Math.log10(digits) / 3));
  return `${Number((digits / 1000 ** power).toPrecision(4))} ${["", "k", "M", "G", "T"][power]}bit/s`;
}

/** A line for people, which JSON output leaves out. */
export function announce(output: Output, line: string): void {
  if (output.format !== "json") output.print(line);
}

/** qperf ends a measurement with transport code 0, and we with application code 0. Neither is an error. */
function describeClose(error: Error): string {
  const planned = error instanceof QuicError && error.kind === "peer" && error.code === 0;
  return planned
    ? `closed by remote${error.reason && `: ${printable(error.reason)}`}`
    : `closed: ${error.message}`;
}

export class Report {
  private readonly began = performance.now();
  private readonly intervals: Period[] = [];
  private connectionTime: number | undefined;
  private timeToFirstByte: number | undefined;

  /** `prefix` tells this connection's lines from those of others. */
  constructor(
    private readonly output: Output,
    private readonly side: Side,
    private readonly prefix = "",
  ) {}

  established({ handshake: { summary } }: Connection): void {
    this.connectionTime = performance.now() - this.began;
    this.say(`connection establishment time: ${Math.round(this.connectionTime)}ms`);
    if (summary.resumed) this.say(summary.earlyData ? "session resumed with 0-RTT" : "session resumed");
  }

  firstByte(): void {
    this.timeToFirstByte = performance.now() - this.began;
    this.say(`time to first byte: ${Math.round(this.timeToFirstByte)}ms`);
  }

  interval(period: Period): void {
    if (this.output.format === "json") this.intervals.push(period);
    const rate = formatRate(period.bitsPerSecond, this.output.format === "raw");
    const window = period.bytesSent > period.bytesReceived ? `send window: ${period.sendWindow}, ` : "";
    this.say(`second ${period.second}: ${rate}, ${window}${this.counts(period)}`);
  }

  /** `error` is left out when we ended the connection as planned. */
  finish(connection: Connection, total: Period, error?: Error): void {
    if (error && this.side !== "client") this.say(describeClose(error));
    if (total.seconds > 0) {
      const rate = formatRate(total.bitsPerSecond, this.output.format === "raw");
      this.say(`total: ${this.counts(total)}, average: ${rate}`);
    }
    if (this.output.format !== "json") return;
    const { side, connectionTime, timeToFirstByte, intervals } = this;
    const { resumed, earlyData } = connection.handshake.summary;
    const { congestion, initialWindow } = connection.settings;
    const about = { peer: formatAddress(connection.route.remote), quicVersion: connection.version };
    const start = { congestion, initialWindow, resumed, earlyData, connectionTime, timeToFirstByte };
    const end = { intervals, total, closed: error?.message };
    this.output.print(JSON.stringify({ version: JSON_VERSION, side, ...about, ...start, ...end }));
  }

  say(line: string): void {
    announce(this.output, this.prefix + line);
  }

  private counts(period: Period): string {
    return period.bytesSent > period.bytesReceived
      ? `bytes sent: ${period.bytesSent}, packets sent: ${period.packetsSent}, packets lost: ${period.packetsLost}`
      : `bytes received: ${period.bytesReceived}, packets received: ${period.packetsReceived}`;
  }
}
