// BBR (draft-ietf-ccwg-bbr): paces at the measured bandwidth, and now and then probes for more of it and for
// the path's least delay. docs/congestion.md lists where this departs from the draft, and why.
import { BETA, Bounds } from "./bbr-bounds.js";
import { PathModel, SHORT_RTT } from "./bbr-model.js";
import type { AckSample, CongestionController, CongestionOptions, LossSample } from "./controller.js";

const enum State {
  Startup,
  Drain,
  Down,
  Cruise,
  Refill,
  Up,
  ProbeRtt,
}

// The draft's numbers, but for Down's pacing gain. The gains are in the order of State.
const PACING_GAIN = [2.77, 0.5, 0.75, 1, 1, 1.25, 1];
const WINDOW_GAIN = [2, 2, 2, 2, 2, 2.25, 0.5];
const MIN_WINDOW = 4;
const HEADROOM = 0.85;
const LOSS_THRESHOLD = 0.02;
const PLATEAU_GROWTH = 1.25;
const PLATEAU_ROUNDS = 3;
const MAX_DRAIN_ROUNDS = 3;
const MIN_PROBE_WAIT = 2000;
const PROBE_WAIT_SPREAD = 1000;
const MAX_PROBE_WAIT_ROUNDS = 63;
const PROBE_RTT_INTERVAL = 5000;
const PROBE_RTT_DURATION = 200;

// Our own.
/** With no queue in sight, loss up to this rate is put down to the link, not to congestion. */
const RANDOM_LOSS_THRESHOLD = 0.1;
/** ProbeRTT costs most of a round trip, so on a long path it comes less often. */
const PROBE_RTT_INTERVAL_ROUNDS = 25;
/** On a long path, the queue of one probe takes several rounds to drain before the next. */
const MIN_PROBE_WAIT_ROUNDS = 8;
/** On a short path a pause of the pacer outlasts the round trip, so the window does most of the work. */
const SHORT_PATH_PACING = 4;
/** The model lags a round behind in startup. Until a queue shows, the window doubles regardless, up to this gain. */
const UNQUEUED_STARTUP_GAIN = 4;
/** How long a probe goes on without growth while no queue shows. */
const UNQUEUED_PLATEAU_ROUNDS = 6;
/** The share by which a probe raises the long-term bound in its first round. */
const FIRST_BOUND_GROWTH = 1 / 16;
/** A probe that finds this many times the bandwidth, and still no queue, gives way to startup. */
const SURGE = 1.8;
/** A connection whose least round trip is this many times the model's has a longer path. */
const LONGER_PATH = 1.5;
/** Light loss never takes the window below this many bandwidth-delay products. */
const YIELD_FLOOR = 1.25;

export class Bbr implements CongestionController {
  window: number;
  private datagramSize: number;
  private readonly path = new PathModel();
  private readonly bounds = new Bounds();
  private state = State.Startup;
  private stateRound = 0;
  private inFlight = 0;
  private idleRestart = false;

  /** After a lull, one round at the known rate leads to startup. */
  private searching = false;
  private pipeFilled = false;
  private plateauBandwidth = 0;
  private plateauRounds = 0;

  private bandwidthBeforeProbe = 0;
  private nextProbeTime = 0;
  private nextProbeRound = 0;
  /** ACKs and losses now tell of packets that were sent to probe for bandwidth. */
  private probeFeedback = true;
  private probeEnding = false;
  private probeEndTime = -Infinity;
  /** The state that loss cut short, to go back to if the loss was spurious. */
  private interrupted: State | undefined;
  private lastMarkTime = -Infinity;
  private lastYieldTime = -Infinity;

  private probeRttEnd = Infinity;
  private windowBeforeProbeRtt = 0;

  constructor(private readonly options: CongestionOptions) {
    this.datagramSize = options.datagramSize;
    this.window = this.initialWindow;
  }

  get holdingBack(): boolean {
    return this.state === State.ProbeRtt;
  }

  get pacingRate(): number {
    let rate = this.bandwidth;
    // The first samples come from the handshake, and say little about the path.
    if (!this.pipeFilled || rate === 0) {
      const rtt = this.options.rtt;
      rate = Math.max(rate, this.initialWindow / Math.max(rtt.measured ? rtt.min : rtt.smoothed, SHORT_RTT));
    }
    return rate * (this.transit < SHORT_RTT ? SHORT_PATH_PACING : PACING_GAIN[this.state]);
  }

