// The server's local side: the control socket, who may use it, and what each request goes to.
import { messageOf, systemError } from "../../src/core.js";
import type { Escapes } from "../escapes.js";
import type { Log } from "../log.js";
import type { Peers } from "../peers/api.js";
import { Memo } from "../peers/memo.js";
import { type Caller, Dispatcher, type OpenWeb } from "./dispatch.js";
import { Doorway, listenWhileDraining } from "./doorway.js";
import { Keeper } from "./keeper.js";
import { closeAll, errno, native } from "./native.js";
import { isConnect, malformed, Refusal, RequestType } from "./protocol.js";
import { reply } from "./reply.js";
import { type Request, type RequestHandler, Requests, type Standing } from "./requests.js";
import type { Fallback } from "./socket.js";

export type { Fallback, Request };

const MAX_PASS_HOLDERS = 65_536;
/** The keeper asks five times a second for a port that a draining server still has. */
const REFUSAL_REPEAT_INTERVAL = 10_000;
const MAX_REFUSALS = 256;

const ABOUT_A_CONNECTION: readonly number[] = [
  RequestType.Options,
  RequestType.Abortive,
  RequestType.Info,
  RequestType.Shutdown,
  RequestType.Tune,
  RequestType.Linger,
];

export interface ControlOptions {
  readonly path: string;
  readonly peers: Peers;
  readonly log: Log;
  /** Who may use the socket, besides the server's own user and root. */
  readonly allowUsers?: readonly number[];
  /** Answers `askServer`, in JSON. `trusted` says that the caller has the rights of the server's own user. */
  command(request: unknown, user: { readonly uid: number; readonly trusted: boolean }): unknown;
  /** Serves a call of the Linux QUIC socket API. The connection and the descriptors become the callee's. */
  quicCall?(request: Request, caller: Caller, keeper: Keeper): void;
  readonly openWeb?: OpenWeb;
  readonly escapes?: Pick<Escapes, "record">;
  /** The command that starts another server, should this one end while programs live. */
  readonly revival?: readonly string[] | undefined;
}

export class Control implements RequestHandler {
  private readonly ownUser = process.geteuid?.() ?? 0;
  private readonly doorway: Doorway;
  private readonly keeper: Keeper;
  private readonly dispatcher: Dispatcher;
  private requests: Requests;
  draining = false;
  /** Users who have shown the pass. Each of their requests must still have it. */
  private readonly passHolders = new Set<number>();
  private readonly loggedRefusals = new Memo<true>(MAX_REFUSALS);
  private otherUsers: readonly number[] = [];

  constructor(private readonly options: ControlOptions) {
    const { path, peers, log } = options;
    this.doorway = new Doorway(path);
    this.keeper = new Keeper(path, this.doorway, log, options.revival);
    this.dispatcher = new Dispatcher({
      peers,
      log,
      keeper: this.keeper,
      openWeb: options.openWeb,
      allows: (user) => user === this.ownUser || this.otherUsers.includes(user),
      catchUp: () => this.requests.catchUp(),
    });
    this.requests = this.serveOn(this.doorway.listeners);
    this.allowUsers(options.allowUsers ?? []);
  }

  /** Connections that are open, or that hold bytes which the peer has not acknowledged. */
  get sockets(): number {
    return this.dispatcher.busyConnections;
  }

  /** Whether a hooked program is alive, or anything is still open or undelivered. */
  inUse(): boolean {
    return this.dispatcher.listenerCount > 0 || this.doorway.hasPrograms() || this.sockets > 0;
  }

  allowUsers(users: readonly number[]): void {
    this.otherUsers = users;
    this.doorway.openToOthers(users.length > 0);
  }

  /** The connections that are carried by TCP. */
  fallbacks(): Fallback[] {
    return this.dispatcher.fallbacks();
  }

  /**
   * Makes no more sockets, and leaves the listeners to the next server. Connections live on, and their programs can
   * still set options, such as the one that makes a close a reset.
   */
  close(): void {
    if (this.draining) return;
    this.draining = true;
    this.requests.close();
    if (this.sockets > 0) this.requests = this.serveOn(listenWhileDraining());
    this.doorway.close();
    this.keeper.close();
    this.dispatcher.closeListeners();
  }

