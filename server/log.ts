// The server's log, on standard error: JSON lines for machines, or plain lines for a terminal.
import { fstatSync, writeSync } from "node:fs";
import { isatty } from "node:tty";
import pino from "pino";
import { loadAddon, printable } from "../src/core.js";
import type { ServerSettings } from "./config/settings.js";

type Level = ServerSettings["logLevel"];
type Format = ServerSettings["logFormat"];
export type Fields = Readonly<Record<string, string | number | boolean | undefined>>;

/** Lines of one level and message, each second. The next one to pass says how many were dropped. */
const LINES_PER_SECOND = 20;
/** The same for the audit trail, which should miss no peer of a crowd. */
const AUDIT_LINES_PER_SECOND = 1000;
const MAX_MESSAGES = 1024;
const MAX_TEXT = 2048;
const STANDARD_ERROR = 2;

function asText(json: string): string {
  const { time, level, msg, pid: _pid, ...fields } = JSON.parse(json) as Fields;
  const pairs = Object.entries(fields).map(([name, value]) => {
    const shown = String(value);
    return ` ${name}=${/^[^\s"]+$/.test(shown) ? shown : `"${shown.replaceAll('"', '\\"')}"`}`;
  });
  return `${time} ${String(level).padEnd(5)} ${msg}${pairs.join("")}\n`;
}

/** Returns false for a line that it had to drop. */
type Sink = (line: string) => unknown;

/** A terminal or a pipe may stop taking output, and must not stop the sockets. A file takes each line at once. */
function openStandardError(): Sink {
  const { logOpen, logWrite } = loadAddon<{ logOpen(): number; logWrite(line: Uint8Array): number }>(
    "server.node",
  );
  if (!fstatSync(STANDARD_ERROR).isFile() && logOpen() === 0)
    return (line) => logWrite(Buffer.from(line)) === 1;
  return (line) => {
    try {
      return writeSync(STANDARD_ERROR, line);
    } catch {
      return false;
    }
  };
}

let standardError: Sink | undefined;

function writeToStandardError(line: string): unknown {
  standardError ??= openStandardError();
  return standardError(line);
}

/** Keep each message constant and put what varies in the fields, where peers' text is safe as it comes. */
export class Log {
  private readonly logger: pino.Logger;
  private readonly rates = new Map<string, { second: number; written: number; dropped: number }>();
  private plain = false;
  private taken = true;
  /** Lines that standard error had no room for. The next one that it takes says how many. */
  private lost = 0;

  constructor(level: Level = "info", format: Format = "auto", write: Sink = writeToStandardError) {
    this.logger = pino(
      {
        base: { pid: process.pid },
        timestamp: pino.stdTimeFunctions.isoTime,
        formatters: { level: (label) => ({ level: label }) },
      },
      {
        write: (line) => {
          this.taken = write(this.plain ? asText(line) : line) !== false;
        },
      },
    );
    this.configure(level, format);
  }

  configure(level: Level, format: Format): void {
    this.logger.level = level;
    this.plain = format === "text" || (format === "auto" && isatty(STANDARD_ERROR));
  }

  debug(message: string, fields?: Fields): void {
    this.write("debug", message, fields);
  }

  info(message: string, fields?: Fields): void {
    this.write("info", message, fields);
  }

  warn(message: string, fields?: Fields): void {
    this.write("warn", message, fields);
  }

  error(message: string, fields?: Fields): void {
    this.write("error", message, fields);
  }

  audit(level: Level, message: string, fields: Fields): void {
    this.write(level, message, fields, AUDIT_LINES_PER_SECOND);
  }

  private write(level: Level, message: string, fields: Fields = {}, limit = LINES_PER_SECOND): void {
    if (!this.logger.isLevelEnabled(level)) return;
    const second = Math.floor(Date.now() / 1000);
    const rate = this.rates.get(level + message) ?? { second, written: 0, dropped: 0 };
    if (this.rates.size >= MAX_MESSAGES) this.rates.clear();
    this.rates.set(level + message, rate);
    if (rate.second !== second) Object.assign(rate, { second, written: 0 });
    if (rate.written++ >= limit) {
      rate.dropped++;
      return;
    }
    const safe = Object.entries({
      ...fields,
      dropped: rate.dropped || undefined,
      lost: this.lost || undefined,
    }).map(([name, value]) => [name, typeof value === "string" ? printable(value, MAX_TEXT) : value]);
    rate.dropped = 0;
    this.logger[level](Object.fromEntries(safe), printable(message, MAX_TEXT));
    this.lost = this.taken ? 0 : this.lost + 1;
  }
}
