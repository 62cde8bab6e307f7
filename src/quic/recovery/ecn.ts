// Whether a path carries ECN marks faithfully (RFC 9000 section 13.4.2). Only 1-RTT packets are marked.
import type { AckFrame } from "./ack-frame.js";

const TEST_PACKETS = 10;
/** This many probe timeouts with no marked packet acknowledged between them show a path that drops marks. */
const BLACK_HOLE_TIMEOUTS = 2;
/** A path that failed is tested again after this many milliseconds, and then less and less often. */
const FIRST_RETEST = 10_000;
const LAST_RETEST = 600_000;

export class EcnCheck {
  state: "off" | "testing" | "capable" | "failed" = "off";
  private sent = 0;
  private acked = 0;
  private congested = 0;
  private tested = 0;
  private testsLost = 0;
  /** The counts are the connection's, so those of earlier paths are left out when a new one is checked. */
  private ackedBefore = 0;
  private countedBefore = 0;
  private counted = 0;
  private timeouts = 0;
  private retestAt = Infinity;
  private retestAfter = FIRST_RETEST;

  restart(enabled: boolean): void {
    this.state = enabled ? "testing" : "off";
    this.tested = this.testsLost = this.timeouts = 0;
    this.retestAt = Infinity;
    this.ackedBefore = this.acked;
    this.countedBefore = this.counted;
  }

  /** How many packets may be marked now. */
  allowance(now: number): number {
    if (this.state === "capable") return Infinity;
    if (this.state === "failed" && this.retestAt === Infinity) {
      this.retestAt = now + this.retestAfter;
      this.retestAfter = Math.min(2 * this.retestAfter, LAST_RETEST);
    } else if (now >= this.retestAt) {
      this.restart(true);
    }
    return this.state === "testing" ? Math.max(0, TEST_PACKETS - this.tested) : 0;
  }

  /** Probes are not marked, so they get through where the packets that they stand in for did not. */
  onProbeTimeout(): void {
    if (this.state !== "off" && ++this.timeouts >= BLACK_HOLE_TIMEOUTS) this.state = "failed";
  }

  onSent(eliciting: boolean): void {
    this.sent++;
    if (eliciting) this.tested++;
  }

  onAcked(): void {
    this.acked++;
    this.timeouts = 0;
  }

  onLost(): void {
    if (this.state === "testing" && ++this.testsLost >= Math.max(this.tested, TEST_PACKETS))
      this.state = "failed";
  }

  /** For an ACK that raised the largest number. Returns whether it reports new congestion. */
  check(ack: AckFrame): boolean {
    const acked = this.acked - this.ackedBefore;
    const rose = ack.congested > this.congested;
    this.counted = ack.ect0 + ack.congested;
    this.congested = ack.congested;
    if (acked === 0 || this.state === "off" || this.state === "failed") return false;
    const faithful =
      ack.ect1 === 0 && this.counted - this.countedBefore >= acked && this.counted <= this.sent;
    // A path that marks every packet as congested would hold the window shut.
    const allMarked = ack.ect0 === 0 && ack.congested >= TEST_PACKETS;
    this.state = faithful && !allMarked ? "capable" : "failed";
    if (this.state === "capable" && acked > TEST_PACKETS) this.retestAfter = FIRST_RETEST;
    return rose && this.state === "capable";
  }
}
