// The bytes in flight on a path: counts them, samples their rate of delivery, and tells the controller.

import type { Conduit } from "../address.js";
import type { AckSample, CongestionController, LossSample } from "../congestion/controller.js";
import { createController } from "../congestion/index.js";
import { OverConduit } from "../congestion/over-conduit.js";
import type { Settings } from "../settings.js";
import { WIDE_ZERO } from "../wide.js";
import { BASE_DATAGRAM } from "../wire/header.js";
import { Pacer } from "./pacer.js";
import { Rtt } from "./rtt.js";
import { Field, Flag } from "./sent-packets.js";

/** In datagrams. A short message leaves at once, but a bulk sender that bursts overflows a shallow queue. */
const IDLE_BURST = 10;
const BULK_BURST = 2;
/** A sender that has not filled the path for this long, and this many round trips, searches it anew. */
const LULL = 1000;
const LULL_ROUNDS = 8;
/** After this long, what the controller knew is dropped. */
const MODEL_LIFE = 60_000;
/** No link is so slow that this many bytes in flight make a queue that matters. */
const NEGLIGIBLE_FLIGHT = 400;
/** A datagram that flies alone adds no more than the time that a slow link, in bytes a millisecond, takes over it. */
const LONE_DATAGRAM = 1500;
const SLOW_LINK = 12.5;
/** A path has changed if, with no queue of ours, its round trip is this many times the least, and then some. */
const CHANGE_RATIO = 1.5;
const CHANGE_MARGIN = 10;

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
  deliveredSinceSend: 0,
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
  /** When the controller last set the pace, and when it was last told of a lull, if that is later. */
  private busyAt = Infinity;
  private lullAt = -Infinity;
  /** When sending resumed after a rest or a lost flight, until a packet since then has been timed. */
  private wokeAt = Infinity;
  /** The controller has started over, and the loss of what was sent before then is no news to it. */
  private restartedAt = -Infinity;

  constructor(
    private settings: Settings,
    private readonly random: () => number,
    readonly conduit: Conduit | undefined,
  ) {
    this.rtt = new Rtt(settings.initialRtt);
    this.controller = this.chooseController(settings);
  }

  chooseController(settings: Settings): CongestionController {
    const { congestion, initialWindow } = settings;
    this.settings = settings;
    this.busyAt = Infinity;
    const { rtt, datagramSize, random, conduit } = this;
    this.controller = conduit
      ? new OverConduit(conduit, rtt)
      : createController(congestion, { rtt, datagramSize, initialWindow, random });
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
    if (this.appLimitedUntil > 0) this.expire(now);
    const { controller, datagramSize, room, conduit } = this;
    if (conduit !== undefined) return Math.min(room, Math.ceil(conduit.room / datagramSize));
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
      if (now - this.deliveredTime > LULL) this.wokeAt = now;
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

  /**
   * Times a packet. Returns whether the path has changed, in which case all starts afresh: a controller would take
   * the longer round trip for a queue. `quiet` means that the peer has been making no queue either.
   */
  time(table: Float64Array, row: number, ackDelay: number, quiet: boolean, now: number): boolean {
    const { rtt } = this;
    const sentTime = table[row + Field.Time];
    if (rtt.spansPause(now - sentTime, now)) return false;
    const first = sentTime >= this.wokeAt;
    if (first) this.wokeAt = Infinity;
    const sample = now - sentTime - ackDelay;
    const flying = first ? 0 : table[row + Field.InFlight];
    const ownQueue =
      flying <= NEGLIGIBLE_FLIGHT ? 0 : flying <= LONE_DATAGRAM ? flying / SLOW_LINK : Infinity;
    const changed = quiet && sample > CHANGE_RATIO * rtt.min + CHANGE_MARGIN + ownQueue;
    rtt.add(now - sentTime, ackDelay, now);
    if (!changed) return false;
    rtt.restart(sample, now);
    this.restartedAt = now;
    this.chooseController(this.settings);
    return true;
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
    if (table[row + Field.Time] < this.restartedAt) return;
    this.lost += size;
    loss.now = now;
    loss.bytes = size;
    loss.sentTime = table[row + Field.Time];
    loss.inFlight = this.bytes;
    loss.delivered = this.delivered;
    loss.inFlightAtSend = table[row + Field.InFlight];
    loss.deliveredSinceSend = this.delivered - table[row + Field.Delivered];
    loss.lostSinceSend = this.lost - table[row + Field.Lost];
    loss.appLimited = (flags & Flag.AppLimited) !== 0;
    this.controller.onLoss(loss);
  }

  onPersistentCongestion(now: number): void {
    this.restartedAt = now;
    this.controller.onPersistentCongestion(now);
  }

  onBlackHole(now: number): void {
    this.restartedAt = this.wokeAt = now;
    this.controller.onBlackHole();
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
    if (!ack.appLimited) this.busyAt = this.lullAt = now;
    this.controller.onAck(ack);
    if (this.controller.holdingBack) this.appLimitedUntil = Math.max(1, this.delivered + this.bytes);
  }

  private expire(now: number): void {
    if (this.bytes === 0 && now - this.deliveredTime > LULL) this.rtt.forgetQueue();
    if (now - this.busyAt > MODEL_LIFE) {
      this.chooseController(this.settings);
    } else if (now - this.lullAt > Math.max(LULL, LULL_ROUNDS * this.rtt.smoothed)) {
      this.lullAt = now;
      this.controller.onLull();
    }
  }
}
