// Line and bar charts as SVG that stands alone: no script, no style sheet, no font to fetch.
import type { Point } from "../experiment/results.js";
import { rounded } from "../statistics.js";
import { type Content, type Markup, markup } from "./markup.js";

const WIDTH = 640;
const GRID = "#e3e6ea";
const MUTED = "#57606a";

export interface Series {
  readonly label: string;
  readonly colour: string;
  readonly points: readonly Point[];
}

export interface LineChart {
  readonly title: string;
  readonly unit: string;
  readonly seconds: number;
  /** The axis reaches at least this far, so that charts side by side can share a scale. */
  readonly highest: number;
  /** A level to mark with a dashed line. */
  readonly limit?: { readonly label: string; readonly value: number };
  readonly series: readonly Series[];
}

export interface Bar {
  readonly label: string;
  readonly colour: string;
  readonly pale: boolean;
  readonly median: number;
  readonly min: number;
  readonly max: number;
}

/** Round values from zero to `highest` or just past it, about `count` steps apart. */
export function ticksUpTo(highest: number, count: number): number[] {
  const reach = highest > 0 ? highest : 1;
  const magnitude = 10 ** Math.floor(Math.log10(reach / count));
  const step = magnitude * ([1, 2, 5].find((factor) => factor * magnitude * count >= reach) ?? 10);
  const steps = Math.ceil(reach / step - 1e-9);
  return Array.from({ length: steps + 1 }, (_, index) => Number((index * step).toPrecision(6)));
}

function frame(title: string, height: number, body: Content): Markup {
  return markup`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" width="${WIDTH}" role="img" font-family="system-ui, sans-serif" font-size="13" fill="#1f2328">
<title>${title}</title>
<rect width="${WIDTH}" height="${height}" rx="6" fill="#fff"/>
<text x="16" y="26" font-size="15" font-weight="600">${title}</text>
${body}</svg>
`;
}

function legend(series: readonly Series[]): Content {
  const width = (WIDTH - 32) / Math.max(3, series.length);
  return series.map(({ label, colour }, index) => {
    const x = 16 + index * width;
    return markup`<path d="M${x} 46h16" stroke="${colour}" stroke-width="3"/><text x="${x + 22}" y="50">${label}</text>\n`;
  });
}

export function lineChart({ title, unit, seconds, highest, limit, series }: LineChart): Markup {
  const [left, right, top, bottom] = [76, WIDTH - 24, 72, 292];
  const levels = ticksUpTo(Math.max(highest, limit?.value ?? 0), 6);
  const x = (second: number): number => left + ((right - left) * second) / seconds;
  const y = (value: number): number => bottom - ((bottom - top) * value) / levels[levels.length - 1];
  const times = ticksUpTo(seconds, 8).filter((second) => second <= seconds);
  return frame(title, bottom + 48, [
    legend(series),
    levels.map(
      (level) =>
        markup`<path d="M${left} ${y(level)}H${right}" stroke="${GRID}"/><text x="${left - 8}" y="${y(level) + 4}" text-anchor="end" fill="${MUTED}">${String(level)}</text>\n`,
    ),
    times.map(
      (second) =>
        markup`<text x="${x(second)}" y="${bottom + 18}" text-anchor="middle" fill="${MUTED}">${String(second)}</text>\n`,
    ),
    markup`<text x="${(left + right) / 2}" y="${bottom + 38}" text-anchor="middle" fill="${MUTED}">seconds</text>
<text transform="translate(20 ${(top + bottom) / 2}) rotate(-90)" text-anchor="middle" fill="${MUTED}">${unit}</text>\n`,
    limit &&
      markup`<path d="M${left} ${y(limit.value)}H${right}" stroke="${MUTED}" stroke-dasharray="4 4"/><text x="${left + 4}" y="${y(limit.value) - 5}" font-size="11" fill="${MUTED}">${limit.label}</text>\n`,
    // The first series is drawn last, on top.
    series.toReversed().map(({ colour, points }) => {
      const corners = points.map(([second, value]) => markup`${x(second)},${y(value)} `);
      return markup`<polyline points="${corners}" fill="none" stroke="${colour}" stroke-width="2" stroke-linejoin="round"/>\n`;
    }),
  ]);
}

/** Each bar ends at the median, and its whisker spans the runs. */
export function barChart(title: string, bars: readonly Bar[]): Markup {
  const [left, right, top, pitch] = [150, WIDTH - 72, 44, 26];
  const longest = Math.max(...bars.map(({ max }) => max)) || 1;
  const x = (value: number): number => left + ((right - left) * value) / longest;
  const rows = bars.map(({ label, colour, pale, median, min, max }, index) => {
    const middle = top + (index + 0.5) * pitch;
    return markup`<text x="${left - 8}" y="${middle + 4}" text-anchor="end">${label}</text>
<rect x="${left}" y="${middle - 9}" width="${Math.max(1, x(median) - left)}" height="18" fill="${colour}" opacity="${pale ? 0.5 : 1}"/>
<path d="M${x(min)} ${middle}H${x(max)}" stroke="#1f2328"/><text x="${x(max) + 6}" y="${middle + 4}">${rounded(median)}</text>\n`;
  });
  return frame(title, top + bars.length * pitch + 12, rows);
}
