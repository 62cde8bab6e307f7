// After a fallback the program already holds a pair, so the server relays between that and the program's own
// TCP socket. This gives that socket the buffers, and the events, of a stream.
import { reactor } from "../../src/stack.js";
import { StreamCode } from "../peers/api.js";
import type { FarHandler, FarSide, FarStream } from "./far-side.js";
import { errno } from "./native.js";
import { Gone, type NearHandler } from "./near-side.js";
import type { PathInfo } from "./protocol.js";
import type { TcpSocket } from "./tcp-socket.js";

const HALF = 32 * 1024;

const span = new Int32Array(2);

/** Outgoing bytes wait in the first half of `memory`, and incoming ones in the second. */
export class TcpSide implements FarSide, FarStream, NearHandler {
  readonly stream: FarStream = this;
  readonly memory = Buffer.allocUnsafeSlow(2 * HALF);
  readonly unanswered = false;
  bytesWritten = 0;
  bytesRead = 0;
  readable = 0;
  complete = false;

  private handler: FarHandler | undefined;
  private readAt = 0;
  private sendAt = 0;
  private sendEnd = 0;
  private urgentNext = false;
  private ending: "no" | "wanted" | "sent" = "no";
  /** Somebody waits for the acknowledgement of all that was written. */
  private hurried = false;
  private stopped = false;
  private resumes = false;
  private closed = false;

  constructor(private readonly socket: TcpSocket) {}

  get unacknowledged(): number {
    return this.stopped ? 0 : this.unsent + this.socket.unacknowledged;
  }

  get bytesAcknowledged(): number {
    const { socket } = this;
    // The kernel counts our end as a byte, and forgets what was unacknowledged when the connection fails.
    const outstanding = Math.max(socket.unacknowledged - (this.ending === "sent" ? 1 : 0), 0);
    return this.bytesWritten - this.unsent - outstanding;
  }

  /** The neighbour's window is hidden from us. It is taken as shut while the kernel has no room. */
  get sendLimit(): number {
    return this.bytesWritten - this.unsent + (this.socket.full ? 0 : 1);
  }

  private get bothEnded(): boolean {
    return this.complete && this.ending === "sent";
  }

  private get unsent(): number {
    return this.sendEnd - this.sendAt;
  }

  attach(handler: FarHandler): void {
    this.handler = handler;
    this.socket.attach(this);
  }

  reserve(spans: Int32Array, limit: number): number {
    if (this.unsent > 0 || this.closed) return 0;
    spans[0] = 0;
    spans[1] = this.urgentNext ? 1 : Math.min(limit, HALF);
    return 1;
  }

  commit(length: number): void {
    this.sendAt = 0;
    this.sendEnd = length;
    this.bytesWritten += length;
    this.flush();
  }

  end(): void {
    this.ending = "wanted";
    this.flush();
    this.resume();
  }

  peek(spans: Int32Array, limit: number): number {
    spans[0] = HALF + this.readAt;
    spans[1] = Math.min(limit, this.readable);
    return this.readable > 0 ? 1 : 0;
  }

  consume(length: number): void {
    this.readAt += length;
    this.readable -= length;
    this.bytesRead += length;
    if (this.readable === 0 && this.socket.hasBytes) this.resume();
  }

  markUrgent(ready: () => void): void {
    reactor.defer(() => {
      this.urgentNext = true;
      ready();
    });
  }

  hurry(): void {
    this.hurried = true;
    this.resume();
  }

  refuseInput(): void {
    if (!this.closed) this.socket.refuseOutput();
  }

  abort(code?: StreamCode): void {
    if (this.closed) return;
    this.closed = true;
    if (code === StreamCode.Forgotten) this.socket.abandon();
    else this.socket.close(errno.ECONNRESET, true, () => {});
  }

  path(): PathInfo {
    return {};
  }

  onNearChange(): void {
    const { socket, handler } = this;
    if (this.closed || !handler) return;
    const waited = this.unsent > 0;
    this.flush();
    if (waited && this.unsent === 0) handler.onWritable();
    this.fill(handler);
    if (this.closed) return;
    if (socket.gone !== Gone.No) this.onFailed(handler);
    else if (this.hurried ? this.unsent === 0 : this.bothEnded) this.awaitAcknowledgement(handler);
  }

  private awaitAcknowledgement(handler: FarHandler): void {
    if (this.socket.unacknowledged > 0) {
      // The socket reports a change once this has run.
      this.socket.whenAcknowledged(() => {});
      return;
    }
    handler.onDrained();
    if (this.bothEnded) this.close(handler, undefined);
  }

  /** The program's writes fail now, although it may be slow to read what came before the failure. */
  private onFailed(handler: FarHandler): void {
    const { socket } = this;
    if (!socket.ended && this.readable === 0) return;
    const timedOut = socket.error === errno.ETIMEDOUT;
    if (!this.stopped && socket.gone === Gone.Reset && !(timedOut && socket.ended)) {
      this.stopped = true;
      handler.onStopSending(this, StreamCode.Abort);
    }
    if (socket.ended) this.close(handler, { kind: timedOut ? "timeout" : "reset" });
  }

  private close(handler: FarHandler, error: { readonly kind: string } | undefined): void {
    if (this.closed) return;
    this.closed = true;
    this.socket.close(0, true, () => handler.onClose(this, error));
  }

  /** Goes through the event loop, which keeps one busy connection from starving the rest. */
  private resume(): void {
    if (this.resumes) return;
    this.resumes = true;
    setImmediate(() => {
      this.resumes = false;
      this.onNearChange();
    });
  }

  private flush(): void {
    const { socket } = this;
    if (this.closed) return;
    while (this.unsent > 0) {
      span[0] = this.sendAt;
      span[1] = this.unsent;
      const urgent = this.urgentNext && this.sendEnd === 1;
      const sent = socket.full ? 0 : socket.give(this.memory, span, 1, urgent);
      if (sent <= 0) return;
      if (urgent) this.urgentNext = false;
      this.sendAt += sent;
    }
    if (this.ending !== "wanted") return;
    this.ending = "sent";
    socket.endInput();
  }

  private fill(handler: FarHandler): void {
    const { socket } = this;
    // A few rounds at a time, so that the failure of a connection is seen together with its last bytes.
    for (let round = 0; round < 16 && socket.hasBytes && this.readable === 0 && !this.closed; round++) {
      span[0] = HALF;
      span[1] = HALF;
      this.readAt = 0;
      this.readable = socket.take(this.memory, span, 1);
      this.complete = socket.ended && socket.endIsClean;
      if (socket.atUrgent) handler.onUrgent(this.bytesRead);
      else if (this.readable > 0 || this.complete) handler.onReadable();
    }
    if (socket.hasBytes && this.readable === 0) this.resume();
  }
}
