// A program's listener, and its queue. Processes that each call listen on one TCP socket have a pair each, and
// the listener lasts for as long as any process holds a pair or that socket.
import fs from "node:fs";
import { type Address, systemError } from "../../src/core.js";
import { Ready, reactor } from "../../src/stack.js";
import type { Log } from "../log.js";
import type { ChannelOptions, Incoming, Listening } from "../peers/api.js";
import type { Call } from "./far-side.js";
import { Holders } from "./holders.js";
import type { Keeper, Kept } from "./keeper.js";
import { ListenerPair, QUEUED_PAIR, QUEUED_TCP, type Queued } from "./listener-pair.js";
import { closeAll, errno, native } from "./native.js";
import {
  Ability,
  BACKLOG_AS_IT_IS,
  Endpoint,
  type PathInfo,
  Role,
  readId,
  type Setup,
  SetupFlag,
  setupToKeep,
  Tag,
  TcpState,
} from "./protocol.js";
import { QuicSide } from "./quic-side.js";
import type { Registry } from "./registry.js";
import { AcceptedSocket, type Parent } from "./socket.js";
import { type KeepAlive, keepAliveOf, setKeepAlive, tuningOf } from "./tuning.js";

/** Peers that wait for room in the backlog, as their SYNs would be sent again. Beyond it the oldest is refused. */
const MAX_WAITING = 8192;
const RETRY = 250;

const ends = new Int32Array(2);

function longestBacklog(): number {
  try {
    return Number(fs.readFileSync("/proc/sys/net/core/somaxconn", "latin1"));
  } catch {
    return 4096;
  }
}

export function writeEndpoint(tag: Buffer, at: number, address: Address, port: number): void {
  const [host, scope] = address.host.split("%");
  native.localParseIp(host, tag.subarray(at, at + Endpoint.Scope));
  tag.writeUInt32LE(Number(scope) || 0, at + Endpoint.Scope);
  tag.writeUInt16LE(port, at + Endpoint.Port);
}

/** What serves a listener's program as HTTP/3 and HTTPS. It outlives the listener while it has clients. */
export interface Web {
  /** How many clients are owed something. */
  readonly busy: number;
  readonly isOver: boolean;
  takeTcp(fd: number): void;
  close(): void;
}

export interface ListenerContext {
  readonly registry: Registry;
  readonly log: Log;
  readonly keeper: Keeper;
  onClose(listener: Listener): void;
}

export class Listener implements Parent {
  readonly id: number;
  /** The keeper brings it to the next server. */
  readonly busy = false;
  readonly port: number;
  readonly quicPort: number;
  readonly keepsErrors: boolean;
  readonly takesTunnels: boolean;
  abortive: boolean;
  tuning: ChannelOptions;
  tcp = -1;

  private readonly pairs = new Map<ListenerPair, Kept>();
  /** Set while no process has a pair. */
  private holders: Holders | undefined;
  /** Connections then stay with us until a process asks, so that none is lost with a process that ends. */
  private shared = false;
  /** The listener's own tag, rewritten for each connection. */
  private readonly tag: Buffer;
  private readonly takesTcp: boolean;
  /** Tunnels come to the program's own TCP port. */
  private readonly sharesPort: boolean;
  private backlog = longestBacklog();
  private readonly waiting: Call[] = [];
  /** Connections whose client has yet to hear that they were accepted. TCP would be waiting for its third segment. */
  private readonly answered = new Set<Queued>();
  private readonly queue: Queued[] = [];
  private tcpReady = false;
  private retry: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(
    private readonly context: ListenerContext,
    /** The inode of the program's TCP socket. */
    readonly key: number,
    setup: Setup,
    readonly user: number,
    tcp: number,
    private readonly listening: Listening,
    readonly web: Web | undefined,
  ) {
    this.id = setup.id;
    this.port = setup.local.port;
    this.quicPort = setup.quicPort;
    this.abortive = (setup.flags & SetupFlag.Abortive) !== 0;
    this.tuning = tuningOf(tcp, keepAliveOf(tcp));
    this.keepsErrors = (setup.bytes[Tag.Abilities] & Ability.KeepsErrors) !== 0;
    this.takesTunnels = setup.tunnelPort !== 0;
    this.sharesPort = setup.tunnelPort === this.port;
    this.takesTcp = this.sharesPort || (setup.flags & (SetupFlag.AlsoTcp | SetupFlag.Http3)) !== 0;
    this.tag = Buffer.alloc(Tag.Length, setup.bytes);
    this.tag[Tag.Role] = Role.Accepted;
  }

