// A connection to the program, as a socket for Node's HTTP/1.1 client. To the pump it is a far side, so the
// program meets the same endings as with a QUIC peer, and its resets are never taken for ends.
import { Duplex } from "node:stream";
import { EMPTY } from "../../src/core.js";
import { reactor } from "../../src/stack.js";
import type { FarHandler, FarSide, FarStream } from "../local/far-side.js";
import type { PathInfo } from "../local/protocol.js";
import { StreamCode } from "../peers/api.js";
import { ResponseHeads } from "./response-head.js";

const HALF = 256 * 1024;
/** What is read from the program at once while its client has no room. A stalled request holds a few of these. */
const LEAST_READ = 16 * 1024;
/** Bytes pass through here within one call of the pump: the program's in the first half, and ours in the second. */
const memory = Buffer.allocUnsafeSlow(2 * HALF);

class Side implements FarSide, FarStream {
  readonly stream: FarStream = this;
  readonly memory = memory;
  readonly unanswered = false;
  readonly unacknowledged = 0;
  handler: FarHandler | undefined;
  bytesWritten = 0;
  bytesRead = 0;
  complete = false;
  /** The program's output has ended cleanly. */
  delivered = false;
  /** What is on its way to the program. */
  outgoing = EMPTY;
  onSent: (() => void) | undefined;
  full = false;
  /** The program reads no more. Its answer may still come. */
  deaf = false;

  constructor(private readonly socket: ProgramSocket) {}

  get readable(): number {
    return this.outgoing.length;
  }

  get bytesAcknowledged(): number {
    return this.bytesWritten;
  }

  get sendLimit(): number {
    return this.bytesWritten + (this.full ? 0 : HALF);
  }

  attach(handler: FarHandler): void {
    this.handler = handler;
  }

  reserve(spans: Int32Array, limit: number): number {
    spans[0] = 0;
    spans[1] = Math.min(limit, HALF, Math.max(LEAST_READ, this.socket.reader?.room ?? 0));
    return this.full ? 0 : 1;
  }

  commit(length: number): void {
    if (length === 0) return;
    this.bytesWritten += length;
    const chunk = Buffer.allocUnsafe(length);
    memory.copy(chunk, 0, 0, length);
    // The parser may find room again before `push` returns.
    this.full = true;
    if (this.socket.receive(chunk)) this.full = false;
  }

  end(): void {
    this.delivered = true;
    this.socket.receive(null);
    this.closeIfOver();
  }

  peek(spans: Int32Array, limit: number): number {
    const { outgoing } = this;
    spans[0] = HALF;
    spans[1] = Math.min(limit, HALF, outgoing.length);
    memory.set(outgoing.length === spans[1] ? outgoing : outgoing.subarray(0, spans[1]), HALF);
    return spans[1] > 0 ? 1 : 0;
  }

  consume(length: number): void {
    this.bytesRead += length;
    if (length < this.outgoing.length) this.outgoing = this.outgoing.subarray(length);
    else this.finishWrite();
  }

  markUrgent(ready: () => void): void {
    reactor.defer(ready);
  }

  hurry(): void {}

  refuseInput(): void {
    this.deaf = true;
    this.finishWrite();
  }

  abort(): void {
    this.handler = undefined;
    this.refuseInput();
    if (!this.delivered) this.socket.onCut();
  }

  path(): PathInfo {
    return {};
  }

  /** Calls the pump later, as it demands. */
  tell(event: (handler: FarHandler) => void): void {
    reactor.defer(() => this.handler && event(this.handler));
  }

  closeIfOver(): void {
    if (this.complete && this.delivered) this.tell((handler) => handler.onClose(this, undefined));
  }

  private finishWrite(): void {
    const { onSent } = this;
    this.outgoing = EMPTY;
    this.onSent = undefined;
    if (onSent) process.nextTick(onSent);
  }
}

const onReadable = (handler: FarHandler): void => handler.onReadable();
const onWritable = (handler: FarHandler): void => handler.onWritable();

export class ProgramSocket extends Duplex {
  /** No request is in hand, so the program has nothing to say. */
  idle = false;
  /** Where the response goes, which says how much is worth reading. */
  reader: { readonly room: number } | undefined;
  /** The program has said that it takes no further request here. */
  spent = false;
  readonly heads = new ResponseHeads();
  private readonly side: Side = new Side(this);
  private resets = false;

  constructor() {
    super({ highWaterMark: LEAST_READ, allowHalfOpen: true });
    this.on("error", () => {});
  }

  get bytesRead(): number {
    return this.side.bytesWritten;
  }

  /** The program has ended or reset the connection. */
  get isOver(): boolean {
    return this.side.delivered || this.side.deaf;
  }

  /** For the one who reached the program. Undefined if the connection is no longer wanted. */
  accept(): FarSide | undefined {
    return this.destroyed ? undefined : this.side;
  }

  refuse(): void {
    this.destroy(new Error("the program does not take the connection"));
  }

  /** Node calls this after a response that ends its connection. */
  destroySoon(): void {
    this.end(() => this.destroy());
  }

  /** Makes the program see a reset. */
  cut(): void {
    this.resets = true;
    this.destroy();
  }

  /** Returns whether there is room for more. */
  receive(chunk: Buffer | null): boolean {
    if (this.idle) this.destroy();
    if (this.destroyed) return true;
    const bytes = chunk && this.heads.pass(chunk);
    return bytes?.length === 0 || this.push(bytes);
  }

  /** What the program wrote before its reset may be a whole response, and is read first. */
  onCut(): void {
    if (this.destroyed) return;
    if (this.readableLength > 0) this.once("data", () => process.nextTick(() => this.onCut()));
    else this.destroy(new Error("the program reset the connection"));
  }

  override _read(): void {
    if (!this.side.full) return;
    this.side.full = false;
    this.side.tell(onWritable);
  }

  override _write(chunk: Buffer, _encoding: string, done: () => void): void {
    const { side } = this;
    if (side.deaf || chunk.length === 0) {
      done();
      return;
    }
    side.outgoing = chunk;
    side.onSent = done;
    side.tell(onReadable);
  }

  override _writev(chunks: { chunk: Buffer }[], done: () => void): void {
    const parts = chunks.map(({ chunk }) => chunk).filter((chunk) => chunk.length > 0);
    this._write(parts.length === 1 ? parts[0] : Buffer.concat(parts), "buffer", done);
  }

  override _final(done: () => void): void {
    this.side.complete = true;
    this.side.tell(onReadable);
    this.side.closeIfOver();
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    const { side } = this;
    const resets = this.resets || error !== null || side.readable > 0;
    side.refuseInput();
    side.complete ||= !resets;
    side.full = false;
    side.tell((handler) => {
      if (resets) handler.onReset(side, StreamCode.Abort);
      else handler.onReadable();
      side.handler?.onClose(side, side.delivered && !resets ? undefined : { kind: "reset" });
    });
    done(error);
  }
}
