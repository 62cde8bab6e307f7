// Our end of a pair that stands for a listener in some processes, on which we send a descriptor for each connection.
//
// The kernel counts descriptors in transit against all of a user's programs, so a pair holds only a few. When more
// wait, it brings a bell, at which the hook asks for them.
import { checked } from "../../src/core.js";
import { Ready, reactor, type Watcher } from "../../src/stack.js";
import { closeAll, errno, native, Shut, SocketType, sendWithFds } from "./native.js";

/** Descriptors in transit, in one pair and in all. The usual limit on open files, which is the kernel's, is 1,024. */
const MAX_SENT = 64;
const MAX_SENT_IN_ALL = 256;

/** ETOOMANYREFS, which Node does not name. */
const TOO_MANY_IN_TRANSIT = 109;

export const QUEUED_PAIR = Buffer.from("q");
export const QUEUED_TCP = Buffer.from("t");
const QUEUED_BELL = Buffer.from("b");

/** A connection that the program has yet to accept. */
export interface Queued {
  readonly fd: number;
  readonly kind: Buffer;
}

function weighMessage(): number {
  const ends = new Int32Array(2);
  checked(native.localSocketPair(SocketType.Stream, ends), "make a socket pair");
  sendWithFds(ends[0], QUEUED_PAIR);
  const weight = native.localQueued(ends[0], 1);
  closeAll([...ends]);
  return weight;
}

/** What one message adds to SIOCOUTQ, which is how we see how many the program has not taken. */
const MESSAGE_WEIGHT = weighMessage();

/** The pairs that may hold connections, and how many those were when each was last looked at. */
const laden = new Set<ListenerPair>();
let sentInAll = 0;

export class ListenerPair implements Watcher {
  private sent = 0;
  private rung = false;

  constructor(
    readonly id: number,
    readonly fd: number,
    /** A hook of the first release knows no bell. */
    readonly fetches: boolean,
    private readonly onEvent: (pair: ListenerPair, hungUp: boolean) => void,
  ) {
    reactor.watch(fd, this, 0);
  }

  /** Asks the kernel, since the event may still be on its way. */
  get hungUp(): boolean {
    return native.localHungUp(this.fd) === 1;
  }

  onReady(events: number): void {
    this.onEvent(this, (events & Ready.HangUp) !== 0);
  }

  /** How many connections are in the pair now. */
  count(): number {
    if (this.sent === 0 && !this.rung) return 0;
    const messages = Math.floor(native.localQueued(this.fd, 1) / MESSAGE_WEIGHT);
    // A bell is always last.
    if (messages <= 0) this.rung = false;
    this.setSent(Math.max(0, messages - Number(this.rung)));
    return this.sent;
  }

  /** Moves connections from the front of `queue` into the pair, as far as the limits allow. */
  fill(queue: Queued[]): void {
    if (this.rung || this.sent >= MAX_SENT) this.count();
    if (sentInAll >= MAX_SENT_IN_ALL) for (const pair of laden) pair.count();
    while (queue.length > 0 && !this.rung) {
      if (this.fetches && (this.sent >= MAX_SENT || sentInAll >= MAX_SENT_IN_ALL)) return;
      if (this.sendNext(queue) < 0) return;
    }
  }

  /** For a hook that has taken the bell: sends one connection whatever the limits. Returns 0 or an errno. */
  answerBell(queue: Queued[]): number {
    this.count();
    return queue.length > 0 && !this.rung && this.sendNext(queue) === -TOO_MANY_IN_TRANSIT
      ? errno.ENOBUFS
      : 0;
  }

  ring(): void {
    if (this.rung) this.count();
    if (this.fetches && !this.rung) this.rung = sendWithFds(this.fd, QUEUED_BELL) > 0;
  }

  /** The pair reports room only once it is mostly empty. */
  wantRoom(wanted: boolean): void {
    reactor.want(this.fd, wanted ? Ready.Out : 0);
  }

  /** `stopped` tells the hook that this is a shutdown, and not the end of the server. */
  close(stopped: boolean): void {
    this.setSent(0);
    reactor.unwatch(this.fd);
    if (stopped) {
      native.pairSetOutcome(this.fd, this.id, errno.EINVAL, 0);
      // The keeper holds this end too.
      for (const direction of [Shut.Read, Shut.Write]) native.localShutdown(this.fd, direction);
    }
    native.localClose(this.fd);
  }

  private sendNext(queue: Queued[]): number {
    const result = sendWithFds(this.fd, queue[0].kind, [queue[0].fd]);
    if (result < 0) return result;
    native.localClose(queue[0].fd);
    queue.shift();
    this.setSent(this.sent + 1);
    return result;
  }

  private setSent(count: number): void {
    sentInAll += count - this.sent;
    this.sent = count;
    if (count > 0) laden.add(this);
    else laden.delete(this);
  }
}
