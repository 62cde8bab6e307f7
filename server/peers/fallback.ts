// When a program that asked for `--fallback tcp` gets it.
import { type Address, formatAddress } from "../../src/core.js";
import type { DialFailure, DialRequest } from "./api.js";
import type { Context } from "./context.js";
import { type Diagnosis, withoutFallback } from "./failures.js";
import { Memo } from "./memo.js";

const MAX_DESTINATIONS = 4096;
/** After QUIC got no answer or found no path, connections take TCP at once for this long. */
const QUIET_PERIOD = 30_000;

export class FallbackPolicy {
  /** Whoever made authentication fail could drop our UDP next, so a failure is remembered. */
  private readonly distrusted = new Memo<true>(MAX_DESTINATIONS);
  private readonly silent = new Memo<Diagnosis>(MAX_DESTINATIONS);

  constructor(private readonly context: Context) {}

  permits(remote: Address): boolean {
    return this.obstacle(remote) === undefined;
  }

  /** The recent failure that makes it pointless to try QUIC now. */
  shortcut(remote: Address): Diagnosis | undefined {
    // The names are wanted by the time that this dial has failed.
    void this.context.security.lookUpAll(true);
    const known = this.silent.get(formatAddress(remote));
    return known && this.permits(remote) ? known : undefined;
  }

  /** Takes note of a failure, and tells `conclude`, now or later, whether TCP may follow it. */
  failed(
    { remote, fallback }: DialRequest,
    found: Diagnosis,
    conclude: (failure: DialFailure) => void,
  ): void {
    const key = formatAddress(remote);
    if (found.kind.endsWith("distrust")) this.distrusted.set(key, true, Number.POSITIVE_INFINITY);
    if ((found.absence === "silence" || found.absence === "unfit-path") && !this.silent.get(key)) {
      this.silent.set(key, found, Date.now() + QUIET_PERIOD);
    }
    const decide = (): void => {
      const obstacle = this.obstacle(remote);
      const cause = obstacle ? `${found.cause}; there is no fallback to TCP, as ${obstacle}` : found.cause;
      conclude({ ...(obstacle ? withoutFallback(found) : found), cause, useTcp: !obstacle });
    };
    if (!fallback || !found.absence) {
      conclude({ ...(this.permits(remote) ? found : withoutFallback(found)), useTcp: false });
      return;
    }
    // A trusted host may have moved to this address a moment ago.
    const lookUp = this.context.security.lookUpAll();
    if (lookUp) void lookUp.then(decide);
    else decide();
  }

  succeeded(remote: Address): void {
    const key = formatAddress(remote);
    this.distrusted.delete(key);
    this.silent.delete(key);
  }

  /** Why TCP may not go there, even if QUIC is absent. */
  private obstacle(remote: Address): string | undefined {
    if (this.distrusted.get(formatAddress(remote))) return "authentication has failed there";
    return this.context.security.expectationAt(remote.host);
  }
}
