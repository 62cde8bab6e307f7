// What all the streams of a connection share: its flow control (RFC 9000 section 4.1) and its memory.

import { freePages, PAGE, PAGE_BITS } from "../arena.js";
import { fault, TransportCode } from "../errors.js";
import type { Settings } from "../settings.js";
import { WIDE_ZERO } from "../wide.js";
import { Frame } from "../wire/frames.js";
import { Signal } from "../wire/signal.js";
import { Budget } from "./budget.js";
import type { PageCount } from "./pages.js";
import { ReceiveWindow } from "./window.js";

/** The last pages of the arena are kept for bytes that can be read at once, which then free them. */
const RESERVED_PAGES = 1024;
/** Pages may be half empty, so they may take this many times the buffer: for bytes in order, and for others. */
const IN_ORDER_PAGES = 2;
const AHEAD_PAGES = 1.25;
/** A stream takes this many milliseconds' worth ahead of the wire, so that its writer sees steady progress. */
const UNSENT_TIME = 50;
const LEAST_UNSENT = 16 * 1024;
/** All that a socket pair holds, in one read. */
const MOST_UNSENT = 512 * 1024;
/** What a stream takes ahead of the peer's credit, while memory is plentiful. */
const AHEAD_OF_CREDIT = 16 * 1024;

export class Flow {
  readonly maxData = new Signal(Frame.MaxData);
  readonly blocked = new Signal(Frame.DataBlocked);
  readonly sendPages: PageCount = { pages: 0 };
  readonly receivePages: PageCount = { pages: 0 };
  window = new ReceiveWindow(0);
  private maxBuffer = 0;
  /** The most that the application lets the peer send ahead of its reading, on all streams together. */
  maxUnread = Infinity;
  sendLimit = WIDE_ZERO;
  sent = WIDE_ZERO;
  /** The sum of the streams' highest offsets, and how much of that has been read or dropped. */
  received = WIDE_ZERO;
  consumed = WIDE_ZERO;
  /** Bytes that were written and are not yet acknowledged. */
  unacknowledged = WIDE_ZERO;
  readonly receiving = new Budget(Infinity);
  readonly sending = new Budget(Infinity);
  /** How much each stream takes from its application ahead of the wire, and ahead of the peer's credit. */
  unsentTarget = LEAST_UNSENT;
  aheadOfCredit = AHEAD_OF_CREDIT;
  /** The starting window of a stream, and the largest. */
  usualWindow = 0;
  maxWindow = 0;

  configure(settings: Settings, announced: boolean): void {
    this.maxBuffer = this.receiving.limit = this.sending.limit = settings.maxConnectionBuffer;
    this.maxWindow = settings.maxStreamWindow;
    this.usualWindow = settings.streamWindow;
    if (!announced) this.window = new ReceiveWindow(Math.min(settings.connectionWindow, this.maxBuffer));
  }

  /** How many more bytes the streams may take from the application. */
  get sendRoom(): number {
    const pages = Math.min(
      (this.maxBuffer >> PAGE_BITS) - this.sendPages.pages,
      freePages() - RESERVED_PAGES,
    );
    return pages * PAGE;
  }

  /** Brings the budgets up to date, which would cost too much for each packet. */
  account(promised = 0): void {
    this.receiving.charge(this.received - this.consumed - this.receiving.held, promised);
    this.sending.charge(this.unacknowledged - this.sending.held, 0);
  }

  /** `rate` is the path's, in bytes a millisecond. */
  followPath(rate: number): void {
    this.unsentTarget = Math.max(LEAST_UNSENT, Math.min(rate * UNSENT_TIME, MOST_UNSENT)) | 0;
    const plentiful = this.sendPages.pages * PAGE < this.maxBuffer / 4 && this.sending.fill < 1 / 2;
    this.aheadOfCredit = plentiful ? AHEAD_OF_CREDIT : 0;
  }

  /** How near the connection is to taking no more: by its unread bytes, or by the pages that they lie in. */
  get fill(): number {
    return Math.max(this.receiving.held, (this.receivePages.pages * PAGE) / IN_ORDER_PAGES) / this.maxBuffer;
  }

  /** Whether there is memory for a frame. Small frames far apart take a page each, whatever their credit. */
  hasRoomFor(length: number, readableAtOnce: boolean): boolean {
    const needed = (length >> PAGE_BITS) + 2;
    const allowed = (this.maxBuffer >> PAGE_BITS) * (readableAtOnce ? IN_ORDER_PAGES : AHEAD_PAGES);
    return (
      this.receivePages.pages + needed <= allowed &&
      freePages() >= needed + (readableAtOnce ? 0 : RESERVED_PAGES)
    );
  }

  onReceived(growth: number): void {
    this.received += growth;
    if (this.received > this.window.limit) {
      throw fault(TransportCode.FlowControl, "the peer sent more than the connection's credit");
    }
  }

  /** Credit returns as bytes arrive, not as they are read, so that a stalled stream holds up no other. */
  renew(now: number, rtt: number): void {
    const window = this.window;
    this.account();
    if (!window.isDue(this.received)) return;
    const ceiling = this.consumed + Math.min(this.maxBuffer, this.maxUnread);
    const running = window.limit - this.received >= window.size / 4;
    if (ceiling <= window.limit || (running && ceiling - window.limit < window.size / 4)) return;
    window.tune(this.received, now, rtt, Math.max(window.size, this.maxBuffer / 2));
    window.advance(this.received, ceiling - this.received);
    this.maxData.set(window.limit);
  }
}
