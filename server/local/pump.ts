// Carries one connection between a near side and a far side, and maps the endings of each to the other.
import { reactor } from "../../src/stack.js";
import { StreamCode } from "../peers/api.js";
import type { FarHandler, FarSide, FarStream } from "./far-side.js";
import { errno, MAX_SPANS } from "./native.js";
import { Gone, type NearHandler, type NearSide } from "./near-side.js";
import { type PathInfo, TcpState } from "./protocol.js";

/** More than a pair holds. */
const BATCH = 512 * 1024;
/** Finding room for a whole batch costs more than moving a short message, so it follows only a long one. */
const SHORT_BATCH = 16 * 1024;
/** Seconds for which a closed socket waits for the peer's end, as the kernel's tcp_fin_timeout. */
const ORPHAN_SECONDS = 60;
/** Seconds for which a reset waits behind bytes that do not move. TCP would have dropped them at once. */
const STALL_SECONDS = 2;
/** Milliseconds for which a reset that the program asked for waits for the peer to make room. */
const ABORT_GRACE = 100;

const spans = new Int32Array(2 * MAX_SPANS);
const oneByte = { memory: new Uint8Array(1), spans: Int32Array.of(0, 1) };

export interface PumpOwner {
  /** Both sides are done with. `whole` says that each direction was delivered up to its clean end. */
  onFinished(whole: boolean): void;
}

/** Pumps whose program has gone. One timer serves them all. */
const orphans = new Set<Pump>();
let orphanTimer: NodeJS.Timeout | undefined;

function checkOrphans(): void {
  for (const pump of orphans) pump.checkOrphan();
  orphanTimer = orphans.size > 0 ? orphanTimer?.refresh() : undefined;
}

export class Pump implements NearHandler, FarHandler {
  private readonly stream: FarStream;
  /** The program was told that it is connected before the listener had answered. */
  private readonly openedEarly: boolean;

  private readonly isNear: boolean;
  /** Whose short message came last. */
  private speaker: NearSide | FarSide | undefined;

  // From the program to the peer.
  private batch = SHORT_BATCH;
  private awaitsUrgentNotice = false;
  /** Nothing more will be written to the stream. */
  private outputDone = false;
  /** The peer has gone without a word. As in TCP, the program learns that only by writing. */
  private peerForgot = false;
  private lingering: (() => void) | undefined;

  // From the peer to the program.
  private urgentOffset = -1;
  private endDelivered = false;
  /** Bytes came that the program will never read. */
  private inputRefused = false;
  private askedToStop = false;
  /** The errno that the program is to get after the bytes that arrived, or 0. */
  private cut = 0;

  /**
   * TCP would reset the connection now. What the program wrote before goes first, as it would have in TCP,
   * though only for a moment if the program asked for the reset.
   */
  private reset: "no" | "after-bytes" | "soon" = "no";
  private abortTimer: NodeJS.Timeout | undefined;
  private orphaned = false;
  private idleSeconds = 0;
  private lastAcknowledged = -1;

  private nearState: "open" | "closing" | "closed" = "open";
  private farOpen = true;
  private whole = true;
  private finished = false;

  constructor(
    private readonly near: NearSide,
    private readonly far: FarSide,
    private readonly owner: PumpOwner,
  ) {
    this.stream = far.stream;
    this.openedEarly = far.unanswered;
    this.isNear = far.isNear === true;
  }

  /** The owner may hear of the end before this returns. */
  start(): void {
    this.far.attach(this);
    this.near.attach(this);
    if (this.isNear) reactor.expectAnswer();
    this.onNearChange();
  }

  /** The program may still use the connection, or bytes or a reset have yet to be delivered. */
  get busy(): boolean {
    if (this.nearState === "closing") return true;
    const spent = (this.orphaned && this.outputDone) || (this.peerForgot && this.endDelivered);
    if (this.nearState === "open" && !spent) return true;
    return this.farOpen && (this.stream.unacknowledged > 0 || this.reset !== "no");
  }

  /** `queued` is how much the near side holds of what the program wrote. */
  info(queued: number): PathInfo {
    const { unacknowledged, bytesWritten: bytesSent, bytesRead, readable, complete } = this.stream;
    const unsent = this.outputDone ? 0 : queued;
    let state = complete ? TcpState.CloseWait : TcpState.Established;
    if (this.near.ended && complete) state = TcpState.LastAck;
    else if (this.near.ended) state = unacknowledged + unsent > 0 ? TcpState.FinWait1 : TcpState.FinWait2;
    const bytesReceived = bytesRead + readable;
    return { ...this.far.path(), state, unsent, unacknowledged, bytesSent, bytesReceived };
  }

