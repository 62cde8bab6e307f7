// A connection's lane: memory shared with the programs that hold the socket, through which most sends and receives
// go without a request. preload/quic-lane.c is the other side.
//
// The lane decides nothing. For sending, we grant room on streams that would take the bytes, and the program
// appends records. For receiving, we show a copy of what it would get next, and it moves a head. Each call takes
// effect by a compare-and-swap, which fails if we have closed that direction meanwhile; we do so before anything
// that could change a call's result. The program then nudges us, unless it has since our last turn. A call that
// the lane cannot serve becomes a request, so we can give a lane up at any time, and neither side ever waits.
import type { Budget } from "../../src/core.js";
import { CallType, refuse } from "./call.js";
import { LaneMemory, sizeOfLane, Word } from "./lane-memory.js";
import { LaneReceiving } from "./lane-receiving.js";
import { LaneSending } from "./lane-sending.js";
import type { Session } from "./session.js";

const SMALL_RING = 16 * 1024;
const LARGE_RING = 256 * 1024;
/** Lanes are a convenience, so they get only this share of the server's memory, and none when that is short. */
const SHARE_OF_MEMORY = 1 / 8;
const MOST_FILL = 1 / 2;
/** A lane is given up after between one and two of these without use. In milliseconds. */
const IDLE = 5000;
/** How many requests go by between looks at whether a small lane should become a large one. */
const GROWTH_CHECK = 4;

let bytesInLanes = 0;

function ringSizeFor({ connection }: Session, total: Budget): number {
  const { bytesSent = 0, bytesReceived = 0 } = connection?.stats() ?? {};
  const fits = (ringSize: number): boolean =>
    total.fill < MOST_FILL && bytesInLanes + sizeOfLane(ringSize) <= total.limit * SHARE_OF_MEMORY;
  if (bytesSent + bytesReceived > LARGE_RING && fits(LARGE_RING)) return LARGE_RING;
  return fits(SMALL_RING) ? SMALL_RING : 0;
}

export class Lane {
  readonly memory: LaneMemory;
  readonly sending: LaneSending;
  readonly receiving: LaneReceiving;
  private readonly timer: NodeJS.Timeout;
  private wasUsed = true;
  private requests = 0;

  constructor(
    private readonly session: Session,
    private readonly total: Budget,
    onIdle: () => void,
  ) {
    this.memory = new LaneMemory(ringSizeFor(session, total) || refuse("ENOBUFS"));
    this.sending = new LaneSending(this.memory, session);
    this.receiving = new LaneReceiving(this.memory, session.inbox);
    session.inbox.beforeReordering = () => this.receiving.close();
    this.charge(1);
    this.timer = setInterval(() => {
      if (!this.wasUsed) onIdle();
      this.wasUsed = false;
    }, IDLE).unref();
  }

  /** From now on the program must nudge again. */
  onNudge(): void {
    this.wasUsed = true;
    Atomics.add(this.memory.words, Word.Turn, 1);
  }

  /** Brings the session up to date with what the program has done. */
  catchUp(): void {
    this.receiving.settle();
    this.sending.collect();
  }

  /** Before a request is served. Returns false if another lane would do better than this one. */
  makeWayFor(type: CallType): boolean {
    this.catchUp();
    if (type === CallType.Receive || type === CallType.RingAfresh) this.receiving.close();
    if (
      type === CallType.Send ||
      type === CallType.Get ||
      type === CallType.Set ||
      type === CallType.Shutdown
    )
      this.sending.close();
    if (type === CallType.Send && this.sending.isStuck()) return false;
    if (this.memory.ringSize === LARGE_RING || ++this.requests % GROWTH_CHECK > 0) return true;
    return ringSizeFor(this.session, this.total) !== LARGE_RING;
  }

  /** Returns whether the descriptor was left readable. */
  close(): boolean {
    this.receiving.close();
    this.sending.close();
    this.session.inbox.beforeReordering = undefined;
    const isRung = this.receiving.forgetBells();
    clearInterval(this.timer);
    this.memory.close();
    this.charge(-1);
    return isRung;
  }

  private charge(sign: number): void {
    const size = sign * sizeOfLane(this.memory.ringSize);
    bytesInLanes += size;
    this.total.charge(size, 0);
  }
}
