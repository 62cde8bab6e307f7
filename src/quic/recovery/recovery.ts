// Acknowledgements, loss detection and the probe timeout (RFC 9002 section 6).
import type { Conduit } from "../address.js";
import type { ConnectionStats } from "../api.js";
import { fault, TransportCode } from "../errors.js";
import type { Settings } from "../settings.js";
import { BASE_DATAGRAM } from "../wire/header.js";
import type { AckFrame } from "./ack-frame.js";
import { EcnCheck } from "./ecn.js";
import { Flight } from "./flight.js";
import { MtuSearch } from "./mtu.js";
import { Reordering } from "./reordering.js";
import { GRANULARITY } from "./rtt.js";
import { Field, Flag, SentPackets } from "./sent-packets.js";

export const PACKET_THRESHOLD = 3;
const TIME_THRESHOLD = 9 / 8;
const PERSISTENT_CONGESTION = 3;
/** The probe timeout stops doubling here, so that a connection resumes soon after an outage. */
const MAX_BACKOFF = 2000;
/** After ten minutes of that, the peer is likely to be asleep, and will speak up itself when it wakes. */
const EAGER_TIMEOUTS = 300;
const SLEEPY_BACKOFF = 15_000;
/** The record of unanswered probes is dropped this often, so that an endless silence takes no more memory. */
const TIMEOUTS_ON_RECORD = 512;
/** A peer that has sent no more than this since its last ACK is making no queue. */
const QUIET_BYTES = 16 * 1024;
/** ACKs are outside the window, so a peer that draws them and answers nothing could make their record grow. */
const MAX_UNANSWERED_ACKS = 2 ** 15;
/** Only a path probe overtakes a conduit's packets, and only the peer drops any. Both get this many milliseconds. */
const CONDUIT_REORDERING = 1000;

export class Recovery {
  readonly initial = new SentPackets();
  readonly handshake = new SentPackets();
  readonly application = new SentPackets();
  readonly mtu = new MtuSearch();
  readonly ecn = new EcnCheck();
  flight: Flight;
  reordering = new Reordering();
  /** The peer's, from its transport parameters. */
  maxAckDelay = 25;
  confirmed = false;
  /** A client must keep probing until the server can have validated its address (section 6.2.2.1). */
  peerAwaitsValidation = false;
  onPacketLost: ((sent: SentPackets, number: number) => void) | undefined;
  /** Probe timeouts since the last sign of life. */
  timeouts = 0;
  /** And since the last ACK, up to 30. */
  backoff = 0;
  private receivedAtAck = 0;
  private lastEvent = 0;

  constructor(
    settings: Settings,
    private readonly random: () => number,
    private readonly stats: ConnectionStats,
    conduit?: Conduit,
  ) {
    this.flight = new Flight(settings, random, conduit);
  }

  get probeTimeout(): number {
    return this.flight.rtt.timeout + this.maxAckDelay;
  }

  onSent(sent: SentPackets, flags: number, size: number, now: number): void {
    const row = sent.add(flags | Flag.Live, size, now);
    if (flags & Flag.EcnMarked) this.ecn.onSent((flags & Flag.Eliciting) !== 0);
    if ((flags & Flag.Eliciting) === 0) {
      const unanswered = sent.next - Math.max(sent.oldest, sent.largestAcked) - sent.elicitingCount;
      if (unanswered > MAX_UNANSWERED_ACKS) this.forget(sent, now);
      return;
    }
    this.flight.onSent(sent.table, row, size, now);
    if (sent.probes > 0) sent.probes--;
  }