  /** Calls `done` once the peer has acknowledged the end of the program's output, or never will. */
  linger(done: () => void): void {
    this.stopLingering();
    this.lingering = done;
    if (this.farOpen) this.far.hurry();
    this.settle();
  }

  onNearChange(): void {
    this.deliver();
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
    // That only answers our own request to stop.
    if (this.askedToStop) return;
    const refused = this.openedEarly && (code === StreamCode.Refused || code === StreamCode.Overloaded);
    this.onCut(refused ? errno.ECONNREFUSED : errno.ECONNRESET, code === StreamCode.Truncated);
  }

  /** The peer's clean end must not be passed on without the bytes before it. */
  onDropped(): void {
    this.cut ||= errno.ECONNRESET;
    this.abort(this.cut, undefined, true);
  }

  onStopSending(_stream: unknown, code: number): void {
    if (code === StreamCode.Forgotten && this.stream.complete) {
      this.onForgotten();
      return;
    }
    this.dropOutput();
    // A reset of the other direction usually comes with this, and must reach the program first.
    reactor.defer(() => {
      if (!this.cut) this.refuseOutput(this.stream.complete ? errno.EPIPE : errno.ECONNRESET);
      this.settle();
    });
  }

  onClose(_stream: unknown, error: { readonly kind: string } | undefined): void {
    this.farOpen = false;
    if (!error) this.onReadable();
    else if (error.kind === "timeout") this.onCut(errno.ETIMEDOUT, false);
    else if (this.stream.complete && !this.far.unanswered) this.onForgotten();
    else this.onCut(errno.ECONNRESET, false);
  }

  /** Called each second once the program has gone. */
  checkOrphan(): void {
    const { stream } = this;
    const acknowledged = stream.bytesAcknowledged;
    const moved = acknowledged !== this.lastAcknowledged && this.reset !== "soon";
    this.lastAcknowledged = acknowledged;
    this.idleSeconds = moved ? 0 : this.idleSeconds + 1;
    if (this.reset === "no") {
      if (this.idleSeconds > ORPHAN_SECONDS && !this.busy) this.abort(0, StreamCode.Forgotten);
      return;
    }
    const stalled = this.reset === "soon" || stream.bytesWritten >= stream.sendLimit;
    if (!stalled || this.idleSeconds < STALL_SECONDS) return;
    // Bytes before a clean end wait for a slow reader without limit. It may read only once its writes fail.
    this.askedToStop = this.near.endIsClean && this.reset !== "soon";
    if (this.askedToStop) this.far.refuseInput();
    else this.abort(errno.ECONNRESET, StreamCode.Truncated);
  }

  private send(): void {
    const { stream, near } = this;
    while (near.hasBytes && !this.outputDone) {
      if (this.peerForgot) {
        if (near.take(oneByte.memory, oneByte.spans, 1) > 0) this.refuseOutput(errno.EPIPE);
        continue;
      }
      const count = this.awaitsUrgentNotice ? 0 : stream.reserve(spans, this.batch);
      if (count === 0) return;
      const taken = near.take(this.far.memory, spans, count);
      stream.commit(taken);
      this.noteMessage(near, taken);
      if (taken > 0) this.batch = near.hasBytes || taken >= SHORT_BATCH / 2 ? BATCH : SHORT_BATCH;
      if (near.atUrgent) this.announceUrgent();
    }
    if (!near.ended || this.outputDone) return;
    this.outputDone = true;
    if (near.endIsClean && !this.peerForgot) stream.end();
  }

  /** Where the two sides take turns with short messages, each waits for the other. */
  private noteMessage(from: NearSide | FarSide, bytes: number): void {
    if (!this.isNear || bytes <= 0 || from === this.speaker) return;
    this.speaker = from;
    if (bytes < SHORT_BATCH / 2) reactor.expectAnswer();
  }

  private announceUrgent(): void {
    this.awaitsUrgentNotice = true;
    this.far.markUrgent(() => {
      this.awaitsUrgentNotice = false;
      this.onWritable();
    });
  }

  private deliver(): void {
    const { stream, near } = this;
    if (this.far.unanswered) return;
    while (stream.readable > 0) {
      if (this.nearState !== "open" || this.inputRefused) {
        this.inputRefused = true;
        stream.consume(stream.readable);
        continue;
      }
      if (near.full) return;
      const beforeUrgent = this.urgentOffset - stream.bytesRead;
      const count = stream.peek(spans, beforeUrgent < 0 ? BATCH : Math.min(Math.max(beforeUrgent, 1), BATCH));
      const sent = near.give(this.far.memory, spans, count, beforeUrgent === 0);
      this.noteMessage(this.far, sent);
      if (sent >= 0) stream.consume(sent);
      else this.inputRefused = true;
    }
    if (!stream.complete || this.endDelivered) return;
    this.endDelivered = true;
    // A close would make the program's very next write fail, so that must wait until it writes no more.
    if (this.nearState === "open" && !this.outputDone) near.endInput();
  }

