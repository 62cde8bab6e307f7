// The server's end of a hooked program's socket pair, as a pump's near side.
import { Ready, reactor, type Watcher } from "../../src/stack.js";
import { errno, native, Outcome, Shut, Take, TakeState } from "./native.js";
import { Gone, type NearHandler, type NearSide } from "./near-side.js";
import { setPairBuffer } from "./tuning.js";

/** What a pair is watched for, unless the program's buffer is full. */
export const PAIR_EVENTS = Ready.In | Ready.Priority | Ready.ReadHangUp;

/**
 * A write that a close interrupts half way returns its count and uses the error up, after which a read would find
 * a clean end. So writers are first sent away without an error, and given this many milliseconds to leave.
 */
const WRITERS_LEAVE = 100;

const takeState = new Int32Array(TakeState.Length);

export interface PairOwner {
  readonly id: number;
  /** A close is to reset the connection (SO_LINGER with no time). */
  readonly abortive: boolean;
  /** The hook finds an error in the name of our end. The first release's saw one only once the pair was closed. */
  readonly keepsErrors: boolean;
}

export class PairSide implements NearSide, Watcher {
  hasBytes = false;
  atUrgent = false;
  ended = false;
  endIsClean = false;
  gone = Gone.No;
  full = false;

  private handler: NearHandler | undefined;
  /** Bytes that were taken and are still in the pair. One at least: it is what turns a close into a reset. */
  private held = 1;
  private takeFlags = 0;
  private watchesOut = false;
  private refused = false;
  private named = false;
  private receiveBuffer = 0;

  /** `fd` is watched already, on behalf of the owner, and has one byte that was read before. */
  constructor(
    private fd: number,
    private readonly owner: PairOwner,
  ) {}

  get canHoldReset(): boolean {
    return this.owner.keepsErrors;
  }

  /** What the program has written and we have not taken. */
  get unsent(): number {
    return this.fd < 0 ? 0 : native.localQueued(this.fd, 0) - this.held;
  }

  /** Asks the kernel, since the event may still be on its way. */
  isClosed(): boolean {
    return this.fd < 0 || native.pairIsClosed(this.fd) === 1;
  }

  /** Limits what waits in the pair for the program, where 0 is the usual amount. The hook limits the other way. */
  resize(receiveBuffer: number): void {
    if (this.fd >= 0 && receiveBuffer !== this.receiveBuffer) setPairBuffer(this.fd, receiveBuffer);
    this.receiveBuffer = receiveBuffer;
  }

  attach(handler: NearHandler): void {
    this.handler = handler;
  }

  onReady(events: number): void {
    if (events & Ready.In) this.hasBytes = true;
    if (events & Ready.Priority) this.takeFlags |= Take.Long;
    if (events & Ready.HangUp && this.gone <= Gone.Closed) this.onHangUp((events & Ready.Error) !== 0);
    if (events & Ready.ReadHangUp && !this.refused) {
      this.ended = true;
      if (this.gone <= Gone.Closed) this.endIsClean = true;
    }
    if (events & (Ready.Out | Ready.HangUp)) this.onRoom();
    this.handler?.onNearChange();
  }

  take(memory: Uint8Array, spans: Int32Array, count: number): number {
    takeState[TakeState.Held] = this.held;
    takeState[TakeState.Flags] = this.takeFlags;
    const taken = native.pairTake(this.fd, memory, spans, count, takeState);
    if (taken < 0) {
      this.hasBytes = this.atUrgent = this.endIsClean = false;
      this.ended = true;
      this.gone = Gone.Aborted;
      return 0;
    }
    this.held = takeState[TakeState.Held];
    this.takeFlags = takeState[TakeState.Flags];
    this.hasBytes = (this.takeFlags & Take.More) !== 0;
    this.atUrgent = (this.takeFlags & Take.Urgent) !== 0;
    return taken;
  }

  give(memory: Uint8Array, spans: Int32Array, count: number, urgent: boolean): number {
    const sent = native.pairGive(this.fd, memory, spans, count, urgent ? 1 : 0);
    if (sent >= 0) return sent;
    // A kernel without urgent data on UNIX sockets gets the byte as an ordinary one.
    if (sent === -errno.EOPNOTSUPP && urgent) return this.give(memory, spans, count, false);
    if (sent !== -errno.EAGAIN) {
      if (sent !== -errno.EPIPE) this.gone = Gone.Aborted;
      return -1;
    }
    this.full = true;
    if (!this.watchesOut) reactor.want(this.fd, PAIR_EVENTS | Ready.Out);
    this.watchesOut = true;
    return 0;
  }

  endInput(): void {
    native.localShutdown(this.fd, Shut.Write);
  }

  refuseOutput(error: number, cut: boolean): void {
    if (this.owner.keepsErrors) this.name(error, cut ? Outcome.Cut : Outcome.WritesRefused);
    this.stopWrites();
  }

  close(error: number, _hurried: boolean, done: () => void): void {
    const finish = (): void => {
      reactor.unwatch(this.fd);
      native.localClose(this.fd);
      this.fd = -1;
      done();
    };
    if (error === 0) {
      // The close is clean only if it leaves nothing unread.
      if (this.hasBytes || !this.ended) this.refuseOutput(errno.EPIPE, false);
      native.pairSkip(this.fd, this.held);
    } else if (!this.owner.keepsErrors) {
      this.name(error, Outcome.Cut);
    } else if (this.gone === Gone.No || !this.isClosed()) {
      this.name(error, Outcome.Cut);
      const inBulk = this.hasBytes || (this.takeFlags & Take.Long) !== 0 || this.unsent > 0;
      if (inBulk && !this.ended) {
        this.stopWrites();
        setTimeout(finish, WRITERS_LEAVE);
        return;
      }
    }
    finish();
  }

  /** An end takes one name only. */
  private name(error: number, kind: Outcome): void {
    if (!this.named) native.pairSetOutcome(this.fd, this.owner.id, error, kind);
    this.named = true;
  }

  /** Also drops what the program wrote, so that it is not left waiting for room. */
  private stopWrites(): void {
    this.refused = true;
    native.localShutdown(this.fd, Shut.Read);
    native.pairSkip(this.fd, Math.max(native.localQueued(this.fd, 0) - 1, 0));
    this.held = 1;
  }

  private onHangUp(withUnreadBytes: boolean): void {
    const { abortive } = this.owner;
    if (withUnreadBytes || (abortive && this.isClosed())) this.gone = abortive ? Gone.Aborted : Gone.Reset;
    else this.gone = Gone.Closed;
  }

  private onRoom(): void {
    if (this.full) {
      this.full = false;
    } else if (this.watchesOut) {
      this.watchesOut = false;
      reactor.want(this.fd, PAIR_EVENTS);
    }
  }
}
