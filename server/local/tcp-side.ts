// After a fallback the program already holds a pair, so the server relays between that and the program's own
// TCP socket.
import { Ready, reactor, type Watcher } from "../../src/stack.js";
import type { Dial } from "../peers/api.js";
import type { FarHandler, FarSide, FarStream } from "./far-side.js";
import { errno, MAX_FDS, native, Shut } from "./native.js";
import { ENDPOINT_LENGTH, type PathInfo, type Setup, Tag } from "./protocol.js";

const HALF = 32 * 1024;
const SOL_SOCKET = 1;
const SO_ERROR = 4;
const SO_OOBINLINE = 10;
const IPPROTO_TCP = 6;
const TCP_NODELAY = 1;

const span = new Int32Array(2);
const noFds = new Int32Array(1 + MAX_FDS);

/** Connects `fd`, and calls `done` with 0 or the errno. The descriptor stays the caller's. */
export function connectTcp(fd: number, setup: Setup, done: (error: number) => void): Dial {
  const remote = setup.bytes.subarray(Tag.Remote, Tag.Remote + ENDPOINT_LENGTH);
  const started = native.localConnect(fd, setup.bytes[Tag.Family], remote);
  const onReady = (): void => {
    reactor.unwatch(fd);
    done(
      started < 0 && started !== -errno.EINPROGRESS
        ? -started
        : native.localGetOption(fd, SOL_SOCKET, SO_ERROR),
    );
  };
  // A socket whose connect failed at once counts as hung up, so it is reported too.
  reactor.watch(fd, { onReady }, Ready.Out);
  return { cancel: () => reactor.unwatch(fd) };
}

/** Outgoing bytes wait in the first half of `memory`, and incoming ones in the second. */
export class TcpSide implements FarSide, FarStream, Watcher {
  readonly stream: FarStream = this;
  readonly memory = Buffer.allocUnsafeSlow(2 * HALF);
  readonly unanswered = false;
  bytesWritten = 0;
  bytesRead = 0;
  readable = 0;
  complete = false;

  private readonly inbox = this.memory.subarray(HALF);
  private handler: FarHandler | undefined;
  private readAt = 0;
  private sendAt = 0;
  private sendEnd = 0;
  private urgentNext = false;
  private ending: "no" | "wanted" | "sent" = "no";
  /** The errno with which a send failed. */
  private sendError = 0;
  private readFailed = false;
  private closed = false;

  /** `release` closes `fd`. */
  constructor(
    private readonly fd: number,
    private readonly release: () => void,
  ) {
    // The program's writes have been gathered by the pair already. Urgent bytes must not get lost.
    native.localSetOption(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    native.localSetOption(fd, SOL_SOCKET, SO_OOBINLINE, 1);
  }

  get unacknowledged(): number {
    return this.sendEnd - this.sendAt;
  }

  get sendLimit(): number {
    return this.bytesWritten - this.unacknowledged;
  }

  attach(handler: FarHandler): void {
    this.handler = handler;
    reactor.watch(this.fd, this);
  }

  reserve(spans: Int32Array, limit: number): number {
    if (this.unacknowledged > 0 || this.closed) return 0;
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
    // Going through the event loop keeps one busy connection from starving the rest.
    if (this.readable === 0 && !this.closed) reactor.want(this.fd, Ready.All);
  }

  markUrgent(ready: () => void): void {
    reactor.defer(() => {
      this.urgentNext = true;
      ready();
    });
  }

  hurry(): void {}

  abort(): void {
    if (this.closed) return;
    native.localResetOnClose(this.fd);
    this.close();
    reactor.defer(() => this.handler?.onClose(this, undefined));
  }

  path(): PathInfo {
    return {};
  }

  onReady(): void {
    const waited = this.unacknowledged > 0;
    this.flush();
    if (waited && this.unacknowledged === 0) {
      this.handler?.onWritable();
      this.handler?.onDrained();
    }
    this.fill();
    if (this.closed) return;
    const cut = this.readFailed || (this.sendError !== 0 && this.complete);
    if (!cut && !(this.complete && this.ending === "sent")) return;
    this.close();
    this.handler?.onClose(this, cut ? { kind: "reset" } : undefined);
  }

  private close(): void {
    this.closed = true;
    reactor.unwatch(this.fd);
    this.release();
  }

  private flush(): void {
    if (this.closed || this.sendError !== 0) return;
    while (this.unacknowledged > 0) {
      span[0] = this.sendAt;
      span[1] = this.unacknowledged;
      const urgent = this.urgentNext && this.sendEnd === 1;
      const sent = native.pairGive(this.fd, this.memory, span, 1, urgent ? 1 : 0);
      if (sent === -errno.EAGAIN) return;
      if (sent < 0) {
        this.sendError = -sent;
        reactor.want(this.fd, Ready.All);
        return;
      }
      if (urgent) this.urgentNext = false;
      this.sendAt += sent;
    }
    if (this.ending !== "wanted") return;
    this.ending = "sent";
    native.localShutdown(this.fd, Shut.Write);
  }

  private fill(): void {
    if (this.readable > 0 || this.complete || this.closed) return;
    const count = native.localReceive(this.fd, this.inbox, noFds);
    if (count === -errno.EAGAIN) return;
    // A send that met the error has used it up, and the end that a read then finds is not a clean one.
    if (count < 0 || (count === 0 && this.sendError !== 0 && this.sendError !== errno.EPIPE)) {
      this.readFailed = true;
      return;
    }
    this.readAt = 0;
    this.readable = count;
    this.complete = count === 0;
    this.handler?.onReadable();
  }
}
