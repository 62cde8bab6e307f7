// The record of what hooks could not bridge, for the log, `status` and the metrics.
import { printable } from "../src/core.js";
import type { Log } from "./log.js";

/** Different escapes that are kept. Past this number the one seen longest ago goes, which also bounds the metric. */
const MAX_KEPT = 64;
const MAX_TEXT = 400;
/** One that repeats is logged again after this long. */
const LOG_INTERVAL = 60_000;

/** The words of native-hook/escape.h. A later hook may know more. */
const KINDS = [
  "setuid",
  "32-bit",
  "not-hooked",
  "own-calls",
  "io-uring",
  "inherited",
  "undumpable",
  "own-supervisor",
  "left-out",
];

export interface Escape {
  readonly kind: string;
  readonly program: string;
  readonly reason: string;
  readonly fix: string;
  /** Of the latest time. */
  readonly pid: number;
  readonly time: string;
  readonly count: number;
}

export class Escapes {
  private readonly kept = new Map<string, { latest: Escape; logged: number }>();

  constructor(private readonly log: Log) {}

  /** The latest first. */
  recent(): Escape[] {
    return [...this.kept.values()].map(({ latest }) => latest).reverse();
  }

  /** `texts` are a hook's: the kind, the program, the reason and the fix. */
  record(texts: readonly string[], pid: number): void {
    const [word, program, reason, fix] = texts.slice(0, 4).map((text) => printable(text, MAX_TEXT));
    const kind = KINDS.includes(word) ? word : "other";
    const key = JSON.stringify([kind, program, reason, fix]);
    const earlier = this.kept.get(key);
    const count = (earlier?.latest.count ?? 0) + 1;
    const now = performance.now();
    const logged = earlier && now - earlier.logged < LOG_INTERVAL ? earlier.logged : now;
    this.kept.delete(key);
    this.kept.set(key, {
      latest: { kind, program, reason, fix, pid, time: new Date().toISOString(), count },
      logged,
    });
    if (this.kept.size > MAX_KEPT) this.kept.delete(this.kept.keys().next().value ?? "");
    if (logged === now)
      this.log.warn("a program is not fully bridged", { program, process: pid, kind, reason, fix, count });
  }
}
