import assert from "node:assert/strict";
import { test } from "node:test";
import { contendersOf } from "#lab/experiment/scenario";
import { scenariosOf } from "#lab/experiment/scenario-file";
import { thisMachine } from "#lab/machine";
import { ticksUpTo } from "#lab/report/charts";
import { reportPage } from "#lab/report/page";
import { averageOverRuns, goodputPlots } from "#lab/report/plots";
import { summaryTable } from "#lab/report/summary";
import { fc, property } from "../support/property.js";

const steady = (bitsPerSecond) => ({
  bitsPerSecond,
  goodput: [
    [1, bitsPerSecond],
    [2, bitsPerSecond],
  ],
  window: [[1, 2048]],
});

function resultsWith(runs, text = "") {
  const [scenario] = scenariosOf({ seconds: ["2"], skipTcp: ["true"] });
  const nothing = { goodput: [], timing: [], page: [], ping: [], errors: [] };
  const contenders = contendersOf(scenario).map((one, at) => ({ ...one, ...nothing, ...(at === 0 && runs) }));
  const scenarios = [{ scenario: { ...scenario, name: text, ignored: [text] }, contenders }];
  return { date: "2030-01-02T03:04:05Z", machine: thisMachine(), tag: text, complete: false, scenarios };
}

test("the table has the median of each measure that was taken", () => {
  const [{ contenders }] = resultsWith({
    goodput: [1e6, 9e6, 4e6].map(steady),
    ping: [{ roundTrip: 1234.4 }],
  }).scenarios;
  assert.deepEqual(summaryTable(contenders), [
    ["", "Goodput, Mbit/s", "Round trip, ms"],
    ["quicify", "4.00", "1,234"],
    ["quicify, split", "-", "-"],
  ]);
});

test("a line is the mean of the runs, drawn to the scale of its axis", () => {
  const runs = [
    [
      [0.5, 2],
      [1, 4],
      [1.25, 8],
    ],
    [[1, 9]],
  ];
  assert.deepEqual(averageOverRuns(runs, 1, 1.25), [
    [1, 5],
    [1.25, 8],
  ]);

  const [plot, ...others] = goodputPlots(resultsWith({ goodput: [5e6, 15e6].map(steady) }).scenarios[0]);
  assert.equal(others.length, 0);
  const [, level] = /<path d="M\d+ ([\d.]+)H\d+"[^>]*\/><text[^>]*>10</.exec(plot.source);
  assert.match(plot.source, new RegExp(`<polyline points="[\\d.]+,${level} [\\d.]+,${level} "`));
});

test("a report of nothing, or of only zeros, has no broken number", () => {
  for (const runs of [{}, { goodput: [{ ...steady(0), window: [] }], ping: [{ roundTrip: 0 }] }]) {
    const page = reportPage(resultsWith(runs));
    assert.doesNotMatch(page, /NaN|Infinity|undefined|false/);
    assert.match(page, /had not finished/);
  }
});

const tagsOf = (text) =>
  reportPage(resultsWith({ goodput: [steady(1e6)], errors: [text] }, text)).match(/<[^>]*>/g);
const hostile = fc.array(fc.constantFrom("<", ">", '"', "'", "&", "</svg>", "<script>", "x"), {
  minLength: 1,
});

property(
  "users' text never adds a tag to the report",
  [hostile],
  (parts) => {
    assert.deepEqual(tagsOf(parts.join("")), tagsOf("plain"));
  },
  { runs: 30 },
);

property(
  "an axis is short, starts at zero and covers its values",
  [fc.double({ min: 1e-3, max: 1e12, noNaN: true })],
  (highest) => {
    const ticks = ticksUpTo(highest, 6);
    assert.ok(
      ticks[0] === 0 && ticks.length >= 2 && ticks.length <= 7 && ticks.at(-1) >= highest * (1 - 1e-6),
    );
  },
);
