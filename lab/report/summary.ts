// The figures that sum up a contender, for the terminal's table and the report's.
import type { ContenderResults } from "../experiment/results.js";
import { meanProcessor } from "../experiment/system.js";
import { median, rounded } from "../statistics.js";

export interface Metric {
  readonly heading: string;
  readonly title: string;
  readonly unit: string;
  samples(results: ContenderResults): number[];
}

const BROWSER_TIMES = [
  ["responseStart", "Response", "Response start"],
  ["firstContentfulPaint", "Paint", "First contentful paint"],
  ["loadTime", "Browser load", "Load time"],
] as const;

const METRICS: readonly Metric[] = [
  {
    heading: "Goodput",
    title: "Goodput of the whole download",
    unit: "Mbit/s",
    samples: ({ goodput }) => goodput.map((run) => run.bitsPerSecond / 1e6),
  },
  {
    heading: "Page load",
    title: "Load time of the page",
    unit: "ms",
    samples: ({ page }) => page.map((run) => run.loadTime),
  },
  ...BROWSER_TIMES.map(
    ([key, heading, title]): Metric => ({
      heading,
      title: `${title} in Chromium`,
      unit: "ms",
      // Results from before there was a browser have no such list.
      samples: ({ browser = [] }) => browser.map((run) => run[key]),
    }),
  ),
  {
    heading: "Connect",
    title: "Connection time, first connection",
    unit: "ms",
    samples: ({ timing }) => timing.map((run) => run.first.connect),
  },
  {
    heading: "Next connect",
    title: "Connection time, next connection",
    unit: "ms",
    samples: ({ timing }) => timing.map((run) => run.later.connect),
  },
  {
    heading: "First byte",
    title: "Time to first byte, first connection",
    unit: "ms",
    samples: ({ timing }) => timing.map((run) => run.first.firstByte),
  },
  {
    heading: "Next first byte",
    title: "Time to first byte, next connection",
    unit: "ms",
    samples: ({ timing }) => timing.map((run) => run.later.firstByte),
  },
  {
    heading: "Round trip",
    title: "Round trip on an open connection",
    unit: "ms",
    samples: ({ ping }) => ping.map((run) => run.roundTrip),
  },
  {
    heading: "Processors",
    title: "The machine's processors in use during the download",
    unit: "%",
    samples: ({ goodput }) => goodput.flatMap(({ system }) => (system?.length ? meanProcessor(system) : [])),
  },
  {
    heading: "Memory",
    title: "The most of the machine's memory in use during the download",
    unit: "MiB",
    samples: ({ goodput }) =>
      goodput.flatMap(({ system }) =>
        system?.length ? Math.max(...system.map(({ memory }) => memory)) / 2 ** 20 : [],
      ),
  },
];

export const metricsOf = (contenders: readonly ContenderResults[]): Metric[] =>
  METRICS.filter((metric) => contenders.some((contender) => metric.samples(contender).length > 0));

/** A row of headings, then each contender's medians. */
export function summaryTable(contenders: readonly ContenderResults[]): string[][] {
  const metrics = metricsOf(contenders);
  return [
    ["", ...metrics.map(({ heading, unit }) => `${heading}, ${unit}`)],
    ...contenders.map((one) => [one.name, ...metrics.map((metric) => rounded(median(metric.samples(one))))]),
  ];
}