  onRestart(now: number, appLimited: boolean): void {
    if (!appLimited) return;
    this.idleRestart = true;
    this.path.restartBurst(now);
    if (this.state === State.ProbeRtt && now >= this.probeRttEnd) this.leaveProbeRtt(now);
  }

  onLull(): void {
    this.path.raiseRtt(this.options.rtt.min);
    this.bounds.longTermInFlight = Infinity;
    this.enterRefill();
    this.searching = true;
    if (this.pipeFilled && this.pipe > this.initialWindow) return;
    this.window = Math.max(this.window, this.initialWindow);
    this.enterStartup();
  }

  onAck(sample: AckSample): void {
    this.inFlight = sample.inFlight;
    this.path.onAck(sample, this.window);
    // No queue of ours adds this much for seconds on end. If one has, ProbeRTT still comes, and shows it.
    const least = this.options.rtt.min;
    if (least > LONGER_PATH * this.path.minRtt + SHORT_RTT && this.state !== State.ProbeRtt)
      this.path.minRtt = least;
    const probing = this.state === State.Startup || this.state === State.Refill || this.state === State.Up;
    this.bounds.onAck(sample, probing, this.bandwidth, this.window);
    if (this.probeEnding && this.path.roundStarted) {
      this.probeEnding = false;
      this.probeEndTime = sample.now;
      this.probeFeedback = false;
      if (!sample.appLimited) this.path.maxBandwidth.advance();
    }
    if (
      this.probeFeedback &&
      sample.lostSinceSend === 0 &&
      sample.inFlightAtSend > this.bounds.longTermInFlight
    ) {
      this.bounds.longTermInFlight = sample.inFlightAtSend;
    }
    this.advanceState(sample);
    this.checkRttAge(sample);
    this.idleRestart = false;
    this.updateWindow(sample.ackedBytes);
  }

  onLoss(sample: LossSample): void {
    const { path, bounds } = this;
    const judged = Math.max(sample.inFlightAtSend, sample.deliveredSinceSend);
    const allowed = (path.queued ? LOSS_THRESHOLD : RANDOM_LOSS_THRESHOLD) * judged;
    // Random losses cluster: allow two standard deviations of their count, and one packet.
    const heavy =
      sample.lostSinceSend > allowed + 2 * Math.sqrt(allowed * this.datagramSize) + this.datagramSize;
    if (heavy) {
      // What a probe loses has been answered when it was stopped, and must not slow the cruise too.
      const afterProbe =
        this.state === State.Drain || this.probeEnding || sample.sentTime <= this.probeEndTime;
      if (!afterProbe) bounds.onCongestion(sample.delivered);
      if (!this.probeFeedback || (sample.appLimited && sample.inFlightAtSend < this.pipe)) return;
      this.interrupted = this.state;
      this.stopProbing(sample.now, sample.inFlightAtSend - sample.lostSinceSend);
    } else if (path.queued && path.queuedNow && sample.sentTime > this.lastYieldTime) {
      // Light loss may be random, or a queue that another flow has filled. Give up queue, but no bandwidth.
      this.lastYieldTime = sample.now;
      const least = YIELD_FLOOR * this.pipe + path.extraAcked.value;
      if (this.state !== State.Startup) bounds.limitInFlight(Math.max(BETA * sample.inFlightAtSend, least));
    }
  }

  /** A mark is never random, so each round with one lowers the long-term bound, as it would CUBIC's window. */
  onCongestionMark(now: number, sentTime: number): void {
    if (sentTime <= this.lastMarkTime) return;
    this.lastMarkTime = now;
    this.bounds.onCongestion(this.path.delivered);
    this.bounds.forbidUndo();
    this.interrupted = undefined;
    this.stopProbing(now, Math.min(this.inFlight, this.usualWindow));
    this.updateWindow(0);
  }

  onSpuriousLoss(): void {
    this.bounds.undo();
    if (this.state !== State.ProbeRtt) {
      if (this.interrupted === State.Startup) this.enterStartup();
      else if (this.interrupted === State.Up) this.enterRefill();
    }
    this.interrupted = undefined;
  }

