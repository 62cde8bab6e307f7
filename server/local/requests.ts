// Takes connections on the control socket, and reads one whole request from each.
import fs from "node:fs";
import { Ready, reactor, type Watcher } from "../../src/stack.js";
import { closeAll, errno, MAX_FDS, native } from "./native.js";
import {
  malformed,
  PASS_LENGTH,
  REQUEST_HEADER_LENGTH,
  Refusal,
  type RequestHeader,
  readRequestHeader,
} from "./protocol.js";

/** One user's connections whose request is incomplete. Past the number, that user's oldest is dropped. */
const MAX_WAITING: Readonly<Record<Standing, number>> = { own: 1024, admitted: 256, stranger: 32 };
/** The same for all strangers together, since one person may have many user IDs. */
const MAX_STRANGERS = 64;
/** Connections taken in one turn, so that a flood of them holds up no socket. */
const ACCEPT_BATCH = 256;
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

/** A stranger may yet show the pass, which comes with a request's first bytes. */
export type Standing = "own" | "admitted" | "stranger";

export interface RequestHandler {
  standingOf(uid: number): Standing;
  /** Throws a Refusal unless the caller may use the server. */
  identify(caller: { readonly uid: number; readonly pass: Buffer }): unknown;
  onRequest(request: Request): void;
  /** The connection is the handler's to answer and close. */
  onRefusal(fd: number, uid: number, refusal: Refusal): void;
}

const OWN_USER = process.geteuid?.();
const NO_PASS = Buffer.alloc(PASS_LENGTH);
const credentials = new Int32Array(3);
const received = new Int32Array(1 + MAX_FDS);

class Reader implements Watcher {
  private readonly fds: number[] = [];
  readonly uid: number;
  isStranger = false;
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
    if (this.uid !== OWN_USER) native.localNeverLinger();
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
    if (this.length > 0) this.checkCaller();
    const standing = this.handler.standingOf(this.uid);
    this.isStranger = standing === "stranger";
    if (this.waiting.has(this)) return;
    if (this.waiting.size >= MAX_WAITING.stranger) this.makeRoom(standing);
    this.waiting.add(this);
    reactor.watch(this.fd, this, Ready.In);
  }

  /** Before any descriptor is kept for a request that is incomplete. */
  private checkCaller(): void {
    const header = readRequestHeader(this.bytes.subarray(0, this.length));
    if (header || this.fds.length > 0)
      this.handler.identify({ uid: this.uid, pass: header?.pass ?? NO_PASS });
  }

  private makeRoom(standing: Standing): void {
    const own = [...this.waiting].filter(({ uid }) => uid === this.uid);
    const strangers = this.isStranger ? [...this.waiting].filter(({ isStranger }) => isStranger) : [];
    if (own.length >= MAX_WAITING[standing]) own[0].drop();
    else if (strangers.length >= MAX_STRANGERS) strangers[0].drop();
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
  /** Listeners that have more connections than one turn takes. */
  private readonly unfinished = new Map<number, NodeJS.Immediate>();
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
    for (const turn of this.unfinished.values()) clearImmediate(turn);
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
    for (let count = 1; fd >= 0; count++) {
      new Reader(fd, this.waiting, this.handler).onReady();
      if (count === ACCEPT_BATCH) break;
      // The kernel makes a socket before it finds that nobody waits.
      fd = native.localIsReadable(listener) ? this.next(listener) : -errno.EAGAIN;
    }
    if (this.spare < 0) this.spare = openSpare();
    if (fd >= 0 && !this.unfinished.has(listener)) {
      const goOn = (): void => {
        this.unfinished.delete(listener);
        this.accept(listener);
      };
      this.unfinished.set(listener, setImmediate(goOn));
    }
    if (fd >= 0 || fd === -errno.EAGAIN || this.retry) return;
    // No new edge would announce the connections that are waiting already.
    this.onAcceptError(fd);
    this.retry = setTimeout(() => {
      this.retry = undefined;
      for (const each of this.listeners) this.accept(each);
    }, ACCEPT_RETRY);
  }
}
