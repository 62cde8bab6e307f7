// Takes connections on the control socket, and reads one whole request from each.
import fs from "node:fs";
import { Ready, reactor, type Watcher } from "../../src/stack.js";
import { closeAll, errno, MAX_FDS, native } from "./native.js";
import {
  malformed,
  REQUEST_HEADER_LENGTH,
  Refusal,
  type RequestHeader,
  readRequestHeader,
} from "./protocol.js";

/** Connections whose request is incomplete. Past this number, the oldest is dropped. */
const MAX_WAITING = 1024;
const ACCEPT_RETRY = 100;
/** Enough for every request of the hook's in one read. */
const FIRST_READ = 1024;

export interface Request {
  /** The connection. It and `fds` are the handler's to close. */
  readonly fd: number;
  readonly fds: number[];
  readonly type: number;
  readonly body: Buffer;
  readonly uid: number;
  readonly pid: number;
  readonly pass: Buffer;
}

export interface RequestHandler {
  onRequest(request: Request): void;
  /** The connection is the handler's to answer and close. */
  onRefusal(fd: number, uid: number, refusal: Refusal): void;
}

const credentials = new Int32Array(3);
const received = new Int32Array(1 + MAX_FDS);

class Reader implements Watcher {
  private readonly fds: number[] = [];
  private readonly uid: number;
  private readonly pid: number;
  private bytes = Buffer.allocUnsafe(FIRST_READ);
  private length = 0;

  constructor(
    private readonly fd: number,
    private readonly waiting: Set<Reader>,
    private readonly handler: RequestHandler,
  ) {
    credentials.fill(-1);
    native.localCredentials(fd, credentials);
    this.pid = credentials[0];
    this.uid = credentials[1] >>> 0;
  }

  onReady(): void {
    let header: RequestHeader | undefined;
    try {
      header = this.read();
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      this.stopWaiting();
      closeAll(this.fds);
      this.handler.onRefusal(this.fd, this.uid, error);
      return;
    }
    if (!header) return;
    this.stopWaiting();
    const { fd, fds, uid } = this;
    const body = this.bytes.subarray(REQUEST_HEADER_LENGTH, this.length);
    this.handler.onRequest({
      fd,
      fds,
      type: header.type,
      body,
      uid,
      pid: header.pid || this.pid,
      pass: header.pass,
    });
  }

  drop(): void {
    this.stopWaiting();
    closeAll([this.fd, ...this.fds]);
  }

  private stopWaiting(): void {
    if (this.waiting.delete(this)) reactor.unwatch(this.fd);
  }

  private wait(): void {
    if (this.waiting.has(this)) return;
    if (this.waiting.size >= MAX_WAITING) this.waiting.values().next().value?.drop();
    this.waiting.add(this);
    reactor.watch(this.fd, this, Ready.In);
  }

  /** Gives the header once the request is whole. */
  private read(): RequestHeader | undefined {
    for (;;) {
      const count = native.localReceive(this.fd, this.bytes.subarray(this.length), received);
      if (count === -errno.EMFILE) {
        throw new Refusal(
          errno.ENOBUFS,
          "descriptors were lost: the server has none free, or too many were sent",
        );
      }
      if (count <= 0) {
        if (count === -errno.EAGAIN) this.wait();
        else if (this.length > 0) throw malformed("it ends early");
        else this.drop();
        return undefined;
      }
      this.length += count;
      for (let i = 1; i <= received[0]; i++) this.fds.push(received[i]);
      if (this.fds.length > MAX_FDS) throw malformed("it has too many descriptors");

      const header = readRequestHeader(this.bytes.subarray(0, this.length));
      if (!header) continue;
      const whole = REQUEST_HEADER_LENGTH + header.length;
      if (this.length > whole) throw malformed("bytes follow its end");
      if (this.length === whole) return header;
      if (whole > this.bytes.length) this.bytes = Buffer.concat([this.bytes], whole);
    }
  }
}

function openSpare(): number {
  try {
    return fs.openSync("/dev/null", "r");
  } catch {
    return -1;
  }
}

export class Requests {
  private readonly waiting = new Set<Reader>();
  private retry: NodeJS.Timeout | undefined;
  /** Given up when no descriptor is free, since a request that waited would turn a reset into a clean close. */
  private spare = openSpare();

  constructor(
    private readonly listeners: readonly number[],
    private readonly handler: RequestHandler,
    private readonly onAcceptError: (result: number) => void,
  ) {
    for (const fd of listeners) reactor.watch(fd, { onReady: () => this.accept(fd) }, Ready.In);
  }

  /**
   * Serves what has arrived on connections that were accepted earlier. A program's requests come on separate
   * connections, and this keeps them in order.
   */
  catchUp(): void {
    for (const reader of this.waiting) reader.onReady();
  }

  close(): void {
    clearTimeout(this.retry);
    if (this.spare >= 0) native.localClose(this.spare);
    this.spare = -1;
    for (const fd of this.listeners) reactor.unwatch(fd);
    for (const reader of this.waiting) reader.drop();
  }

  private next(listener: number): number {
    const fd = native.localAccept(listener, 1);
    if ((fd !== -errno.EMFILE && fd !== -errno.ENFILE) || this.spare < 0) return fd;
    native.localClose(this.spare);
    this.spare = -1;
    return native.localAccept(listener, 1);
  }

  private accept(listener: number): void {
    let fd = this.next(listener);
    for (; fd >= 0; fd = this.next(listener)) new Reader(fd, this.waiting, this.handler).onReady();
    if (this.spare < 0) this.spare = openSpare();
    if (fd === -errno.EAGAIN || this.retry) return;
    // No new edge would announce the connections that are waiting already.
    this.onAcceptError(fd);
    this.retry = setTimeout(() => {
      this.retry = undefined;
      for (const each of this.listeners) this.accept(each);
    }, ACCEPT_RETRY);
  }
}
