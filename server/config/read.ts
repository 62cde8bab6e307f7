// The one place where users' files are read and decoded.
import type { Stats } from "node:fs";
import { printable } from "../../src/core.js";
import { causeOf, codeOf, UserError } from "../errors.js";

// An import of node:fs would load its streams and promises too, on every start of `quicify run`.
const fs = process.getBuiltinModule("node:fs");

export const MAX_FILE_BYTES = 16 * 1024 * 1024;
const CHUNK = 65_536;
const TOO_LARGE = "it is larger than 16 MiB";
const WITHOUT_WAITING = fs.constants.O_RDONLY | fs.constants.O_NONBLOCK;

/** A file could not be read. `code` is the system's, if it gave one. */
export class ReadError extends UserError {
  readonly code: string | undefined;

  constructor(file: string, cause: unknown) {
    super(`cannot read ${printable(file)}: ${codeOf(cause) === "ENOENT" ? "no such file" : causeOf(cause)}`);
    this.code = codeOf(cause);
  }
}

/** An error that says nothing about the file, however long it lasts. */
export const isShortage = (error: unknown): boolean =>
  /^E(MFILE|NFILE|NOMEM|NOBUFS|AGAIN|INTR)$/.test(codeOf(error) ?? "");

/** What each pipe held. A second read would wait for a writer, or find it empty. */
const piped = new Map<string, Buffer>();

const isPipe = (status: Stats): boolean => status.isFIFO() || status.isCharacterDevice();

let descriptorOwner: number | undefined;

/** Makes /dev/stdin, /dev/fd/N and /proc/self/fd/N name that process's descriptors, for `readBytes`. */
export function readDescriptorsOf(pid: number): void {
  descriptorOwner = pid;
}

function located(file: string): string {
  const match = /^\/(?:dev\/stdin|(?:dev|proc\/self)\/fd\/(\d+))$/.exec(file);
  return match && descriptorOwner ? `/proc/${descriptorOwner}/fd/${match[1] ?? 0}` : file;
}

function readToEnd(fd: number): Buffer {
  const chunks: Buffer[] = [];
  let chunk = Buffer.allocUnsafe(CHUNK);
  for (let total = 0, filled = 0; total <= MAX_FILE_BYTES; ) {
    const count = fs.readSync(fd, chunk, filled, CHUNK - filled, null);
    if (count === 0) return Buffer.concat([...chunks, chunk.subarray(0, filled)]);
    total += count;
    filled = (filled + count) % CHUNK;
    if (filled > 0) continue;
    chunks.push(chunk);
    chunk = Buffer.allocUnsafe(CHUNK);
  }
  throw new Error(TOO_LARGE);
}

function read(file: string, takesPipe: boolean): Buffer {
  let fd: number | undefined;
  try {
    const kept = piped.get(file);
    if (kept && !fs.statSync(located(file), { throwIfNoEntry: false })?.isFile()) return kept;
    fd = fs.openSync(located(file), takesPipe ? "r" : WITHOUT_WAITING);
    const status = fs.fstatSync(fd);
    if (!takesPipe && status.isFIFO()) throw new Error("it is a pipe");
    const bytes = readToEnd(fd);
    if (takesPipe && isPipe(status)) piped.set(file, bytes);
    return bytes;
  } catch (error) {
    throw new ReadError(file, error);
  } finally {
    if (fd !== undefined) fs.closeSync(fd);
  }
}

/** For a process that is starting. It waits for a pipe, and gives up on an endless one. */
export const readBytes = (file: string): Buffer => read(file, true);

/** For a process that is serving, and so may wait for nothing. A pipe gives what it gave at the start. */
export async function rereadBytes(file: string): Promise<Buffer> {
  const kept = piped.get(file);
  try {
    if (kept && !(await fs.promises.stat(file).catch(() => undefined))?.isFile()) return kept;
    const handle = await fs.promises.open(file, WITHOUT_WAITING);
    try {
      const status = await handle.stat();
      if (isPipe(status)) throw new Error("it is a pipe or a device, which is read only at the start");
      if (status.size > MAX_FILE_BYTES) throw new Error(TOO_LARGE);
      return await handle.readFile();
    } finally {
      await handle.close();
    }
  } catch (error) {
    throw new ReadError(file, error);
  }
}

/** One of the two above. */
export type Read = (file: string) => Buffer | Promise<Buffer>;

function encodingOf([first, second]: Uint8Array): string {
  // Without a byte-order mark, UTF-16 shows by the zero half of its first, ASCII character.
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return "utf-16be";
  return "utf-8";
}

/** Text as editors save it: UTF-8 or UTF-16, with or without byte-order marks, with any line ending. */
export function decodeText(bytes: Uint8Array): string {
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  return text
    .replace(/\r+\n?/g, (ends) => "\n".repeat(ends.endsWith("\n") ? 1 : ends.length))
    .replace(/^\uFEFF+/gm, "");
}

/** Throws if a value came from bytes that could not be decoded, such as those of a legacy code page. */
export function checkDecoded(value: string): void {
  if (value.includes("\uFFFD")) throw new UserError("this is not UTF-8 or UTF-16; save the file as UTF-8");
}

/** A link that leads nowhere is there. Its file is missing, which is not the same as there being none. */
export function isThere(file: string): boolean {
  try {
    return fs.lstatSync(file, { throwIfNoEntry: false }) !== undefined;
  } catch {
    return false;
  }
}

/** For the files that quicify writes too, which cannot be pipes. */
export function readTextIfPresent(file: string): string | undefined {
  try {
    return decodeText(read(file, false));
  } catch (error) {
    if (codeOf(error) === "ENOENT" && !isThere(file)) return undefined;
    throw error;
  }
}
