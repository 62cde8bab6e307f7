// What all the streams of a connection share: its flow control (RFC 9000 section 4.1) and its memory.

import { freePages, PAGE, PAGE_BITS } from "../arena.js";
import { fault, TransportCode } from "../errors.js";
import type { Settings } from "../settings.js";
import { WIDE_ZERO } from "../wide.js";
import { Frame } from "../wire/frames.js";
import { Signal } from "../wire/signal.js";
import type { PageCount } from "./pages.js";
import { ReceiveWindow } from "./window.js";

/** The last pages of the arena are kept for bytes that can be read at once, which then free them. */
const RESERVED_PAGES = 1024;

export class Flow {
  readonly maxData = new Signal(Frame.MaxData);
  readonly blocked = new Signal(Frame.DataBlocked);
  readonly sendPages: PageCount = { pages: 0 };
  readonly receivePages: PageCount = { pages: 0 };
  window = new ReceiveWindow(0);
  private maxBuffer = 0;
  sendLimit = WIDE_ZERO;
  sent = WIDE_ZERO;
  /** The sum of the streams' highest offsets, and how much of that has been read or dropped. */
  received = WIDE_ZERO;
  consumed = WIDE_ZERO;

  configure(settings: Settings, announced: boolean): void {
    this.maxBuffer = settings.maxConnectionBuffer;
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

  /** Whether there is memory for a frame. Small frames far apart take a page each, whatever their credit. */
  hasRoomFor(length: number, readableAtOnce: boolean): boolean {
    const needed = (length >> PAGE_BITS) + 2;
    const allowed = (this.maxBuffer >> PAGE_BITS) * (readableAtOnce ? 2 : 1.25);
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
    if (!window.isDue(this.received)) return;
    const ceiling = this.consumed + this.maxBuffer;
    const running = window.limit - this.received >= window.size / 4;
    if (ceiling <= window.limit || (running && ceiling - window.limit < window.size / 4)) return;
    window.advance(this.received, now, rtt, this.maxBuffer / 2, ceiling);
    this.maxData.set(window.limit);
  }
}
