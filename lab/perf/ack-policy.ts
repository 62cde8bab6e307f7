// qperf's two knobs for the ACK frequency extension, on top of the `ackFrequency` setting.
import { type Connection, SETTING_RANGES } from "../../src/core.js";

/** What a peer does unasked (RFC 9000 section 13.2.2). */
export const STANDARD_ACK_FREQUENCY = 2;
const REVIEW_MILLISECONDS = 20;

export interface AckPolicy {
  /** Ask for nothing until this many packets are sent. */
  readonly afterPackets?: number | undefined;
  /** Ask for one ACK in each 1/n of the congestion window. */
  readonly windowFraction?: number | undefined;
}

/** Holds until the connection closes. */
export function applyAckPolicy(connection: Connection, { afterPackets, windowFraction }: AckPolicy): void {
  if (afterPackets === undefined && windowFraction === undefined) return;
  const chosen = connection.settings.ackFrequency;
  const wanted = (): number => {
    const { packetsSent, congestionWindow, datagramSize } = connection.stats();
    if (packetsSent < (afterPackets ?? 0)) return STANDARD_ACK_FREQUENCY;
    if (windowFraction === undefined) return chosen;
    const share = Math.floor(congestionWindow / datagramSize / windowFraction);
    return Math.min(Math.max(share, STANDARD_ACK_FREQUENCY), SETTING_RANGES.ackFrequency[1]);
  };
  const review = (): void => {
    if (connection.state === "closed") return;
    const ackFrequency = wanted();
    if (ackFrequency !== connection.settings.ackFrequency) connection.configure({ ackFrequency });
    setTimeout(review, REVIEW_MILLISECONDS).unref();
  };
  review();
}
