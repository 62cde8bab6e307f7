// Standard input and output, used without waiting. Other processes share their open files, and often one terminal,
// so neither O_NONBLOCK nor a terminal's modes are ours to change.
import fs from "node:fs";
import { isatty } from "node:tty";
import { reactor } from "../../src/stack.js";
import { codeOf } from "../errors.js";
import { native, type Shut } from "../local/native.js";

export const STDIN = 0;
export const STDOUT = 1;
const STDERR = 2;

/** The device number of /dev/ptmx. To open it again would make another terminal. */
const TERMINAL_MASTER = 0x502;

function isSameFile(first: number, second: number): boolean {
  const [a, b] = [fs.fstatSync(first), fs.fstatSync(second)];
  return a.dev === b.dev && a.ino === b.ino;
}

/** A non-blocking open file of our own for the same pipe or terminal. Another user's cannot be opened. */
function reopen(fd: number): number | undefined {
  const { O_RDONLY, O_WRONLY, O_NONBLOCK, O_NOCTTY } = fs.constants;
  try {
    return fs.openSync(`/proc/self/fd/${fd}`, (fd === STDIN ? O_RDONLY : O_WRONLY) | O_NONBLOCK | O_NOCTTY);
  } catch {
    return undefined;
  }
}

/**
 * At its exit Node puts back the terminal's modes as it found them, unless the descriptors are closed. SSH's proxy
 * exits after SSH, when the shell has set modes of its own.
 */
export function leaveTerminalAlone(): void {
  process.on("exit", () => {
    for (const fd of [STDIN, STDOUT, STDERR]) native.localClose(fd);
  });
}

export class Standard {
  private open = true;
  private isSocket: boolean;
  /** The descriptor that we read or write. */
  private used: number;
  /** There is no other way than to set O_NONBLOCK for the length of each call. */
  private readonly borrowsFlag: boolean;

  constructor(private readonly fd: number) {
    const file = fs.fstatSync(fd);
    const own = file.isFIFO() || (isatty(fd) && file.rdev !== TERMINAL_MASTER) ? reopen(fd) : undefined;
    this.isSocket = file.isSocket();
    this.used = own ?? fd;
    this.borrowsFlag = own === undefined && (file.isFIFO() || file.isCharacterDevice());
  }

  watch(events: number, onReady: () => void): void {
    try {
      reactor.watch(this.used, { onReady }, events);
    } catch (error) {
      // A file is always ready, and epoll refuses it.
      if (codeOf(error) !== "EPERM") throw error;
    }
  }

  unwatch(): void {
    if (this.open) reactor.unwatch(this.used);
  }

  read(memory: Uint8Array, spans: Int32Array, count: number): number {
    if (this.isSocket) return native.plainReceive(this.fd, memory, spans, count);
    return this.transfer(native.plainRead, memory, spans, count);
  }

  write(memory: Uint8Array, spans: Int32Array, count: number): number {
    if (this.isSocket) return native.pairGive(this.fd, memory, spans, count, 0);
    return this.transfer(native.plainWrite, memory, spans, count);
  }

  /** Lets the other end see that we are done, while we still use the other descriptor. */
  close(how: Shut, other: Standard): void {
    if (!this.open) return;
    this.unwatch();
    this.open = false;
    // A socket that also carries our messages must stay open for them, unless it is the whole connection.
    if (!isSameFile(this.fd, STDERR) || isSameFile(this.fd, other.fd)) native.localShutdown(this.fd, how);
    fs.closeSync(this.fd);
    // The number must not pass to another file.
    fs.openSync("/dev/null", "r+");
    if (this.used !== this.fd) fs.closeSync(this.used);
    this.used = this.fd;
    this.isSocket = false;
  }

  private transfer(
    call: typeof native.plainRead,
    memory: Uint8Array,
    spans: Int32Array,
    count: number,
  ): number {
    const wasBlocking = this.borrowsFlag && native.plainSetBlocking(this.fd, 0) === 1;
    const result = call(this.used, memory, spans, count);
    if (wasBlocking) native.plainSetBlocking(this.fd, 1);
    return result;
  }
}
