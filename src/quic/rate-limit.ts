/** A token bucket: `burst` at once, and `perSecond` in the long run. */
export class RateLimit {
  private tokens: number;
  private updated = -Infinity;

  constructor(
    private readonly perSecond: number,
    private readonly burst = perSecond,
  ) {
    this.tokens = burst;
  }

  /** Takes up to `wanted` whole tokens, and returns how many that was. */
  take(now: number, wanted = 1): number {
    this.tokens = Math.min(this.burst, this.tokens + ((now - this.updated) * this.perSecond) / 1000);
    this.updated = now;
    const taken = Math.max(0, Math.min(wanted, Math.floor(this.tokens)));
    this.tokens -= taken;
    return taken;
  }
}