  /** `delay` is the peer's, in milliseconds. */
  onAck(sent: SentPackets, ack: AckFrame, delay: number, now: number): void {
    const { flight, mtu } = this;
    const { largest, ranges } = ack;
    const table = sent.table;
    this.checkSent(sent, ack);
    const overtaken = sent.largestAcked;
    const advanced = largest > overtaken;
    this.reordering.age(now);
    if (this.reordering.hasLost && sent === this.application) this.takeBack(ack, now);
    if (advanced) sent.largestAcked = largest;
    const largestIsNew = largest >= sent.oldest && table[sent.row(largest) + Field.Flags] !== 0;

    let ackedBytes = 0;
    let lateness = 0;
    let newestRow = 0;
    let newestFlags = 0;
    let newestLarge = -1;
    let largestSize = BASE_DATAGRAM + 1;
    for (let index = ack.count - 1; index >= 0; index--) {
      const last = ranges[2 * index + 1];
      for (let number = Math.max(ranges[2 * index], sent.oldest); number <= last; number++) {
        const row = sent.row(number);
        const flags = table[row + Field.Flags] | 0;
        if (flags === 0) continue;
        table[row + Field.Flags] = 0;
        sent.acknowledgeFrames(row);
        if (flags & Flag.EcnMarked) this.ecn.onAcked();
        if ((flags & Flag.Eliciting) === 0) continue;
        const size = table[row + Field.Size];
        if (flags & Flag.MtuProbe) mtu.onProbeSettled(size, true);
        if (size >= largestSize) {
          largestSize = size;
          newestLarge = row;
        }
        if (number < overtaken) {
          const late = Math.max(0, now - table[row + Field.Time] - flight.rtt.smoothed);
          this.reordering.onLate(late, flight.rtt.smoothed);
          lateness += size * Math.min(late, this.reordering.window);
        }
        sent.elicitingCount--;
        ackedBytes += size;
        newestRow = row;
        newestFlags = flags;
      }
    }

    sent.endRun();

    if (ackedBytes > 0) {
      const allowed = this.confirmed ? Math.min(delay, this.maxAckDelay) : delay;
      const quiet = this.confirmed && this.stats.bytesReceived - this.receivedAtAck < QUIET_BYTES;
      this.receivedAtAck = this.stats.bytesReceived;
      // Only a packet that asks for an ACK has its flight on record.
      const eliciting = newestRow === sent.row(largest);
      if (largestIsNew && flight.time(table, sent.row(largest), allowed, quiet && eliciting, now))
        mtu.reset();
      if (newestLarge >= 0) mtu.onLargeAcked(largestSize, table[newestLarge + Field.Time]);
      if (sent === this.handshake) this.peerAwaitsValidation = false;
      if (!this.peerAwaitsValidation) this.backoff = 0;
      this.lastEvent = now;
      this.stats.bytesAcknowledged += ackedBytes;
      flight.rtt.addLateness(lateness / ackedBytes, ackedBytes / flight.controller.window);
      flight.onDelivered(ackedBytes, now);
    }
    if (advanced && sent === this.application && this.ecn.check(ack) && ackedBytes > 0) {
      flight.controller.onCongestionMark(now, table[newestRow + Field.Time]);
    }
    const lostBytes = this.detectLoss(sent, now);
    if (ackedBytes > 0) flight.onAck(table, newestRow, newestFlags, ackedBytes, lostBytes, now);
  }

  /** When `onTimer` has work. A server that may send nothing passes `blocked`. */
  deadline(blocked: boolean): number {
    const { initial, handshake, application } = this;
    if (this.confirmed) {
      if (application.lossTime < Infinity) return application.lossTime;
      return blocked ? Infinity : this.probeTime(application);
    }
    const lossTime = Math.min(initial.lossTime, handshake.lossTime, application.lossTime);
    if (lossTime < Infinity || blocked) return lossTime;
    const probeTime = Math.min(this.probeTime(initial), this.probeTime(handshake));
    if (probeTime < Infinity || !this.peerAwaitsValidation) return probeTime;
    return this.lastEvent + this.backedOff(this.flight.rtt.timeout);
  }

  onSignOfLife(): void {
    this.timeouts = 0;
  }

  /**
   * Returns whether it was a probe timeout. `fallback` is the highest space with keys, where a client probes when
   * nothing is in flight.
   */
  onTimer(now: number, fallback: SentPackets): boolean {
    const spaces = [this.initial, this.handshake, this.application];
    const overdue = spaces.filter((sent) => sent.lossTime <= now);
    for (const sent of overdue) this.detectLoss(sent, now);
    if (overdue.length > 0) return false;

    const waiting = spaces.filter(
      (sent) => sent.elicitingCount > 0 && (this.confirmed || sent !== this.application),
    );
    this.timeouts++;
    this.ecn.onProbeTimeout();
    const { backoff } = this;
    for (const sent of waiting) {
      if (this.timeouts % TIMEOUTS_ON_RECORD === 0) this.forget(sent, now);
      sent.probes = 2;
      sent.lastElicitingTime = now;
      if (sent !== this.application) this.resend(sent, Infinity);
      // A conduit will deliver what it has taken, so there a probe only asks for an answer.
      else if (!this.flight.conduit) this.resend(sent, 2);
    }
    if (waiting.length === 0) fallback.probes = 1;
    this.lastEvent = now;
    this.backoff = Math.min(backoff + 1, 30);
    return true;
  }

  /** Has the frames of the oldest packets in flight sent again, without counting those as lost. */
  resend(sent: SentPackets, packets: number): void {
    for (let number = sent.oldest, found = 0; number < sent.next && found < packets; number++) {
      const row = sent.row(number);
      if ((sent.table[row + Field.Flags] & Flag.Eliciting) === 0 || !sent.hasFrames(row)) continue;
      sent.loseFrames(row);
      found++;
    }
  }

