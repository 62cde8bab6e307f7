// The charts of one scenario.
import type { ContenderResults, GoodputRun, Point, ScenarioResults } from "../experiment/results.js";
import { describePath } from "../experiment/scenario.js";
import { median, rounded, sum } from "../statistics.js";
import { barChart, type LineChart, lineChart, type Series } from "./charts.js";
import type { Markup } from "./markup.js";
import { metricsOf } from "./summary.js";

/** These stay apart under the common kinds of colour blindness. */
function colourOf({ transport, name }: ContenderResults): string {
  if (transport === "quic") return "#0072b2";
  return name.includes("BBR") ? "#e69f00" : name.includes("CUBIC") ? "#cc79a7" : "#009e73";
}

/** The mean of all runs' points within each step of time, placed at the step's end. */
export function averageOverRuns(runs: readonly (readonly Point[])[], step: number, seconds: number): Point[] {
  const steps = new Map<number, number[]>();
  for (const [second, value] of runs.flat()) {
    const end = Math.min(Math.ceil(second / step) * step, seconds);
    steps.set(end, [...(steps.get(end) ?? []), value]);
  }
  return [...steps]
    .map(([end, values]): Point => [end, sum(values) / values.length])
    .sort(([a], [b]) => a - b);
}

interface Trace {
  readonly points: (run: GoodputRun) => readonly Point[];
  readonly scale: number;
  /** About how many points a line gets. */
  readonly detail: number;
  label(contender: ContenderResults): string;
}

const kindOf = ({ name }: ContenderResults): string => name.replace(", split", "");

const GOODPUT: Trace = {
  points: (run) => run.goodput,
  scale: 1e6,
  detail: 30,
  label: (one) => `${kindOf(one)}: ${rounded(median(one.goodput.map((run) => run.bitsPerSecond)) / 1e6)}`,
};
const WINDOW: Trace = { points: (run) => run.window, scale: 1024, detail: 120, label: kindOf };

/** One chart end to end and one through the proxies, as far as they were measured, on the same scale. */
function overTime(
  { scenario: { seconds }, contenders }: ScenarioResults,
  trace: Trace,
  describe: (way: string) => Pick<LineChart, "title" | "unit" | "limit">,
): Markup[] {
  // A step is a whole number of the download's quarter-second intervals.
  const step = Math.ceil((4 * seconds) / trace.detail) / 4;
  const seriesOf = (contender: ContenderResults): Series => {
    const means = averageOverRuns(contender.goodput.map(trace.points), step, seconds);
    const points = means.map(([second, value]): Point => [second, value / trace.scale]);
    return { label: trace.label(contender), colour: colourOf(contender), points };
  };
  const groups = [false, true].map((split) =>
    contenders.filter((one) => one.split === split && one.goodput.length > 0).map(seriesOf),
  );
  const highest = Math.max(...groups.flat().flatMap(({ points }) => points.map(([, value]) => value)));
  return groups.flatMap((series, split) =>
    series.length > 0 ? lineChart({ ...describe(split ? ", split" : ""), seconds, highest, series }) : [],
  );
}

export function goodputPlots(results: ScenarioResults): Markup[] {
  const limit = { label: "link rate", value: results.scenario.rate / 1e6 };
  const path = describePath(results.scenario);
  return overTime(results, GOODPUT, (way) => ({ title: `Goodput${way}: ${path}`, unit: "Mbit/s", limit }));
}

export function windowPlots(results: ScenarioResults): Markup[] {
  return overTime(results, WINDOW, (way) => ({ title: `Congestion window on the link${way}`, unit: "KiB" }));
}

export function barPlots({ contenders }: ScenarioResults): Markup[] {
  return metricsOf(contenders).map((metric) => {
    const bars = contenders.flatMap((contender) => {
      const samples = metric.samples(contender);
      if (samples.length === 0) return [];
      const spread = { median: median(samples), min: Math.min(...samples), max: Math.max(...samples) };
      return { label: contender.name, colour: colourOf(contender), pale: contender.split, ...spread };
    });
    return barChart(`${metric.title}, ${metric.unit}`, bars);
  });
}
