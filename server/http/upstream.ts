// One client's connections to the program. They are kept alive, and never shared with another client.
import http from "node:http";
import type { Socket } from "node:net";
import { now } from "../../src/stack.js";
import { ProgramSocket } from "./program-socket.js";

/**
 * New connections that the program has yet to answer. Browsers make six, and servers with a short backlog count
 * on that. One that stays silent for PATIENCE no longer counts, so that slow requests hold up no others.
 */
const MAX_FRESH = 6;
const PATIENCE = 100;
/** Below the 5 s after which many servers close an idle connection, which would race with our next request. */
const MAX_IDLE = 3000;

export type Connect = (socket: ProgramSocket) => void;

export class Upstream extends http.Agent {
  private readonly idle: { readonly socket: ProgramSocket; readonly since: number }[] = [];
  private readonly waiting: http.ClientRequest[] = [];
  private fresh = 0;
  private closed = false;

  constructor(private readonly connect: Connect) {
    super({ keepAlive: true });
  }

  /** Node calls this for each request. */
  addRequest(request: http.ClientRequest, { fresh }: { readonly fresh?: boolean }): void {
    if (fresh) {
      this.open(request);
      return;
    }
    this.waiting.push(request);
    this.assign();
  }

  /** Closes the connections that have been idle for long. */
  age(time: number): void {
    while (this.idle.length > 0 && time - this.idle[0].since > MAX_IDLE) this.idle.shift()?.socket.destroy();
  }

  /** Each connection closes once it is idle. */
  close(): void {
    this.closed = true;
    this.age(Infinity);
  }

  private assign(): void {
    while (this.waiting.length > 0 && (this.idle.length > 0 || this.fresh < MAX_FRESH)) {
      if (this.waiting[0].destroyed) {
        this.waiting.shift();
        continue;
      }
      const socket = this.idle.pop()?.socket;
      if (socket?.destroyed) continue;
      const request = this.waiting.shift() as http.ClientRequest;
      request.reusedSocket = socket !== undefined;
      if (socket) hand(socket, request);
      else this.open(request);
    }
  }

  private open(request: http.ClientRequest): void {
    const socket = new ProgramSocket();
    let counts = true;
    const settle = (): void => {
      if (!counts) return;
      counts = false;
      clearTimeout(timer);
      this.fresh--;
      // A connection that has answered is likely to be free in a moment.
      if (this.waiting.length > 0) setImmediate(() => this.assign());
    };
    const timer = setTimeout(settle, PATIENCE);
    this.fresh++;
    request.once("response", settle);
    socket.once("close", settle).on("free", () => this.keep(socket));
    hand(socket, request);
    this.connect(socket);
  }

  private keep(socket: ProgramSocket): void {
    if (socket.readableLength > 0 || socket.readableEnded || socket.isOver) socket.destroy();
    else if (socket.spent) socket.destroySoon();
    if (socket.destroyed || socket.spent) return;
    socket.idle = true;
    socket.reader = undefined;
    this.idle.push({ socket, since: now() });
    this.assign();
    if (this.closed) this.age(Infinity);
  }
}

function hand(socket: ProgramSocket, request: http.ClientRequest): void {
  socket.idle = false;
  socket.heads.expect();
  request.onSocket(socket as unknown as Socket);
}
