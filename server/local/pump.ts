// Carries one connection between the server's end of a pair and a far side, and maps the endings of each to the other.
import { Ready, reactor, type Watcher } from "../../src/stack.js";
import { StreamCode } from "../peers/api.js";
import type { FarHandler, FarSide, FarStream } from "./far-side.js";
import { errno, MAX_SPANS, native, Shut, Take, TakeState } from "./native.js";
import { type PathInfo, TcpState } from "./protocol.js";

/** What a pump waits for, unless the program's buffer is full. */
export const PUMP_EVENTS = Ready.In | Ready.Priority | Ready.ReadHangUp;
/** More than a pair holds. */
const BATCH = 512 * 1024;
/** Seconds for which a closed socket waits for the peer's end, as the kernel's tcp_fin_timeout. */
const ORPHAN_SECONDS = 60;

const spans = new Int32Array(2 * MAX_SPANS);
const takeState = new Int32Array(TakeState.Length);

export interface PumpOwner {
  readonly id: number;
  /** A close is to reset the connection (SO_LINGER with no time). */
  readonly abortive: boolean;
  /** The pair and the far side are both done with. */
  onFinished(): void;
}

/** Pumps whose program has closed the socket. One timer serves them all. */
const orphans = new Set<Pump>();
let orphanTimer: NodeJS.Timeout | undefined;

function checkOrphans(): void {
  for (const pump of orphans) pump.checkOrphan();
  orphanTimer = orphans.size > 0 ? orphanTimer?.refresh() : undefined;
}

export class Pump implements Watcher, FarHandler {
  private readonly stream: FarStream;
  /** The program was told that it is connected before the listener had answered. */
  private readonly openedEarly: boolean;

  // From the program to the peer.
  private held = 1;
  private takeFlags = 0;
  private mayHaveBytes = false;
  private awaitsUrgentNotice = false;
  private programEnded = false;
  /** The program ended its output before anything that calls for a reset, so the peer is owed a FIN. */
  endIsClean = false;
  /** Nothing more will be written to the stream. */
  private outputDone = false;

  // From the peer to the program.
  private urgentOffset = -1;
  private programFull = false;
  private watchesOut = false;
  private endDelivered = false;

  /** The program has closed the socket, or shut both directions down. */
  private hungUp = false;
  /** Bytes came that the program will never read. */
  private inputRefused = false;
  /**
   * TCP would reset the connection now. What the program wrote before goes first, as it would have in TCP,
   * though only for a moment if the program asked for the reset.
   */
  private reset: "no" | "after-bytes" | "soon" = "no";
  private farOpen = true;
  private finished = false;
  private idleSeconds = 0;
  private lastAcknowledged = -1;

  /** `fd` is watched already, on behalf of the owner, and has one byte that was read before. */
  constructor(
    private fd: number,
    private readonly far: FarSide,
    private readonly owner: PumpOwner,
  ) {
    this.stream = far.stream;
    this.openedEarly = far.unanswered;
    far.attach(this);
  }

  /** The program may still use the socket, or some of what it wrote has not been acknowledged. */
  get busy(): boolean {
    if (this.fd >= 0 && !(this.hungUp && this.outputDone)) return true;
    return this.farOpen && (this.stream.unacknowledged > 0 || this.reset !== "no");
  }

  /** Asks the kernel, since the event may still be on its way. */
  isClosed(): boolean {
    return this.fd < 0 || native.pairIsClosed(this.fd) === 1;
  }

  info(): PathInfo {
    const { stream } = this;
    const unsent = this.fd < 0 || this.outputDone ? 0 : native.localQueued(this.fd, 0) - this.held;
    let state = stream.complete ? TcpState.CloseWait : TcpState.Established;
    if (this.programEnded && stream.complete) state = TcpState.LastAck;
    else if (this.programEnded)
      state = stream.unacknowledged + unsent > 0 ? TcpState.FinWait1 : TcpState.FinWait2;
    const bytesReceived = stream.bytesRead + stream.readable;
    const { unacknowledged, bytesWritten: bytesSent } = stream;
    return { ...this.far.path(), state, unsent, unacknowledged, bytesSent, bytesReceived };
  }