  onRequest(request: Request): void {
    try {
      const caller = this.identify(request);
      if (this.draining && request.type !== RequestType.Command && !ABOUT_A_CONNECTION.includes(request.type))
        throw new Refusal(errno.ENETDOWN, "the server is draining");
      if (request.type === RequestType.QuicApi) this.doorway.announceQuicSockets();
      if (request.type === RequestType.Command) this.runCommand(request, caller);
      else if (request.type === RequestType.Escape) this.recordEscape(request);
      else if (request.type === RequestType.Lease) this.lendLease(request, caller);
      else if (request.type !== RequestType.QuicApi) this.dispatcher.serve(request, caller);
      else if (this.options.quicCall) this.options.quicCall(request, caller, this.keeper);
      else throw new Refusal(errno.EPROTONOSUPPORT, "this server does not offer the QUIC socket API");
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      // A connect that does not block reads no reply, and learns the error from its pair.
      if (isConnect(request.type) && request.fds.length === 2) {
        native.pairSetOutcome(request.fds[0], Math.floor(Math.random() * 2 ** 48), error.errno, 1);
      }
      closeAll(request.fds);
      this.onRefusal(request.fd, request.uid, error);
    }
  }

  onRefusal(fd: number, uid: number, refusal: Refusal): void {
    const key = `${uid} ${refusal.message}`;
    if (!this.loggedRefusals.get(key)) {
      this.loggedRefusals.set(key, true, Date.now() + REFUSAL_REPEAT_INTERVAL);
      this.options.log.warn("refused a program's request", { uid, cause: refusal.message });
    }
    reply(fd, refusal.errno, refusal.message);
  }

  standingOf(uid: number): Standing {
    if (uid === this.ownUser || uid === 0) return "own";
    return this.otherUsers.includes(uid) || this.passHolders.has(uid) ? "admitted" : "stranger";
  }

  identify({ uid, pass }: Pick<Request, "uid" | "pass">): Caller {
    if (this.standingOf(uid) === "own") return { user: this.ownUser, trusted: true, guest: undefined };
    if (this.doorway.isPass(pass)) {
      if (this.passHolders.size < MAX_PASS_HOLDERS) this.passHolders.add(uid);
      return { user: this.ownUser, trusted: true, guest: uid };
    }
    if (this.otherUsers.includes(uid)) return { user: uid, trusted: false, guest: uid };
    throw new Refusal(
      errno.EACCES,
      `user ${uid} may not use this server. Start it with --allow-user ${uid}.`,
    );
  }

  private serveOn(listeners: readonly number[]): Requests {
    return new Requests(listeners, this, (result) => {
      const cause = systemError(result, "accept on the socket").message;
      this.options.log.error("programs are kept waiting", { cause });
    });
  }

  private recordEscape({ fd, fds, body, pid }: Request): void {
    const texts = body.toString().split("\0");
    if (fds.length > 0 || texts.length !== 5) throw malformed("an escape is not four texts");
    this.options.escapes?.record(texts, pid);
    reply(fd, 0);
  }

  private lendLease({ fd, fds }: Request, { trusted }: Caller): void {
    if (fds.length > 0) throw malformed("a request for the lease has descriptors");
    const lease = trusted ? this.doorway.openLease() : [];
    reply(fd, lease.length > 0 ? 0 : errno.EACCES, "", lease);
    closeAll(lease);
  }

  private runCommand({ fd, fds, body, uid }: Request, { trusted }: Caller): void {
    if (fds.length > 0) throw malformed("a command has descriptors");
    let command: unknown;
    try {
      command = JSON.parse(body.toString());
    } catch {
      throw malformed("a command is not JSON");
    }
    const answer = async (): Promise<string> =>
      JSON.stringify((await this.options.command(command, { uid, trusted })) ?? null);
    answer().then(
      (json) => reply(fd, 0, json),
      (error: unknown) => reply(fd, errno.EINVAL, messageOf(error)),
    );
  }
}

/** Throws a UserError if the socket cannot be made. */
export function serveControl(options: ControlOptions): Control {
  return new Control(options);
}
