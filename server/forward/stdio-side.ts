// Standard input and output, as a pump's near side. Each may be a pipe, a socket, a terminal or a file.
import { systemError } from "../../src/core.js";
import { Ready } from "../../src/stack.js";
import { errno, native, Shut } from "../local/native.js";
import { Gone, type NearHandler, type NearSide } from "../local/near-side.js";
import { STDIN, STDOUT, Standard } from "./standard.js";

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
    const taken = this.stdin.read(memory, spans, count);
    if (taken > 0) return taken;
    this.hasBytes = false;
    if (taken === 0) this.ended = this.endIsClean = true;
    else if (taken !== -errno.EAGAIN) this.fail(taken, "read standard input");
    return 0;
  }

  give(memory: Uint8Array, spans: Int32Array, count: number): number {
    const sent = this.stdout.write(memory, spans, count);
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
    this.stdin.unwatch();
    this.stdout.unwatch();
    done();
  }

  private fail(result: number, action: string): void {
    this.failure ??= systemError(result, action);
    this.gone = Gone.Reset;
    this.hasBytes = false;
    this.ended = true;
  }
}
