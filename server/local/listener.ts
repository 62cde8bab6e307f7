// A program's listener: a pair on which we send one descriptor for each connection.
import fs from "node:fs";
import { type Address, checked, systemError } from "../../src/core.js";
import { Ready, reactor, type Watcher } from "../../src/stack.js";
import type { Log } from "../log.js";
import type { ChannelOptions, Incoming, Listening } from "../peers/api.js";
import { closeAll, errno, native, SocketType, sendWithFds } from "./native.js";
import {
  Ability,
  Endpoint,
  type PathInfo,
  Role,
  readId,
  type Setup,
  SetupFlag,
  Tag,
  TcpState,
} from "./protocol.js";
import type { Registry } from "./registry.js";
import { AcceptedSocket, type Parent } from "./socket.js";
import { type KeepAlive, keepAliveOf, setKeepAlive, tuningOf } from "./tuning.js";

/** Peers that wait for room in the backlog, as their SYNs would be sent again. Beyond it the oldest is refused. */
const MAX_WAITING = 8192;
const RETRY = 250;

const QUEUED_PAIR = Buffer.from("q");
const QUEUED_TCP = Buffer.from("t");
const ends = new Int32Array(2);

function weighMessage(): number {
  checked(native.localSocketPair(SocketType.Stream, ends), "make a socket pair");
  sendWithFds(ends[0], QUEUED_PAIR);
  const weight = native.localQueued(ends[0], 1);
  closeAll([...ends]);
  return weight;
}

/** What one queued connection adds to SIOCOUTQ, which is how we see how many the program has not taken. */
const MESSAGE_WEIGHT = weighMessage();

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

export class Listener implements Parent, Watcher {
  readonly id: number;
  readonly busy = true;
  readonly port: number;
  readonly quicPort: number;
  abortive: boolean;
  tcp: number;
  tuning: ChannelOptions;
  readonly keepsErrors: boolean;

  private readonly fd: number;
  /** The listener's own tag, rewritten for each connection. */
  private readonly tag: Buffer;
  private readonly alsoTcp: boolean;
  private listening: Listening | undefined;
  private backlog: number;
  private readonly waiting: Incoming[] = [];
  /** Connections within the backlog that the pair has no room for yet. */
  private readonly overflow: { readonly fd: number; readonly kind: Buffer }[] = [];
  private tcpReady = false;
  private retry: NodeJS.Timeout | undefined;

  constructor(
    private readonly registry: Registry,
    private readonly log: Log,
    [fd, tcp]: readonly number[],
    setup: Setup,
    readonly user: number,
    private readonly onClose: () => void,
  ) {
    this.fd = fd;
    this.tcp = tcp;
    this.id = setup.id;
    this.port = setup.local.port;
    this.quicPort = setup.quicPort;
    this.abortive = (setup.flags & SetupFlag.Abortive) !== 0;
    this.tuning = tuningOf(tcp, keepAliveOf(tcp));
    this.keepsErrors = (setup.bytes[Tag.Abilities] & Ability.KeepsErrors) !== 0;
    this.alsoTcp = (setup.flags & SetupFlag.AlsoTcp) !== 0;
    this.tag = Buffer.alloc(Tag.Length, setup.bytes);
    this.tag[Tag.Role] = Role.Accepted;
    this.backlog = Math.min(setup.backlog, longestBacklog());
  }

  /** From here on the descriptors are the listener's. */
  start(listening: Listening): void {
    this.listening = listening;
    this.registry.add(this);
    reactor.watch(this.fd, this, 0);
    if (!this.alsoTcp) return;
    native.localNeverBlock(this.tcp);
    const onReady = (): void => {
      this.tcpReady = true;
      this.admit();
    };
    reactor.watch(this.tcp, { onReady }, Ready.In);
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
    if (this.waiting.push(incoming) > MAX_WAITING) this.waiting.shift()?.refuse();
    this.admit();
  }

  onReady(events: number): void {
    if (events & Ready.HangUp) this.close();
    else this.admit();
  }

  /** Asks the kernel, since the event may still be on its way. */
  closeIfHungUp(): void {
    if (native.localHungUp(this.fd)) this.close();
  }

  close(): void {
    if (this.tcp < 0) return;
    clearInterval(this.retry);
    reactor.unwatch(this.fd);
    reactor.unwatch(this.tcp);
    for (const { fd, kind } of this.overflow.splice(0)) {
      if (kind === QUEUED_TCP) native.localResetOnClose(fd);
      native.localClose(fd);
    }
    closeAll([this.fd, this.tcp]);
    this.tcp = -1;
    for (const incoming of this.waiting.splice(0)) incoming.refuse();
    this.listening?.close();
    this.registry.remove(this);
    this.onClose();
  }

  private queued(): number {
    return Math.floor(native.localQueued(this.fd, 1) / MESSAGE_WEIGHT) + this.overflow.length;
  }

  private admit(): void {
    this.flush();
    // As in the kernel, the queue holds one more than the backlog.
    let room = this.waiting.length > 0 || this.tcpReady ? this.backlog + 1 - this.queued() : 0;
    // The room may be that of a closed listener, whose queue the kernel has emptied.
    if (room > 0 && native.localHungUp(this.fd)) {
      this.close();
      return;
    }
    while (room > 0 && (this.waiting.length > 0 || this.tcpReady)) {
      const incoming = this.waiting.shift();
      if (incoming && this.takeQuic(incoming)) room--;
      if (room > 0 && this.tcpReady && this.takeTcp()) room--;
      else if (!incoming) break;
      this.flush();
    }
    this.watchForRoom(this.waiting.length > 0 || this.tcpReady || this.overflow.length > 0);
  }

  /** The pair reports room only once it is mostly empty, and nothing reports a free descriptor: hence a timer too. */
  private watchForRoom(wanted: boolean): void {
    if (wanted === (this.retry !== undefined)) return;
    clearInterval(this.retry);
    this.retry = wanted ? setInterval(() => this.admit(), RETRY) : undefined;
    reactor.want(this.fd, wanted ? Ready.Out : 0);
  }

  private takeQuic(incoming: Incoming): boolean {
    writeEndpoint(this.tag, Tag.Local, incoming.local, this.port);
    writeEndpoint(this.tag, Tag.Remote, incoming.remote, incoming.remote.port);
    const opened = native.pairOpenAccepted(this.tag, ends);
    if (opened < 0) {
      this.warn(opened);
      incoming.refuse();
      return false;
    }
    const [theirs, ours] = ends;
    const channel = incoming.accept();
    if (!channel) {
      closeAll([theirs, ours]);
      return false;
    }
    new AcceptedSocket(this.registry, ours, readId(this.tag), this, channel);
    this.overflow.push({ fd: theirs, kind: QUEUED_PAIR });
    return true;
  }

  private takeTcp(): boolean {
    const fd = native.localAccept(this.tcp, 0);
    if (fd >= 0) this.overflow.push({ fd, kind: QUEUED_TCP });
    else if (fd === -errno.EAGAIN || fd === -errno.EINVAL) this.tcpReady = false;
    else this.warn(fd);
    return fd >= 0;
  }

  private warn(result: number): void {
    const cause = systemError(result, "take a connection").message;
    this.log.error("a listener cannot take a connection", { port: this.port, cause });
  }

  private flush(): void {
    for (let next = this.overflow.at(0); next; next = this.overflow.at(0)) {
      if (sendWithFds(this.fd, next.kind, [next.fd]) < 0) return;
      native.localClose(next.fd);
      this.overflow.shift();
    }
  }
}
