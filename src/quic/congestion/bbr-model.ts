// What BBR knows of the path: its bandwidth, its round trip, how its ACKs bunch, and whether it has a queue.
import type { AckSample } from "./controller.js";

/**
 * Timers and the scheduler work in milliseconds. A path with a shorter round trip than this is sized as if it
 * had this one, or the sender would run out of window whenever either process waited for a CPU.
 */
export const SHORT_RTT = 2;
/** A round whose best RTT is this many times the path's had a queue throughout. */
const QUEUE_RTT_RATIO = 1.1;
const DEEP_QUEUE_RTT_RATIO = 1.4;
const EXTRA_ACKED_ROUNDS = 5;

/** The largest sample of this period and the one before. */
class RecentMax {
  value = 0;
  private current = 0;

  add(sample: number): void {
    if (sample > this.current) this.current = sample;
    if (sample > this.value) this.value = sample;
  }

  /** A period without samples does not count. */
  advance(): void {
    if (this.current === 0) return;
    this.value = this.current;
    this.current = 0;
  }
}

export class PathModel {
  /** Its periods are the cycles of probing. */
  readonly maxBandwidth = new RecentMax();
  /** How far ACKs have run ahead of the bandwidth. */
  readonly extraAcked = new RecentMax();
  minRtt = Infinity;
  /** The least RTT since the last ProbeRTT began, and when it was seen. */
  private recentRtt = Infinity;
  recentRttTime = Infinity;
  round = 0;
  /** The latest ACK began a round. */
  roundStarted = false;
  delivered = 0;
  private roundEnd = 0;
  private roundRtt = Infinity;
  private lastRoundRtt = 0;
  private latestRtt = 0;
  private burstStart = 0;
  private burstBytes = 0;

  get short(): boolean {
    return this.minRtt < SHORT_RTT;
  }

  get queued(): boolean {
    return this.lastRoundRtt > QUEUE_RTT_RATIO * this.minRtt;
  }

  get deeplyQueued(): boolean {
    return this.lastRoundRtt > DEEP_QUEUE_RTT_RATIO * this.minRtt;
  }

  get queuedNow(): boolean {
    return this.latestRtt > QUEUE_RTT_RATIO * this.minRtt;
  }

  onAck(sample: AckSample, window: number): void {
    this.latestRtt = sample.rtt;
    this.delivered = sample.delivered;
    this.roundRtt = Math.min(this.roundRtt, sample.rtt);
    this.roundStarted = sample.priorDelivered >= this.roundEnd;
    if (this.roundStarted) {
      this.restartRound();
      this.lastRoundRtt = this.roundRtt;
      this.roundRtt = Infinity;
      if (++this.round % EXTRA_ACKED_ROUNDS === 0) this.extraAcked.advance();
    }
    if (!sample.appLimited || sample.deliveryRate > this.maxBandwidth.value)
      this.maxBandwidth.add(sample.deliveryRate);
    if (sample.rtt <= this.recentRtt) {
      this.recentRtt = sample.rtt;
      this.recentRttTime = sample.now;
      this.minRtt = Math.min(this.minRtt, sample.rtt);
    }
    this.measureBurst(sample, window);
  }

  /** The next round begins when something sent from now on is acknowledged. */
  restartRound(): void {
    this.roundEnd = this.delivered;
  }

  restartBurst(now: number): void {
    this.burstStart = now;
    this.burstBytes = 0;
  }

  /** Forgets the older of the two periods that `minRtt` covers, so that it can rise with the path's. */
  expireRtt(sample: AckSample): void {
    this.minRtt = this.recentRtt;
    this.recentRtt = sample.rtt;
    this.recentRttTime = sample.now;
  }

  /** No packet has lately been quicker than `least`. */
  raiseRtt(least: number): void {
    this.minRtt = Math.max(this.minRtt, least);
    this.recentRtt = Math.max(this.recentRtt, least);
  }

  /** ProbeRTT is over. If the path has grown longer than the window allows for, that cannot wait another period. */
  confirmRtt(now: number): void {
    this.recentRttTime = now;
    if (this.recentRtt > 2 * this.minRtt) this.minRtt = this.recentRtt;
  }

  private measureBurst(sample: AckSample, window: number): void {
    let expected = this.maxBandwidth.value * (sample.now - this.burstStart);
    if (this.burstBytes <= expected) {
      this.restartBurst(sample.now);
      expected = 0;
    }
    this.burstBytes += sample.ackedBytes;
    this.extraAcked.add(Math.min(this.burstBytes - expected, window));
  }
}
