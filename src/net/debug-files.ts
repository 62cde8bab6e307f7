// The files that SSLKEYLOGFILE and QLOGDIR ask for. A file that cannot be written harms no connection.
import { appendFileSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import type { QlogSink } from "../quic/qlog.js";
import { messageOf } from "../text.js";

const QLOG_CHUNK = 64 * 1024;
const QLOG_DELAY = 500;
const warned = new Set<string>();

function attempt(what: string, action: () => void): void {
  try {
    action();
  } catch (error) {
    if (!warned.has(what)) process.emitWarning(`cannot write the ${what}: ${messageOf(error)}`);
    warned.add(what);
  }
}

export function keyLogTo(file: string): (line: string) => void {
  return (line) => attempt("key log", () => appendFileSync(file, `${line.trimEnd()}\n`, { mode: 0o600 }));
}

export function keyLogFromEnvironment(): ((line: string) => void) | undefined {
  const file = process.env.SSLKEYLOGFILE;
  return file ? keyLogTo(file) : undefined;
}

export function qlogFromEnvironment(id: string, role: string): QlogSink | undefined {
  const folder = process.env.QLOGDIR;
  if (!folder) return undefined;
  attempt("qlog", () => mkdirSync(folder, { recursive: true }));
  let pending = "";
  const flush = (): void => {
    const text = pending;
    pending = "";
    if (text !== "") attempt("qlog", () => appendFileSync(join(folder, `${id}_${role}.sqlog`), text));
  };
  const write = (text: string): void => {
    if (pending === "") setTimeout(flush, QLOG_DELAY).unref();
    pending += text;
    if (pending.length >= QLOG_CHUNK) flush();
  };
  return { write, end: flush };
}
