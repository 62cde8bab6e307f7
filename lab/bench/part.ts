// What a part of the benchmark is given, and how its samples become a verdict.
import { median } from "../statistics.js";
import type { BridgeOptions } from "../testbed/bridge.js";

export interface Plan {
  readonly rounds: number;
  readonly seconds: number;
  readonly bridge: BridgeOptions;
  progress(text: string): void;
}

export interface Part {
  readonly summary: string;
  readonly rounds: number;
  /** For each sample. Left out where the work is fixed instead. */
  readonly seconds?: number;
  run(plan: Plan): Promise<Row[]>;
}

export interface Figure {
  readonly name: string;
  readonly median: number;
  readonly min: number;
  readonly max: number;
  readonly samples: readonly number[];
}

export interface Target {
  readonly relation: "at least" | "at most" | "under";
  readonly bound: number;
  /** The bound is on the subject's own median, and not on the ratio. */
  readonly absolute?: boolean;
}

export interface Row {
  readonly measure: string;
  readonly unit: string;
  readonly subject: Figure;
  readonly peer: Figure;
  /** Of the medians: subject over peer. */
  readonly ratio: number;
  readonly target?: Target;
  readonly met?: boolean;
}

export const atLeast = (bound: number): Target => ({ relation: "at least", bound });
export const atMost = (bound: number): Target => ({ relation: "at most", bound });

export function figure(name: string, samples: readonly number[]): Figure {
  return { name, median: median(samples), min: Math.min(...samples), max: Math.max(...samples), samples };
}

export function row(measure: string, unit: string, subject: Figure, peer: Figure, target?: Target): Row {
  // Against a peer that measured nothing there is no ratio, and so no target on one is met.
  const ratio = peer.median > 0 ? subject.median / peer.median : Number.NaN;
  if (!target) return { measure, unit, subject, peer, ratio };
  const value = target.absolute ? subject.median : ratio;
  const { relation, bound } = target;
  const met = { "at least": value >= bound, "at most": value <= bound, under: value < bound }[relation];
  return { measure, unit, subject, peer, ratio, target, met };
}

/**
 * Takes one sample from each contender in every round, so that a change in the machine's mood reaches them
 * all. Each round starts with the next one.
 */
export async function alternate<Name extends string, Sample>(
  plan: Pick<Plan, "rounds" | "progress">,
  contenders: Record<Name, (round: number) => Promise<Sample>>,
): Promise<Record<Name, Sample[]>> {
  const names = Object.keys(contenders) as Name[];
  const samples = {} as Record<Name, Sample[]>;
  for (let round = 0; round < plan.rounds; round++) {
    for (let turn = 0; turn < names.length; turn++) {
      const name = names[(round + turn) % names.length];
      plan.progress(`round ${round + 1} of ${plan.rounds}: ${name}`);
      samples[name] = [...(samples[name] ?? []), await contenders[name](round)];
    }
  }
  return samples;
}

/** As `alternate`, after one short pass that lets the servers compile their hot paths. */
export async function compare<Name extends string>(
  plan: Plan,
  contenders: Record<Name, (seconds: number) => Promise<number>>,
): Promise<Record<Name, Figure>> {
  const names = Object.keys(contenders) as Name[];
  const each = <Value>(make: (name: Name) => Value): Record<Name, Value> =>
    Object.fromEntries(names.map((name) => [name, make(name)])) as Record<Name, Value>;
  plan.progress("warming up");
  // Twice, because the end of the first connection sends compiled code back to be compiled again.
  for (const name of [...names, ...names]) await contenders[name](Math.min(plan.seconds, 1));
  const samples = await alternate(
    plan,
    each((name) => () => contenders[name](plan.seconds)),
  );
  return each((name) => figure(name, samples[name]));
}
