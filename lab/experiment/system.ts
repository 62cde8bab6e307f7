// How busy the whole machine is during a run. A contender's figures mean little if it had no processor to spare.
import fs from "node:fs";
import os from "node:os";

export interface SystemSample {
  /** Since the measurement began. */
  readonly second: number;
  /** The share of all processors that was in use since the last sample, in percent. */
  readonly processor: number;
  /** Bytes that are not available to new programs. */
  readonly memory: number;
}

const INTERVAL = 1000;

/** Clock ticks since boot. Unlike `os.cpus`, this counts the soft interrupts in which the kernel moves packets. */
function ticks(): { busy: number; all: number } {
  const [, ...fields] = fs.readFileSync("/proc/stat", "latin1").split("\n")[0].split(/ +/).map(Number);
  const [user, nice, system, idle, waiting, hard, soft, stolen] = fields;
  const busy = user + nice + system + hard + soft + stolen;
  return { busy, all: busy + idle + waiting };
}

/** Samples each second while `work` runs, and once more at its end. */
export async function sampling<Result>(
  onSample: (sample: SystemSample) => void,
  work: () => Promise<Result>,
): Promise<Result> {
  const started = performance.now();
  let last = ticks();
  const sample = (): void => {
    const next = ticks();
    if (next.all === last.all) return;
    const processor = Number(((100 * (next.busy - last.busy)) / (next.all - last.all)).toFixed(1));
    last = next;
    const second = Number(((performance.now() - started) / 1000).toFixed(2));
    onSample({ second, processor, memory: os.totalmem() - os.freemem() });
  };
  const timer = setInterval(sample, INTERVAL);
  try {
    const result = await work();
    sample();
    return result;
  } finally {
    clearInterval(timer);
  }
}

/** The last sample is shorter than the others, so each counts by its length. */
export function meanProcessor(samples: readonly SystemSample[]): number {
  const weighted = samples.map(
    ({ second, processor }, at) => processor * (second - (samples[at - 1]?.second ?? 0)),
  );
  return weighted.reduce((sum, part) => sum + part, 0) / (samples.at(-1)?.second ?? 1);
}