  onReady(events: number): void {
    if (events & Ready.In) this.mayHaveBytes = true;
    if (events & Ready.Priority) this.takeFlags |= Take.Long;
    if (events & Ready.ReadHangUp) this.programEnded = true;
    if (events & Ready.HangUp) this.onHangUp((events & Ready.Error) !== 0);
    if (this.programEnded && this.reset === "no") this.endIsClean = true;
    if (events & (Ready.Out | Ready.HangUp)) this.onRoom();
    this.send();
    this.settle();
  }

  onWritable(): void {
    this.send();
    this.settle();
  }

  onReadable(): void {
    this.deliver();
    this.settle();
  }

  onDrained(): void {
    this.settle();
  }

  onUrgent(offset: number): void {
    this.urgentOffset = offset;
  }

  onReset(_stream: unknown, code: number): void {
    const refused = this.openedEarly && code === StreamCode.Refused;
    this.onCut(refused ? errno.ECONNREFUSED : errno.ECONNRESET);
  }

  onStopSending(): void {
    this.outputDone = true;
    // A reset of the other direction usually comes with this, and must reach the program first.
    reactor.defer(() => {
      this.refuseWrites();
      this.settle();
    });
  }

  onClose(_stream: unknown, error: { readonly kind: string } | undefined): void {
    this.farOpen = false;
    if (error) this.onCut(error.kind === "timeout" ? errno.ETIMEDOUT : errno.ECONNRESET);
    else this.onReadable();
  }

  /** Called each second once the program has closed the socket. */
  checkOrphan(): void {
    const { stream } = this;
    const acknowledged = stream.bytesWritten - stream.unacknowledged;
    const moved = acknowledged !== this.lastAcknowledged && this.reset !== "soon";
    this.lastAcknowledged = acknowledged;
    this.idleSeconds = moved ? 0 : this.idleSeconds + 1;
    // A clean close waits for a slow reader without limit; a reset does not.
    const stalled = this.reset === "soon" || (this.reset !== "no" && stream.bytesWritten >= stream.sendLimit);
    if (stalled ? this.idleSeconds > 1 : !this.busy && this.idleSeconds > ORPHAN_SECONDS) this.abort();
  }

  private onHangUp(withUnreadBytes: boolean): void {
    if (this.reset === "no" && (withUnreadBytes || (this.owner.abortive && native.pairIsClosed(this.fd)))) {
      this.reset = this.owner.abortive ? "soon" : "after-bytes";
      this.far.hurry();
    }
    this.hungUp = true;
    if (!this.farOpen) return;
    orphans.add(this);
    orphanTimer ??= setTimeout(checkOrphans, 1000).unref();
  }

  private onRoom(): void {
    if (this.programFull || this.hungUp) {
      this.programFull = false;
      this.deliver();
    } else if (this.watchesOut) {
      this.watchesOut = false;
      reactor.want(this.fd, PUMP_EVENTS);
    }
  }

  private send(): void {
    const { stream } = this;
    while (this.mayHaveBytes && !this.outputDone) {
      const count = this.awaitsUrgentNotice ? 0 : stream.reserve(spans, BATCH);
      if (count === 0) return;
      takeState[TakeState.Held] = this.held;
      takeState[TakeState.Flags] = this.takeFlags;
      const taken = native.pairTake(this.fd, this.far.memory, spans, count, takeState);
      stream.commit(Math.max(taken, 0));
      if (taken < 0) {
        this.abort();
        return;
      }
      this.held = takeState[TakeState.Held];
      this.takeFlags = takeState[TakeState.Flags];
      this.mayHaveBytes = (this.takeFlags & Take.More) !== 0;
      if (this.takeFlags & Take.Urgent) this.announceUrgent();
    }
    if (!this.programEnded || this.outputDone) return;
    this.outputDone = true;
    if (this.endIsClean) stream.end();
  }

