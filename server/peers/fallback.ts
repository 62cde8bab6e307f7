// When a program that asked for `--fallback tcp` gets it.
import { type Address, formatAddress } from "../../src/core.js";
import type { FailureKind } from "./api.js";
import type { Context } from "./context.js";
import type { Diagnosis } from "./failures.js";
import { Memo } from "./memo.js";

const MAX_DESTINATIONS = 4096;
/** After QUIC got no answer, connections take TCP at once for this long. */
const QUIET_PERIOD = 30_000;
const ABSENT: readonly FailureKind[] = ["port-closed", "no-listener", "no-answer", "incompatible"];

export class FallbackPolicy {
  /** Whoever made authentication fail could drop our UDP next, so a failure is remembered. */
  private readonly distrusted = new Memo<true>(MAX_DESTINATIONS);
  private readonly silent = new Memo<Diagnosis>(MAX_DESTINATIONS);

  constructor(private readonly context: Context) {}

  permits(remote: Address): boolean {
    return !this.distrusted.get(formatAddress(remote)) && !this.context.security.expectsPeerAt(remote.host);
  }

  /** The recent failure that makes it pointless to try QUIC now. */
  shortcut(remote: Address): Diagnosis | undefined {
    const known = this.silent.get(formatAddress(remote));
    return known && this.permits(remote) ? known : undefined;
  }

  /** Takes note of a failure, and says whether TCP may follow it. */
  failed(remote: Address, found: Diagnosis): boolean {
    const key = formatAddress(remote);
    if (found.kind.endsWith("distrust")) this.distrusted.set(key, true, Number.POSITIVE_INFINITY);
    if (found.kind === "no-answer" && !this.silent.get(key)) {
      this.silent.set(key, found, Date.now() + QUIET_PERIOD);
    }
    return ABSENT.includes(found.kind) && this.permits(remote);
  }

  succeeded(remote: Address): void {
    const key = formatAddress(remote);
    this.distrusted.delete(key);
    this.silent.delete(key);
  }
}
