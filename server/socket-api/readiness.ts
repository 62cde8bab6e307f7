// How a program learns what it can do with a socket: from its descriptor, and from its lane if it has one.
import { reactor } from "../../src/stack.js";
import { type Answer, CallType, refuse } from "./call.js";
import type { Context } from "./context.js";
import type { Doorbell } from "./doorbell.js";
import { BROKEN_LANE } from "./failure.js";
import { Lane } from "./lane.js";
import type { Listener } from "./listener.js";
import type { Session } from "./session.js";

interface Subject {
  readonly context: Context;
  readonly doorbell: Doorbell;
  readonly session: Session | undefined;
  readonly listener: Listener | undefined;
  readonly isShutDown: boolean;
}

export class Readiness {
  lane: Lane | undefined;
  private isDue = false;
  private isClosed = false;

  constructor(private readonly socket: Subject) {}

  /** Answers with the size of its rings. */
  lendLane(): Answer {
    const { session, context } = this.socket;
    if (session?.phase !== "established") refuse(session?.phase === "handshaking" ? "EAGAIN" : "ENOTCONN");
    this.lane ??= new Lane(session, context.connections.memory, () => {
      this.closeLane();
      this.show();
    });
    return { result: this.lane.memory.ringSize, lent: this.lane.memory.fd };
  }

  beforeCall(type: CallType): void {
    if (type === CallType.Nudge) this.lane?.onNudge();
    if (this.lane?.makeWayFor(type) === false) this.closeLane();
  }

  afterCall(type: CallType, descriptor: number): void {
    const afresh = [CallType.Receive, CallType.Accept, CallType.RingAfresh, CallType.Lane].includes(type);
    this.show(descriptor, afresh);
  }

  onNudge(): void {
    this.lane?.onNudge();
    this.showSoon();
  }

  /** A lane is filled once for all that a turn of the event loop has brought. */
  showSoon(): void {
    if (!this.lane) {
      this.show();
    } else if (!this.isDue) {
      this.isDue = true;
      reactor.defer(this.showNow);
    }
  }

  closeLane(): void {
    const { lane } = this;
    this.lane = undefined;
    if (lane) this.socket.doorbell.isRung = lane.close();
  }

  close(): void {
    this.isClosed = true;
    this.closeLane();
    this.socket.doorbell.close();
  }

  private readonly showNow = (): void => {
    try {
      this.show();
    } finally {
      this.isDue = false;
    }
  };

  /** With `afresh`, a descriptor that stays readable wakes edge-triggered epoll again. */
  private show(descriptor?: number, afresh = false): void {
    if (this.isClosed) return;
    const { session, listener, doorbell, isShutDown } = this.socket;
    this.lane?.catchUp();
    const isBroken = this.lane?.sending.isCorrupt;
    if (isBroken || !session?.isOpen) this.closeLane();
    if (isBroken) session?.cut(BROKEN_LANE);
    const { lane } = this;
    const readable = listener ? listener.next !== undefined : session?.inbox.isEmpty === false;
    if (afresh && lane) lane.receiving.forgetBells();
    if (descriptor !== undefined && (afresh || (!lane && !readable && doorbell.isRung)))
      doorbell.silence(descriptor);
    // Grants come first, so that a program can answer what wakes it.
    lane?.sending.grant();
    if (lane ? lane.receiving.offer() : readable && !doorbell.isRung) doorbell.ring();
    if (isShutDown || session?.isReadingOver) doorbell.hangUp();
    doorbell.showRoom(session ? session.isWritable : !listener, descriptor);
  }
}
