// Standard input and output, as a pump's near side. Each may be a pipe, a socket, a terminal or a file.
import fs from "node:fs";
import { systemError } from "../../src/core.js";
import { Ready, reactor } from "../../src/stack.js";
import { codeOf } from "../errors.js";
import { errno, native, Shut } from "../local/native.js";
import { Gone, type NearHandler, type NearSide } from "../local/near-side.js";

const STDIN = 0;
const STDOUT = 1;
const STDERR = 2;

function isSameFile(first: number, second: number): boolean {
  const [a, b] = [fs.fstatSync(first), fs.fstatSync(second)];
  return a.dev === b.dev && a.ino === b.ino;
}

/** One of the two descriptors. Other processes may share it, so it is left as it was found. */
class Standard {
  private open = true;
  private readonly wasBlocking: boolean;

  constructor(readonly fd: number) {
    this.wasBlocking = native.plainSetBlocking(fd, 0) === 1;
  }

  watch(events: number, onReady: () => void): void {
    try {
      reactor.watch(this.fd, { onReady }, events);
    } catch (error) {
      // A file is always ready, and epoll refuses it.
      if (codeOf(error) !== "EPERM") throw error;
    }
  }

  /** Lets the other end see that we are done, while we still use the other descriptor. */
  close(how: Shut, other: Standard): void {
    if (!this.open) return;
    this.open = false;
    reactor.unwatch(this.fd);
    // A socket that also carries our messages must stay open for them, unless it is the whole connection.
    if (!isSameFile(this.fd, STDERR) || isSameFile(this.fd, other.fd)) native.localShutdown(this.fd, how);
    // The two may be one open file, which has one such flag.
    if (this.wasBlocking || other.wasBlocking) native.plainSetBlocking(this.fd, 1);
    if (other.open) native.plainSetBlocking(other.fd, 0);
    fs.closeSync(this.fd);
    // The number must not pass to another file.
    fs.openSync("/dev/null", "r+");
  }
}

/** The pump's names are the program's: its output is our standard input. */
export class StdioSide implements NearSide {
  hasBytes = true;
  readonly atUrgent = false;
  ended = false;
  endIsClean = false;
  gone = Gone.No;
  full = false;
  readonly canHoldReset = true;
  /** Why one of the descriptors failed. */
  failure: Error | undefined;

  private readonly stdin = new Standard(STDIN);
  private readonly stdout = new Standard(STDOUT);

  attach(handler: NearHandler): void {
    this.stdin.watch(Ready.In | Ready.ReadHangUp, () => {
      this.hasBytes = !this.ended;
      handler.onNearChange();
    });
    this.stdout.watch(Ready.Out, () => {
      if (!this.full) return;
      this.full = false;
      handler.onNearChange();
    });
  }

  take(memory: Uint8Array, spans: Int32Array, count: number): number {
    const taken = native.plainRead(STDIN, memory, spans, count);
    if (taken > 0) return taken;
    this.hasBytes = false;
    if (taken === 0) this.ended = this.endIsClean = true;
    else if (taken !== -errno.EAGAIN) this.fail(taken, "read standard input");
    return 0;
  }

  give(memory: Uint8Array, spans: Int32Array, count: number): number {
    const sent = native.plainWrite(STDOUT, memory, spans, count);
    if (sent >= 0) return sent;
    this.full = sent === -errno.EAGAIN;
    if (this.full) return 0;
    this.fail(sent, "write to standard output");
    return -1;
  }

  endInput(): void {
    this.stdout.close(Shut.Write, this.stdin);
  }

  refuseOutput(): void {
    this.stdin.close(Shut.Read, this.stdout);
  }

  close(error: number, _hurried: boolean, done: () => void): void {
    // Only a TCP socket can show its reader a cut. Other readers have our exit status.
    if (error !== 0) native.localResetOnClose(STDOUT);
    else this.endInput();
    reactor.unwatch(STDIN);
    reactor.unwatch(STDOUT);
    done();
  }

  private fail(result: number, action: string): void {
    this.failure ??= systemError(result, action);
    this.gone = Gone.Reset;
    this.hasBytes = false;
    this.ended = true;
  }
}