  /** Takes over our end of a process's pair, and a descriptor of the TCP socket. */
  join([fd, tcp]: readonly number[], setup: Setup, pid: number): void {
    const pair = new ListenerPair(setup.id, fd, (setup.flags & SetupFlag.Fetches) !== 0, (which, hungUp) =>
      hungUp ? this.drop(which) : this.admit(),
    );
    const kept = { fd, setup: setupToKeep(setup, this.user, pid, this.key) };
    this.shared ||= this.pairs.size > 0 || (setup.flags & SetupFlag.Shared) !== 0;
    this.pairs.set(pair, kept);
    this.context.registry.entries.set(pair.id, this);
    this.context.keeper.keep(kept);
    // The keeper's socket only stands in for the program's.
    if (this.tcp >= 0 && setup.flags & SetupFlag.Restored) native.localClose(tcp);
    else this.holdTcp(tcp);
    this.setBacklog(setup.backlog === BACKLOG_AS_IT_IS ? this.backlog : setup.backlog);
  }

  setBacklog(backlog: number): void {
    this.backlog = Math.min(backlog, longestBacklog());
    this.admit();
  }

  info(): PathInfo {
    return { state: TcpState.Listen, unacknowledged: this.queued(), backlog: this.backlog };
  }

  options(): readonly number[] {
    return [this.tcp];
  }

  tune(keepAlive: KeepAlive): void {
    setKeepAlive(this.tcp, keepAlive);
    this.tuning = tuningOf(this.tcp, keepAlive);
  }

  onIncoming(incoming: Incoming): void {
    const accept = (): QuicSide | undefined => {
      const channel = incoming.accept();
      return channel && new QuicSide(channel);
    };
    const refuse = (overloaded?: boolean): void => incoming.refuse(overloaded);
    this.onCall({ local: incoming.local, remote: incoming.remote, accept, refuse });
  }

  onCall(call: Call): void {
    if (this.closed) call.refuse();
    else if (this.waiting.push(call) > MAX_WAITING) this.waiting.shift()?.refuse(true);
    this.admit();
  }

  /** For the hook that took a bell from the pair with that id. Returns 0 or an errno. */
  fetch(id: number): number {
    const error = [...this.pairs.keys()].find((pair) => pair.id === id)?.answerBell(this.queue) ?? 0;
    this.admit();
    return error;
  }

  /** Asks the kernel who is left, since the events may still be on their way. */
  closeIfUnheld(): void {
    for (const pair of this.pairs.keys()) if (pair.hungUp) this.drop(pair);
    if (this.holders && !this.holders.remain()) this.close();
  }

  /** `stopped` says that the program shut it down. */
  close(stopped = false): void {
    if (this.closed) return;
    this.closed = true;
    clearInterval(this.retry);
    for (const pair of this.pairs.keys()) this.remove(pair, stopped);
    for (const { fd, kind } of [...this.queue.splice(0), ...this.answered]) {
      if (kind === QUEUED_TCP) native.localResetOnClose(fd);
      native.localClose(fd);
    }
    this.answered.clear();
    this.holdTcp(-1);
    for (const incoming of this.waiting.splice(0)) incoming.refuse();
    this.web?.close();
    this.listening.close();
    this.context.onClose(this);
  }

  private holdTcp(tcp: number): void {
    this.holders?.close();
    this.holders = undefined;
    if (this.tcp >= 0) native.localClose(this.letGoOfTcp());
    this.tcp = tcp;
    if (tcp < 0 || !this.takesTcp) return;
    native.localNeverBlock(tcp);
    const onReady = (): void => {
      this.tcpReady = true;
      this.admit();
    };
    reactor.watch(tcp, { onReady }, Ready.In);
  }

  private letGoOfTcp(): number {
    const { tcp } = this;
    reactor.unwatch(tcp);
    this.tcp = -1;
    this.tcpReady = false;
    return tcp;
  }