  private announceUrgent(): void {
    this.awaitsUrgentNotice = true;
    this.far.markUrgent(() => {
      this.awaitsUrgentNotice = false;
      this.onWritable();
    });
  }

  private deliver(): void {
    const { stream } = this;
    if (this.programFull || this.far.unanswered) return;
    while (stream.readable > 0) {
      if (this.fd < 0 || this.inputRefused) {
        this.inputRefused = true;
        stream.consume(stream.readable);
        continue;
      }
      const beforeUrgent = this.urgentOffset - stream.bytesRead;
      const count = stream.peek(spans, beforeUrgent < 0 ? BATCH : Math.min(Math.max(beforeUrgent, 1), BATCH));
      const sent = native.pairGive(this.fd, this.far.memory, spans, count, beforeUrgent === 0 ? 1 : 0);
      if (sent >= 0) stream.consume(sent);
      else if (sent === -errno.EPIPE) this.inputRefused = true;
      // A kernel without urgent data on UNIX sockets gets the byte as an ordinary one.
      else if (sent === -errno.EOPNOTSUPP && beforeUrgent === 0) this.urgentOffset = -1;
      else {
        if (sent === -errno.EAGAIN) this.awaitRoom();
        else this.abort();
        return;
      }
    }
    if (!stream.complete || this.endDelivered) return;
    this.endDelivered = true;
    // A close would make the program's very next write fail, so that must wait until it writes no more.
    if (this.fd >= 0 && !this.outputDone) native.localShutdown(this.fd, Shut.Write);
  }

  private awaitRoom(): void {
    this.programFull = true;
    if (this.watchesOut) return;
    this.watchesOut = true;
    reactor.want(this.fd, PUMP_EVENTS | Ready.Out);
  }

  /** Makes the program's writes fail, and drops what it wrote so that it is not left waiting for room. */
  private refuseWrites(): void {
    this.outputDone = true;
    if (this.fd < 0) return;
    native.localShutdown(this.fd, Shut.Read);
    native.pairSkip(this.fd, Math.max(native.localQueued(this.fd, 0) - 1, 0));
    this.held = 1;
  }

  private onCut(error: number): void {
    this.programFull = false;
    this.deliver();
    if (!this.stream.complete || this.far.unanswered) {
      this.abort(error);
      return;
    }
    // The peer had ended cleanly, so the program gets every byte and then the end of file.
    this.refuseWrites();
    this.settle();
  }

  /** Takes whichever step of the ending has become due. */
  private settle(): void {
    if (this.hungUp && this.inputRefused && this.reset === "no") {
      this.reset = "after-bytes";
      this.far.hurry();
    }
    if (this.fd >= 0 && this.outputDone && this.endDelivered) {
      // The close is clean only if it leaves nothing unread.
      if (this.mayHaveBytes || !this.programEnded) this.refuseWrites();
      native.pairSkip(this.fd, this.held);
      this.closePair();
    }
    if (this.reset !== "no" && this.farOpen) {
      const { stream } = this;
      const blocked = this.reset === "soon" && stream.bytesWritten > stream.sendLimit;
      if (blocked || (this.outputDone && stream.unacknowledged === 0)) this.abort();
    }
    if (this.fd < 0 && !this.farOpen) this.finish();
  }

  /** Resets both sides. The byte that we hold in the pair is what turns its close into a reset. */
  private abort(error: number = errno.ECONNRESET): void {
    if (this.fd >= 0) {
      if (error !== errno.ECONNRESET) native.pairSetOutcome(this.fd, this.owner.id, error, 0);
      this.closePair();
    }
    this.outputDone = true;
    this.farOpen = false;
    this.finish();
  }

  private closePair(): void {
    reactor.unwatch(this.fd);
    native.localClose(this.fd);
    this.fd = -1;
    this.programFull = false;
  }

  private finish(): void {
    if (this.finished) return;
    this.finished = true;
    orphans.delete(this);
    // After a clean end this does nothing. Otherwise it also frees the bytes that were left unread.
    this.far.abort();
    this.owner.onFinished();
  }
}
