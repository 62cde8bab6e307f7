// What one connection of a socket holds, counted against --max-peer-memory and --max-memory.
import { Budget } from "../../src/core.js";
import type { Connections } from "../peers/connections.js";

/** Windows shrink as memory fills, so an excess may pass by itself. In milliseconds. */
const PATIENCE = 1000;

/** A connection that holds no more is not the cause of an excess. */
const LEAST_SHED = 32 * 1024;

const open = new Set<SessionMemory>();
let review: NodeJS.Timeout | undefined;

/** The last resort, as for bridged sockets: those that hold the most are ended. */
function shed(): void {
  review = undefined;
  for (const memory of [...open].sort((a, b) => b.budget.held - a.budget.held)) {
    if (memory.budget.held > LEAST_SHED && memory.budget.fill > 1) memory.onExcess();
  }
}

export class SessionMemory {
  /** The connection's streams are under this, and it is under the peer's account. */
  readonly budget = new Budget(Infinity);
  private share: ReturnType<Connections["share"]> | undefined;
  private outside = 0;

  constructor(
    private readonly connections: Connections,
    readonly onExcess: () => void,
  ) {}

  /** `account` is named as for a bridge connection. */
  chargeTo(account: string): void {
    const share = this.connections.share(account);
    this.budget.moveUnder(share.memory);
    this.share?.release();
    this.share = share;
    open.add(this);
  }

  /** Takes note of the bytes that are held outside the streams. */
  update(outside: number): void {
    if (!this.share) return;
    this.budget.charge(outside - this.outside, 0);
    this.outside = outside;
    if (this.budget.fill > 1 && !review) review = setTimeout(shed, PATIENCE).unref();
  }

  close(): void {
    this.update(0);
    this.share?.release();
    this.share = undefined;
    open.delete(this);
  }
}
