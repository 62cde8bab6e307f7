// What loss recovery tells a congestion controller, and what it asks of it.
// Times are in milliseconds, sizes in bytes and rates in bytes a millisecond. The samples are reused
// objects: a controller copies what it keeps.

export interface RoundTrip {
  /** False until the first sample, while `smoothed` is the initial guess. */
  readonly measured: boolean;
  readonly latest: number;
  readonly smoothed: number;
  readonly variation: number;
  readonly min: number;
  /** How much longer the average byte is in flight because the path reorders. */
  readonly lateness: number;
}

/** One ACK frame that newly acknowledged bytes in flight. "The packet" is the newest that it covers. */
export interface AckSample {
  now: number;
  ackedBytes: number;
  /** Declared lost because of this ACK; `onLoss` has already reported them. */
  lostBytes: number;
  /** In flight after this ACK and its losses. */
  inFlight: number;
  sentTime: number;
  /** From sending the packet until now, with no allowance for the peer's ACK delay. */
  rtt: number;
  /** Delivered on this path so far, and by the time the packet was sent. */
  delivered: number;
  priorDelivered: number;
  /** Zero when the interval was too short to tell. */
  deliveryRate: number;
  /** In flight just after the packet was sent, and lost since then. */
  inFlightAtSend: number;
  lostSinceSend: number;
  /** The packet was sent while the application or flow control, not this controller, set the pace. */
  appLimited: boolean;
  /** The window held the sender back at some time since the packet was sent. */
  windowLimited: boolean;
}

/** One lost packet. Probes of the path's MTU are never reported. */
export interface LossSample {
  now: number;
  bytes: number;
  sentTime: number;
  inFlight: number;
  delivered: number;
  inFlightAtSend: number;
  /** Far more than `inFlightAtSend` if reordering made the verdict late. */
  deliveredSinceSend: number;
  /** Includes this packet. */
  lostSinceSend: number;
  appLimited: boolean;
}

export interface CongestionController {
  readonly window: number;
  readonly pacingRate: number;
  /** True while the controller holds back on purpose, so that rate samples count as app-limited. */
  readonly holdingBack: boolean;
  /** Called before sending when nothing is in flight. */
  onRestart(now: number, appLimited: boolean): void;
  /** The application has not filled the path for a while, so what limited it before may be gone. */
  onLull(): void;
  onAck(sample: AckSample): void;
  onLoss(sample: LossSample): void;
  /** The peer's ECN-CE count rose, in an ACK whose newest packet was sent at `sentTime`. */
  onCongestionMark(now: number, sentTime: number): void;
  /** Every packet of the latest run of losses was acknowledged after all. */
  onSpuriousLoss(): void;
  onPersistentCongestion(now: number): void;
  /** The latest losses were probably too large for the path. Start over, but from no larger a window. */
  onBlackHole(): void;
  setDatagramSize(bytes: number): void;
}

export interface CongestionOptions {
  readonly rtt: RoundTrip;
  readonly datagramSize: number;
  /** In datagrams. */
  readonly initialWindow: number;
  /** Uniform in [0, 1), and seeded in a simulation. */
  readonly random: () => number;
}
