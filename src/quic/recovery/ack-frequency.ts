// The ACK frequency extension: we ask for fewer ACKs as the window grows, and do as the peer asks.
import { fault, TransportCode } from "../errors.js";
import { SETTING_RANGES, type Settings } from "../settings.js";
import type { Reader, Writer } from "../wire/codec.js";
import { Frame, type FrameLog, type FrameOwner, SMALL_FRAME } from "../wire/frames.js";
import type { Flight } from "./flight.js";
import type { ReceivedPackets } from "./received-packets.js";
import { PACKET_THRESHOLD } from "./recovery.js";

/** The shortest delay that we can keep to, in microseconds. */
export const MIN_ACK_DELAY = 1000;
/** We ask for an ACK each millisecond, within these numbers of packets, and for four or more a window. */
const LEAST_PACKETS = 10;
const MOST_PACKETS = 128;
const ACKS_PER_WINDOW = 4;
/** A share of the window that the user chose is asked for again once it is off by this factor. */
const CHOSEN_SLACK = 1.25;
/** A shorter delay would only wake an idle peer sooner. In milliseconds. */
const LEAST_DELAY = 5;
/** Below this round trip, an ACK rides on the answer long before its timer, which then wakes the peer in vain. */
const LOCAL_RTT = 1;
/** Timers run this late, and the peer's longest delay must hold all the same. */
export const TIMER_SLACK = 2;

export class AckFrequency implements FrameOwner {
  pending = false;
  /** The peer's shortest and longest delays in milliseconds, once it has offered the extension. */
  private delays: readonly [number, number] | undefined;
  /** What we last asked for. RFC 9000 has an ACK for every second packet. */
  private packets = 2;
  private delay = 0;
  private local = false;
  /** The path reorders, so a gap is no news worth an ACK of its own. */
  private reorders = false;
  private sequence = -1;
  private peerSequence = -1;

  get enabled(): boolean {
    return this.delays !== undefined;
  }

  enable(minDelay: number, maxDelay: number): void {
    this.delays = [minDelay, maxDelay];
  }

  review(flight: Flight, { ackFrequency: fixed, acksPerWindow }: Settings, reorders: boolean): void {
    if (!this.delays) return;
    const { controller, datagramSize, rtt } = flight;
    const byRate = Math.min(Math.max(controller.pacingRate / datagramSize, LEAST_PACKETS), MOST_PACKETS);
    const most = acksPerWindow > 0 ? SETTING_RANGES.ackFrequency[1] : byRate;
    const byWindow = controller.window / datagramSize / (acksPerWindow || ACKS_PER_WINDOW);
    const packets = fixed > 0 ? fixed : Math.max(2, Math.floor(Math.min(most, byWindow)));
    const slack = acksPerWindow > 0 ? CHOSEN_SLACK : 2;
    const near =
      packets > this.packets / slack && packets < this.packets * slack && this.packets <= 2 * byWindow;
    const local = rtt.min < LOCAL_RTT;
    const same = local === this.local && reorders === this.reorders;
    if (same && (packets === this.packets || (fixed === 0 && near))) return;
    this.local = local;
    this.reorders = reorders;
    this.packets = packets;
    const wanted = local && !reorders ? Infinity : Math.max(rtt.smoothed / 4, LEAST_DELAY);
    this.delay = Math.max(this.delays[0], Math.min(wanted, this.delays[1] - TIMER_SLACK));
    this.sequence++;
    this.pending = true;
  }

  write(writer: Writer, log: FrameLog): void {
    if (!this.pending || writer.room < SMALL_FRAME) return;
    this.pending = false;
    writer
      .varint(Frame.AckFrequency)
      .varint(this.sequence)
      .varint(this.packets - 1);
    writer.varint(Math.round(this.delay * 1000)).varint(this.reorders ? 0 : PACKET_THRESHOLD);
    log.record(this, Frame.AckFrequency, this.sequence, 0);
  }

  settle(_type: Frame, sequence: number, _b: number, acked: boolean): void {
    if (!acked && sequence === this.sequence) this.pending = true;
  }

  read(reader: Reader, received: ReceivedPackets): void {
    const sequence = reader.varint();
    const threshold = reader.varint();
    const delay = reader.varint();
    const reordering = reader.varint();
    if (delay < MIN_ACK_DELAY || delay >= 2 ** 14 * 1000) {
      throw fault(TransportCode.ProtocolViolation, "the peer asked for an ACK delay that is out of range");
    }
    if (sequence <= this.peerSequence) return;
    this.peerSequence = sequence;
    received.threshold = Math.min(threshold, 2 ** 20);
    received.maxDelay = delay / 1000;
    received.reordering = Math.min(reordering, 2 ** 20);
  }
}