  /** Takes a space's packets out of flight with no verdict on the path. Their frames count as lost. */
  forget(sent: SentPackets, now: number): void {
    this.resend(sent, Infinity);
    for (let number = sent.oldest; number < sent.next; number++) {
      const row = sent.row(number);
      if (sent.table[row + Field.Flags] & Flag.MtuProbe)
        this.mtu.onProbeSettled(sent.table[row + Field.Size], false);
      if (sent.table[row + Field.Flags] & Flag.Eliciting) this.flight.bytes -= sent.table[row + Field.Size];
      sent.table[row + Field.Flags] = 0;
    }
    sent.elicitingCount = sent.probes = this.backoff = 0;
    sent.lossTime = Infinity;
    sent.trim();
    this.lastEvent = now;
  }

  /** Starts afresh on a new path (RFC 9000 section 9.4). */
  restart(settings: Settings, now: number, conduit: Conduit | undefined): void {
    for (const sent of [this.initial, this.handshake, this.application]) this.forget(sent, now);
    this.reordering = new Reordering();
    this.flight = new Flight(settings, this.random, conduit);
  }

  private checkSent(sent: SentPackets, { largest, ranges, count }: AckFrame): void {
    let neverSent = largest >= sent.next;
    for (const skipped of sent.skipped) {
      for (let index = 0; index < count && skipped <= ranges[2 * index + 1]; index++) {
        neverSent ||= skipped >= ranges[2 * index];
      }
    }
    if (neverSent)
      throw fault(TransportCode.ProtocolViolation, "the peer acknowledged a packet that was never sent");
  }

  private backedOff(timeout: number): number {
    const most = this.timeouts < EAGER_TIMEOUTS ? MAX_BACKOFF : SLEEPY_BACKOFF;
    return Math.min(timeout * (1 << this.backoff), Math.max(timeout, most));
  }

  private probeTime(sent: SentPackets): number {
    if (sent.elicitingCount === 0) return Infinity;
    const timeout = sent === this.application ? this.probeTimeout : this.flight.rtt.timeout;
    return sent.lastElicitingTime + this.backedOff(timeout);
  }

  /** Returns the bytes that it declares lost. */
  private detectLoss(sent: SentPackets, now: number): number {
    const { flight, mtu } = this;
    const { rtt } = flight;
    const table = sent.table;
    const window = flight.conduit ? CONDUIT_REORDERING : this.reordering.window;
    const roundTrip = Math.max(rtt.latest, rtt.smoothed);
    const patience = Math.max(TIME_THRESHOLD * roundTrip, roundTrip + window, GRANULARITY);
    let lostBytes = 0;
    let unbrokenSince = Infinity;
    let persistent = false;
    let blackHole = false;
    sent.trim();
    sent.lossTime = Infinity;
    for (let number = sent.oldest; number < sent.largestAcked; number++) {
      const row = sent.row(number);
      const flags = table[row + Field.Flags] | 0;
      if (flags === 0 && table[row + Field.Size] > 0) unbrokenSince = Infinity;
      if ((flags & Flag.Eliciting) === 0) continue;
      const time = table[row + Field.Time];
      if (time + patience > now && (window > 0 || number + PACKET_THRESHOLD > sent.largestAcked)) {
        sent.lossTime = time + patience;
        break;
      }
      const size = table[row + Field.Size];
      table[row + Field.Flags] = 0;
      sent.elicitingCount--;
      sent.loseFrames(row);
      this.onPacketLost?.(sent, number);
      if (flags & Flag.MtuProbe) {
        flight.bytes -= size;
        mtu.onProbeSettled(size, false);
        continue;
      }
      this.stats.packetsLost++;
      lostBytes += size;
      if (flags & Flag.EcnMarked) this.ecn.onLost();
      if (size > BASE_DATAGRAM && mtu.onLargeLost(size, time, now)) blackHole = true;
      if (sent === this.application) this.reordering.onLost(number, time, now);
      flight.onLost(table, row, flags, now);
      if (time >= rtt.measuredAt) unbrokenSince = Math.min(unbrokenSince, time);
      persistent ||= time - unbrokenSince > PERSISTENT_CONGESTION * this.probeTimeout;
    }
    if (persistent) flight.onPersistentCongestion(now);
    else if (blackHole) flight.onBlackHole(now);
    flight.setDatagramSize(mtu.size);
    sent.trim();
    return lostBytes;
  }

  /** Packets that were declared lost may have been only late. Then the controller has slowed down in vain. */
  private takeBack({ ranges, count }: AckFrame, now: number): void {
    const { reordering, flight } = this;
    const before = reordering.window;
    let found = 0;
    for (let index = 0; index < count; index++)
      found += reordering.takeBack(ranges[2 * index], ranges[2 * index + 1], flight.rtt.smoothed, now);
    if (found === 0) return;
    this.stats.packetsLost -= found;
    if (reordering.runWasSpurious) flight.controller.onSpuriousLoss();
    // If packets take several round trips to turn up, there has been more than one reduction to take back.
    if (reordering.window > Math.max(2 * before, flight.rtt.smoothed)) flight.controller.onLull();
  }
}