  private remove(pair: ListenerPair, stopped: boolean): void {
    const kept = this.pairs.get(pair);
    if (kept) this.context.keeper.forget(kept);
    this.pairs.delete(pair);
    this.context.registry.entries.delete(pair.id);
    pair.close(stopped);
  }

  private drop(pair: ListenerPair): void {
    this.remove(pair, false);
    if (this.pairs.size > 0) return;
    this.holders = new Holders(this.letGoOfTcp());
    this.shared = true;
    if (this.holders.remain()) this.watchForRoom();
    else this.close();
  }

  private queued(): number {
    let count = this.queue.length + this.answered.size;
    for (const pair of this.pairs.keys()) count += pair.count();
    return count;
  }

  private admit(): void {
    // Tunnels and clients of HTTPS are ours, and take no room in the program's backlog.
    while ((this.web || this.sharesPort) && this.tcpReady && this.takeTcp());
    // As in the kernel, the queue holds one more than the backlog.
    let room = this.waiting.length > 0 || this.tcpReady ? this.backlog + 1 - this.queued() : 0;
    // The room may be that of a closed listener, whose queue the kernel has emptied.
    if (room > 0 || this.holders) this.closeIfUnheld();
    if (this.closed) return;
    while (room > 0 && (this.waiting.length > 0 || this.tcpReady)) {
      const incoming = this.waiting.shift();
      if (incoming && this.takeQuic(incoming)) room--;
      if (room > 0 && this.tcpReady && this.takeTcp()) room--;
      else if (!incoming) break;
    }
    this.offer();
  }

  private offer(): void {
    for (const pair of this.pairs.keys()) {
      if (this.queue.length > 0 && (!this.shared || !pair.fetches)) pair.fill(this.queue);
      if (this.queue.length > 0) pair.ring();
    }
    this.watchForRoom();
  }

  /** Nothing reports a free descriptor, the last holder's end, or a process that died with a bell: hence a timer too. */
  private watchForRoom(): void {
    const wanted = this.waiting.length + this.queue.length > 0 || this.tcpReady || this.holders !== undefined;
    if (wanted === (this.retry !== undefined)) return;
    clearInterval(this.retry);
    this.retry = wanted ? setInterval(() => this.admit(), RETRY) : undefined;
    for (const pair of this.pairs.keys()) pair.wantRoom(wanted);
  }

  private takeQuic(incoming: Call): boolean {
    writeEndpoint(this.tag, Tag.Local, incoming.local, this.port);
    writeEndpoint(this.tag, Tag.Remote, incoming.remote, incoming.remote.port);
    const opened = native.pairOpenAccepted(this.tag, ends);
    if (opened < 0) {
      this.warn(opened);
      incoming.refuse(true);
      return false;
    }
    const [theirs, ours] = ends;
    const far = incoming.accept();
    if (!far) {
      closeAll([theirs, ours]);
      return false;
    }
    const queued = { fd: theirs, kind: QUEUED_PAIR };
    this.answered.add(queued);
    new AcceptedSocket(this.context.registry, ours, readId(this.tag), this, far);
    const enqueue = (): void => {
      if (!this.answered.delete(queued)) return;
      this.queue.push(queued);
      this.offer();
    };
    if (far.whenEstablished) far.whenEstablished(enqueue);
    else enqueue();
    return true;
  }

  private takeTcp(): boolean {
    const { web, sharesPort } = this;
    const fd = native.localAccept(this.tcp, web || sharesPort ? 1 : 0);
    if (fd >= 0 && sharesPort) this.listening.takeTunnel(fd, web && ((other) => web.takeTcp(other)));
    else if (fd >= 0 && web) web.takeTcp(fd);
    else if (fd >= 0) this.queue.push({ fd, kind: QUEUED_TCP });
    else if (fd === -errno.EAGAIN || fd === -errno.EINVAL) this.tcpReady = false;
    else this.warn(fd);
    return fd >= 0;
  }

  private warn(result: number): void {
    const cause = systemError(result, "take a connection").message;
    this.context.log.error("a listener cannot take a connection", { port: this.port, cause });
  }
}
