import { fault, TransportCode } from "../errors.js";
import type { Reader } from "../wire/codec.js";

/** Older ranges than these are checked and then ignored. */
const MAX_RANGES = 512;

/** A parsed ACK frame (RFC 9000 section 19.3), reused. */
export class AckFrame {
  /** The smallest and largest number of each range, newest range first. */
  readonly ranges = new Float64Array(2 * MAX_RANGES);
  count = 0;
  /** In the peer's units. */
  delay = 0;
  hasEcn = false;
  ect0 = 0;
  ect1 = 0;
  congested = 0;

  get largest(): number {
    return this.ranges[1];
  }

  read(reader: Reader, hasEcn: boolean): this {
    let largest = reader.varint();
    this.delay = reader.varint();
    this.count = 0;
    for (let remaining = reader.varint(); ; remaining--) {
      const smallest = largest - reader.varint();
      if (smallest < 0) throw fault(TransportCode.FrameEncoding, "an ACK range runs below zero");
      if (this.count < MAX_RANGES) {
        this.ranges[2 * this.count] = smallest;
        this.ranges[2 * this.count++ + 1] = largest;
      }
      if (remaining === 0) break;
      largest = smallest - reader.varint() - 2;
    }
    this.hasEcn = hasEcn;
    this.ect0 = hasEcn ? reader.varint() : 0;
    this.ect1 = hasEcn ? reader.varint() : 0;
    this.congested = hasEcn ? reader.varint() : 0;
    return this;
  }
}
