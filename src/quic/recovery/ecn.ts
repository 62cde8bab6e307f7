// Whether a path carries ECN marks faithfully (RFC 9000 section 13.4.2). Only 1-RTT packets are marked.
import type { AckFrame } from "./ack-frame.js";

const TEST_PACKETS = 10;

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

  restart(enabled: boolean): void {
    this.state = enabled ? "testing" : "off";
    this.tested = this.testsLost = 0;
    this.ackedBefore = this.acked;
    this.countedBefore = this.counted;
  }

  get marking(): boolean {
    return this.state === "capable" || (this.state === "testing" && this.tested < TEST_PACKETS);
  }

  onSent(eliciting: boolean): void {
    this.sent++;
    if (eliciting) this.tested++;
  }

  onAcked(): void {
    this.acked++;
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
    return rose && this.state === "capable";
  }
}
