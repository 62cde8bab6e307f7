// The bytes in flight on a path: counts them, samples their rate of delivery, and tells the controller.

import type { AckSample, CongestionController, LossSample } from "../congestion/controller.js";
import { createController } from "../congestion/index.js";
import type { Settings } from "../settings.js";
import { WIDE_ZERO } from "../wide.js";
import { BASE_DATAGRAM } from "../wire/header.js";
import { Pacer } from "./pacer.js";
import { Rtt } from "./rtt.js";
import { Field, Flag } from "./sent-packets.js";

/** In datagrams. A short message leaves at once, but a bulk sender that bursts overflows a shallow queue. */
const IDLE_BURST = 10;
const BULK_BURST = 2;

const ack: AckSample = {
  now: 0,
  ackedBytes: 0,
  lostBytes: 0,
  inFlight: 0,
  sentTime: 0,
  rtt: 0,
  delivered: WIDE_ZERO,
  priorDelivered: WIDE_ZERO,
  deliveryRate: 0,
  inFlightAtSend: 0,
  lostSinceSend: 0,
  appLimited: false,
  windowLimited: false,
};
const loss: LossSample = {
  now: 0,
  bytes: 0,
  sentTime: 0,
  inFlight: 0,
  delivered: WIDE_ZERO,
  inFlightAtSend: 0,
  lostSinceSend: 0,
  appLimited: false,
};

/** Methods that take `table` and `row` read a packet of SentPackets. */
export class Flight {
  readonly rtt: Rtt;
  controller: CongestionController;
  bytes = WIDE_ZERO;
  datagramSize = BASE_DATAGRAM;
  /** When the pacer will let a waiting sender go on. */
  pacedUntil = Infinity;
  private readonly pacer = new Pacer();
  private delivered = WIDE_ZERO;
  private deliveredTime = WIDE_ZERO;
  private lost = WIDE_ZERO;
  /** When the packet that was last acknowledged was sent. */
  private flightStart = WIDE_ZERO;
  /** Packets count as app-limited until this much has been delivered; zero if they do not. */
  private appLimitedUntil = WIDE_ZERO + 1;
  private heldBackAt = -Infinity;

  constructor(
    settings: Settings,
    private readonly random: () => number,
  ) {
    this.rtt = new Rtt(settings.initialRtt);
    this.controller = this.chooseController(settings);
  }

  chooseController({ congestion, initialWindow }: Settings): CongestionController {
    const { rtt, datagramSize, random } = this;
    this.controller = createController(congestion, { rtt, datagramSize, initialWindow, random });
    return this.controller;
  }

  setDatagramSize(size: number): void {
    if (size === this.datagramSize) return;
    this.datagramSize = size;
    this.controller.setDatagramSize(size);
  }

  /** How many full datagrams the window has room for. */
  get room(): number {
    return Math.max(0, Math.floor((this.controller.window - this.bytes) / this.datagramSize));
  }

  /** How many datagrams a sender with something to send may send now. */
  allowance(now: number): number {
    const { controller, datagramSize, room } = this;
    const burst = (this.appLimitedUntil > 0 ? IDLE_BURST : BULK_BURST) * datagramSize;
    const budget = this.pacer.budget(now, controller.pacingRate, burst, this.rtt.min / 2);
    if (room > 0 && budget > 0) return Math.min(room, Math.ceil(budget / datagramSize));
    this.heldBackAt = now;
    if (room > 0) this.pacedUntil = this.pacer.wait(controller.pacingRate);
    return 0;
  }

  /** The sender has nothing more to send. */
  onIdle(): void {
    if (this.room > 0) this.appLimitedUntil = Math.max(1, this.delivered + this.bytes);
  }

  onSent(table: Float64Array, row: number, size: number, now: number): void {
    if (this.bytes === 0) {
      this.flightStart = this.deliveredTime = now;
      this.controller.onRestart(now, this.appLimitedUntil > 0);
    }
    this.bytes += size;
    this.pacer.spend(size);
    if (this.appLimitedUntil > 0) table[row + Field.Flags] |= Flag.AppLimited;
    table[row + Field.Delivered] = this.delivered;
    table[row + Field.DeliveredTime] = this.deliveredTime;
    table[row + Field.FlightStart] = this.flightStart;
    table[row + Field.InFlight] = this.bytes;
    table[row + Field.Lost] = this.lost;
  }

  /** Counts acknowledged bytes at once, so that the losses of the same ACK see them. */
  onDelivered(bytes: number, now: number): void {
    this.bytes -= bytes;
    this.delivered += bytes;
    this.deliveredTime = now;
    if (this.delivered > this.appLimitedUntil) this.appLimitedUntil = 0;
  }

  onLost(table: Float64Array, row: number, flags: number, now: number): void {
    const size = table[row + Field.Size];
    this.bytes -= size;
    this.lost += size;
    loss.now = now;
    loss.bytes = size;
    loss.sentTime = table[row + Field.Time];
    loss.inFlight = this.bytes;
    loss.delivered = this.delivered;
    loss.inFlightAtSend = table[row + Field.InFlight];
    loss.lostSinceSend = this.lost - table[row + Field.Lost];
    loss.appLimited = (flags & Flag.AppLimited) !== 0;
    this.controller.onLoss(loss);
  }

  /** Ends an ACK, given the newest packet that it delivered. */
  onAck(
    table: Float64Array,
    row: number,
    flags: number,
    ackedBytes: number,
    lostBytes: number,
    now: number,
  ): void {
    const sentTime = table[row + Field.Time];
    const interval = Math.max(
      sentTime - table[row + Field.FlightStart],
      now - table[row + Field.DeliveredTime],
    );
    this.flightStart = sentTime;
    ack.now = now;
    ack.ackedBytes = ackedBytes;
    ack.lostBytes = lostBytes;
    ack.inFlight = this.bytes;
    ack.sentTime = sentTime;
    ack.rtt = now - sentTime;
    ack.delivered = this.delivered;
    ack.priorDelivered = table[row + Field.Delivered];
    ack.deliveryRate = interval >= this.rtt.min ? (this.delivered - ack.priorDelivered) / interval : 0;
    ack.inFlightAtSend = table[row + Field.InFlight];
    ack.lostSinceSend = this.lost - table[row + Field.Lost];
    ack.appLimited = (flags & Flag.AppLimited) !== 0;
    ack.windowLimited = this.heldBackAt >= sentTime;
    this.controller.onAck(ack);
    if (this.controller.holdingBack) this.appLimitedUntil = Math.max(1, this.delivered + this.bytes);
  }
}