  private get allAcknowledged(): boolean {
    return this.stream.bytesAcknowledged === this.stream.bytesWritten;
  }

  private dropOutput(): void {
    if (!this.outputDone || !this.allAcknowledged) this.whole = false;
    this.outputDone = true;
  }

  private refuseOutput(error: number): void {
    this.dropOutput();
    if (this.nearState === "open") this.near.refuseOutput(error, this.cut !== 0);
  }

  /** The peer ended cleanly, and has since gone. */
  private onForgotten(): void {
    if (!this.allAcknowledged) this.refuseOutput(errno.EPIPE);
    else this.peerForgot = true;
    this.awaitsUrgentNotice = false;
    this.onNearChange();
  }

  private onCut(error: number, truncated: boolean): void {
    const { stream, near } = this;
    if (stream.complete && !this.far.unanswered) {
      // The peer had ended cleanly, so the program gets every byte and then the end of file.
      this.refuseOutput(error === errno.ETIMEDOUT ? error : errno.EPIPE);
    } else {
      this.cut ||= error;
      this.dropOutput();
    }
    this.deliver();
    if (this.cut && (truncated || this.far.unanswered || !near.canHoldReset)) {
      this.abort(this.cut, undefined, truncated);
      return;
    }
    if (this.cut && stream.readable > 0) this.refuseOutput(this.cut);
    this.settle();
  }

  /** Takes whichever step of the ending has become due. */
  private settle(): void {
    const { stream, near } = this;
    if (near.gone !== Gone.No) this.followNear();
    if (this.cut) {
      if (stream.readable === 0) this.abort(this.cut);
    } else if (this.reset !== "no" && this.farOpen) {
      if (this.outputDone && stream.unacknowledged === 0) this.abort(errno.ECONNRESET);
    } else if (this.orphaned && this.farOpen && this.far.endsByClosing && !stream.complete) {
      if (this.outputDone && stream.unacknowledged === 0) this.abort(0, StreamCode.Forgotten);
    }
    if (this.outputDone && this.endDelivered) this.closeNear(0, false);
    if (this.lingering && this.outputDone && (!this.farOpen || stream.unacknowledged === 0))
      this.stopLingering();
    this.finish();
  }

  private stopLingering(): void {
    const { lingering } = this;
    this.lingering = undefined;
    lingering?.();
  }

  private followNear(): void {
    const { gone } = this.near;
    if (this.reset === "no" && (gone !== Gone.Closed || this.inputRefused)) {
      this.reset = gone === Gone.Aborted ? "soon" : "after-bytes";
      if (this.farOpen) this.far.hurry();
      if (this.reset === "soon") this.abortTimer = setTimeout(() => this.abortIfBlocked(), ABORT_GRACE);
    }
    if (this.orphaned) return;
    this.orphaned = true;
    if (!this.farOpen) return;
    orphans.add(this);
    orphanTimer ??= setTimeout(checkOrphans, 1000).unref();
  }

  private abortIfBlocked(): void {
    const { stream } = this;
    if (this.farOpen && stream.bytesAcknowledged >= stream.sendLimit)
      this.abort(errno.ECONNRESET, StreamCode.Truncated);
  }

  /** Ends both sides now. The program gets `error`, and the peer `code`. */
  private abort(error: number, code?: StreamCode, hurried = false): void {
    if (error !== 0) this.whole = false;
    this.outputDone = true;
    this.farOpen = false;
    orphans.delete(this);
    this.far.abort(code);
    this.closeNear(error, hurried);
    this.finish();
  }

  private closeNear(error: number, hurried: boolean): void {
    if (this.nearState !== "open") return;
    this.nearState = "closing";
    this.near.close(error, hurried, () => {
      this.nearState = "closed";
      this.finish();
    });
  }

  private finish(): void {
    if (this.finished || this.farOpen || this.nearState !== "closed") return;
    this.finished = true;
    clearTimeout(this.abortTimer);
    orphans.delete(this);
    // After a clean end this does nothing. Otherwise it also frees the bytes that were left unread.
    this.far.abort();
    this.stopLingering();
    this.owner.onFinished(this.whole && this.endDelivered && !this.inputRefused && this.near.endIsClean);
  }
}