  /** What was lost in an outage says nothing of the path that comes back, so search it anew. */
  onPersistentCongestion(): void {
    this.window = this.minWindow;
    this.path.maxBandwidth.advance();
    this.interrupted = undefined;
    this.search();
  }

  onBlackHole(): void {
    const window = Math.min(this.window, this.initialWindow);
    this.onPersistentCongestion();
    this.window = Math.max(this.window, window);
  }

  setDatagramSize(bytes: number): void {
    this.datagramSize = bytes;
    this.window = Math.max(this.window, this.pipeFilled ? this.minWindow : this.initialWindow);
  }

  private get initialWindow(): number {
    return this.options.initialWindow * this.datagramSize;
  }

  private get minWindow(): number {
    return MIN_WINDOW * this.datagramSize;
  }

  /** The window, but for ProbeRTT, whose small one is no measure of what the path bears. */
  private get usualWindow(): number {
    return this.state === State.ProbeRtt ? Math.max(this.window, this.windowBeforeProbeRtt) : this.window;
  }

  private get bandwidth(): number {
    return Math.min(this.path.maxBandwidth.value, this.bounds.shortTermBandwidth);
  }

  /** How long the average byte is in flight when there is no queue. */
  private get transit(): number {
    return this.path.minRtt + this.options.rtt.lateness;
  }

  /** The bandwidth-delay product. */
  private get pipe(): number {
    if (this.path.minRtt === Infinity) return this.initialWindow;
    return Math.max(this.bandwidth * Math.max(this.transit, SHORT_RTT), this.minWindow);
  }

  private advanceState(sample: AckSample): void {
    const { path, bounds } = this;
    switch (this.state) {
      case State.Startup:
        if (this.reachedPlateau(sample)) this.enterDrain();
        break;
      case State.Drain:
        if (sample.inFlight <= this.pipe || path.round > this.stateRound + MAX_DRAIN_ROUNDS)
          this.enterDown(sample.now);
        break;
      case State.Down:
      case State.Cruise:
        if (sample.now >= this.nextProbeTime || path.round >= this.nextProbeRound) this.enterRefill();
        else if (sample.inFlight <= Math.min(this.pipe, HEADROOM * bounds.longTermInFlight))
          this.state = State.Cruise;
        break;
      case State.Refill:
        if (this.searching && !sample.appLimited) this.enterStartup();
        else if (!this.searching && path.roundStarted) this.enterUp(sample);
        break;
      case State.Up:
        if (sample.windowLimited && this.window >= bounds.longTermInFlight) this.raiseBound(sample);
        if (!path.queued && this.bandwidth > SURGE * this.bandwidthBeforeProbe) this.search();
        else if (this.reachedPlateau(sample)) this.enterDown(sample.now);
        break;
      case State.ProbeRtt:
        this.continueProbeRtt(sample);
    }
  }

  private enter(state: State): void {
    this.state = state;
    this.stateRound = this.path.round;
    this.path.restartRound();
  }

  private enterStartup(): void {
    this.enter(State.Startup);
    this.bounds.liftShortTerm();
    this.pipeFilled = this.searching = false;
    this.probeFeedback = true;
    this.probeEnding = false;
    this.restartPlateau(0);
  }

  private search(): void {
    this.bounds.longTermInFlight = Infinity;
    this.enterStartup();
  }

  private enterDrain(): void {
    this.enter(State.Drain);
    this.bounds.forgetRound();
    this.pipeFilled = true;
  }

  private enterDown(now: number): void {
    this.enter(State.Down);
    this.bounds.forgetRound();
    this.probeEnding = true;
    // Probe no more often than Reno would fill the same pipe, and out of step with other flows.
    const renoRounds = Math.min(Math.min(this.pipe, this.window) / this.datagramSize, MAX_PROBE_WAIT_ROUNDS);
    this.nextProbeRound = this.path.round + renoRounds - Math.round(this.options.random());
    const wait = Math.max(MIN_PROBE_WAIT, MIN_PROBE_WAIT_ROUNDS * this.path.minRtt);
    this.nextProbeTime = now + wait + PROBE_WAIT_SPREAD * this.options.random();
  }

  private enterRefill(): void {
    this.enter(State.Refill);
    this.bounds.liftShortTerm();
    this.interrupted = undefined;
  }

  private enterUp(sample: AckSample): void {
    this.enter(State.Up);
    this.bandwidthBeforeProbe = this.bandwidth;
    this.probeFeedback = true;
    this.probeEnding = false;
    this.restartPlateau(sample.deliveryRate);
  }

  /** The bound, not the path, holds the probe back: raise it, twice as fast in each round. */
  private raiseBound(sample: AckSample): void {
    const first = Math.max(FIRST_BOUND_GROWTH, this.datagramSize / this.window);
    this.bounds.longTermInFlight +=
      sample.ackedBytes * Math.min(first * 2 ** (this.path.round - this.stateRound), 1);
  }

  /** The path did not bear more than `borne` bytes in flight. */
  private stopProbing(now: number, borne: number): void {
    this.probeFeedback = false;
    this.bounds.longTermInFlight = Math.max(borne, BETA * Math.min(this.pipe, this.usualWindow));
    if (this.state === State.Startup) {
      this.bounds.longTermInFlight = Math.max(this.bounds.longTermInFlight, this.pipe);
      this.enterDrain();
    } else if (this.state === State.Up) {
      this.enterDown(now);
    }
  }

  private restartPlateau(bandwidth: number): void {
    this.plateauBandwidth = bandwidth;
    this.plateauRounds = 0;
  }

  private reachedPlateau(sample: AckSample): boolean {
    if (!this.path.roundStarted) return false;
    // A sender that ran dry for a moment has still tested the path, if it overfilled it.
    if (sample.appLimited && !(this.path.queued && sample.inFlightAtSend > PLATEAU_GROWTH * this.pipe))
      return false;
    if (sample.deliveryRate < PLATEAU_GROWTH * this.plateauBandwidth) {
      // A full path mostly shows a queue. Without one, it may be a busy host that could not keep the pace.
      const full = this.state === State.Startup ? this.path.deeplyQueued : this.path.queued;
      return ++this.plateauRounds >= (full ? PLATEAU_ROUNDS : UNQUEUED_PLATEAU_ROUNDS);
    }
    this.restartPlateau(sample.deliveryRate);
    return false;
  }

  private checkRttAge(sample: AckSample): void {
    const interval = Math.max(PROBE_RTT_INTERVAL, PROBE_RTT_INTERVAL_ROUNDS * this.path.minRtt);
    if (sample.now <= this.path.recentRttTime + interval) return;
    this.path.expireRtt(sample);
    // A sender that has been idle has just measured an empty queue.
    if (this.idleRestart || this.state === State.ProbeRtt) return;
    this.enter(State.ProbeRtt);
    this.probeEnding = true;
    this.probeRttEnd = Infinity;
    this.windowBeforeProbeRtt = this.window;
  }

  private continueProbeRtt(sample: AckSample): void {
    if (this.probeRttEnd < Infinity) {
      if (this.path.round > this.stateRound && sample.now >= this.probeRttEnd) this.leaveProbeRtt(sample.now);
    } else if (sample.inFlight <= this.window) {
      // The wait lets flows with other round trips drain the queue together. On a short path one round will do.
      this.probeRttEnd = sample.now + (this.path.short ? 0 : PROBE_RTT_DURATION);
      this.enter(State.ProbeRtt);
    }
  }

  private leaveProbeRtt(now: number): void {
    this.path.confirmRtt(now);
    this.window = Math.max(this.window, this.windowBeforeProbeRtt);
    this.bounds.liftShortTerm();
    if (this.searching) {
      this.enterRefill();
    } else if (this.pipeFilled) {
      this.enterDown(now);
      this.state = State.Cruise;
    } else {
      this.enterStartup();
    }
  }

  private updateWindow(ackedBytes: number): void {
    const { state, bounds } = this;
    let target = WINDOW_GAIN[state] * this.pipe;
    if (state !== State.ProbeRtt) target += this.path.extraAcked.value;
    if (state === State.Startup) {
      const unqueued = this.path.queuedNow
        ? 0
        : UNQUEUED_STARTUP_GAIN * Math.max(this.pipe, this.initialWindow);
      target = Math.max(target, this.window, unqueued);
    }
    const headroom = state === State.Cruise || state === State.ProbeRtt ? HEADROOM : 1;
    const bound = Math.min(headroom * bounds.longTermInFlight, bounds.shortTermInFlight);
    this.window = Math.max(Math.min(this.window + ackedBytes, target, bound), this.minWindow);
  }
}
