import assert from "node:assert/strict";
import { test } from "node:test";
import { hopsOf } from "#lab/experiment/path";
import { contendersOf, describePath } from "#lab/experiment/scenario";
import { parseScenarioFile, scenariosOf } from "#lab/experiment/scenario-file";
import { bitRate, bufferSize } from "#lab/kinds";
import { UserError } from "#server/errors";
import { fc, property } from "../support/property.js";

const parse = (text, defaults = {}) => parseScenarioFile("plan", text, defaults);
const names = (scenario) => contendersOf(scenario).map(({ name }) => name);

test("the presets have the testbed's paths", () => {
  assert.deepEqual(scenariosOf({ orbit: ["GEO,meo,leo,wan"] }).map(describePath), [
    "19.6 Mbit/s, 580 ms round trip, no loss",
    "19.6 Mbit/s, 300 ms round trip, no loss",
    "19.6 Mbit/s, 112 ms round trip, no loss",
    "100 Mbit/s, 40 ms round trip, 1% loss each way",
  ]);
  const [geo] = scenariosOf({});
  assert.equal(geo.queue, 1_421_000);
  assert.deepEqual(names(geo), [
    ...["quicify", "TCP BBR", "TCP CUBIC"],
    ...["quicify, split", "TCP BBR, split", "TCP CUBIC, split"],
  ]);
});

test("a line sets each host, and every flag without effect is named", () => {
  const [scenario] = parse(`# A comment, then a blank line

    -N 7 -T 3 -P 2 -A 5 -B 2M,3k -Q 1M,2M,3M,4M -U 100K -F 25, 1000, 8 -l c.qlog,s.qlog -O LEO -E 9,11 -C -V crrb -L 0.5 -I 10,50,60,20 -X -D 9 # why`);
  assert.equal(scenario.name, "LEO, 0.5% loss, crrb (line 3)");
  assert.equal(describePath(scenario), "19.6 Mbit/s, 120 ms round trip, 0.5% loss each way");
  assert.deepEqual(scenario.runs, { goodput: 7, timing: 3, page: 7, ping: 0 });
  assert.deepEqual(scenario.congestion, {
    server: "cubic",
    gateway: "newreno",
    terminal: "newreno",
    client: "bbr",
  });
  assert.deepEqual(scenario.initialWindow, { server: 10, gateway: 50, terminal: 60, client: 20 });
  assert.equal(scenario.streamWindow.terminal, 3 * 2 ** 20);
  assert.deepEqual(scenario.proxyBuffer, { gateway: 2 * 2 ** 20, terminal: 3000 });
  assert.deepEqual(scenario.qlog, { client: "c.qlog", server: "s.qlog" });
  assert.equal(scenario.capturePackets, 9);
  assert.deepEqual(names(scenario), [
    "quicify crrb, split",
    "TCP BBR, split",
    "TCP CUBIC, split",
    "TCP crrb, split",
  ]);
  assert.deepEqual(
    scenario.ignored.map((text) => text.slice(0, 2)),
    ["-A"],
  );
  assert.deepEqual(scenario.ackFrequency, { maxDelay: 25, after: 1000, perWindow: 8 });
  assert.deepEqual([scenario.udpBuffer.gateway, scenario.prime], [100 * 1024, 2]);
  assert.deepEqual(
    parse("-F 25,0,8 -F 5,9,2 -U 64K -U 9K,8K,7K,6K").map(({ name }) => name.slice(5, -9)),
    ["65536,65536,65536,65536", "9216,8192,7168,6144"].flatMap((sizes) =>
      ["25,0,8", "5,9,2"].map((acks) => `-U ${sizes}, -F ${acks}`),
    ),
  );
  for (const bad of ["-F 25,1000", "-F 0,1,1", "-F 25,1000,0", "-U 10"])
    assert.throws(() => parse(bad), /--(ack-frequency|udp-buffer): expected/);
  assert.deepEqual(parse("-A 0 -P 0")[0].ignored, []);
});

test("a line sets the link's queue and seed", () => {
  const [scenario] = parse("--queue 9K --seed 77 -P 5 -E 0-1;2-9");
  const [, { queue, seed, delays }] = hopsOf({ scenario, run: 0 });
  assert.deepEqual([queue, seed], [9216, 77]);
  assert.deepEqual(
    delays.map(({ second }) => second),
    [0, 7],
    "a step waits for the priming",
  );
});

test("the two halves of a changing delay add up", () => {
  const [{ delays, queue }] = parse("-E 0-10;4-30,2-1;6-5 --ground-delay 0 --rate 8M");
  assert.deepEqual(
    delays.map(({ second, delay }) => [second, delay]),
    [
      [0, 11],
      [2, 11],
      [4, 31],
      [6, 35],
    ],
  );
  assert.equal(queue, 70_000);
});

test("lists give every combination, and the command line gives defaults", () => {
  const scenarios = parse("-O geo,leo -L 0,1\n--seconds 2 -I 10 -I 20", { seconds: ["5"] });
  assert.deepEqual(
    scenarios.map(({ name, seconds }) => `${name} ${seconds}`),
    [
      ...["GEO (line 1) 5", "GEO, 1% loss (line 1) 5", "LEO (line 1) 5", "LEO, 1% loss (line 1) 5"],
      ...["GEO, -I 10,10,10,10 (line 2) 2", "GEO, -I 20,20,20,20 (line 2) 2"],
    ],
  );
});

test("a bad line is refused with its place and its cause", () => {
  const many = Array.from({ length: 40 }, (_, index) => index).join(",");
  for (const [line, message] of [
    ["-O HEO", /--orbit: expected geo or meo or leo or wan, not "HEO"/],
    ["-L 101", /--loss: expected a number from 0 to 100/],
    ["-C cx", /four letters/],
    ["-I 10,10", /1 or 4 values/],
    ["-E 5-10;5-20", /a step after second 5/],
    ["-E 0-1-2", /SECOND-MS/],
    ["-N", /-N needs a value/],
    ["-J", /there is no flag "-J"/],
    ["geo", /"geo" is not a flag/],
    ["-Y -Z", /nothing to measure/],
    [`-L ${many} -O ${Array(30).fill("geo")}`, /more than 1000 scenarios/],
  ]) {
    assert.throws(
      () => parse(`-O geo\n${line}`),
      (error) => {
        assert.match(error.message, /^plan:2: /);
        assert.match(error.message, message);
        return error instanceof UserError;
      },
    );
  }
  assert.throws(() => parse("# nothing\n"), /plan has no scenario/);
});

test("a small suffix is decimal and a capital one binary, but a rate is always decimal", () => {
  assert.deepEqual(["12", "1k", "1K", "1.5m", "1M", "1g", "1T"].map(bufferSize(1, 2 ** 40).parse), [
    12,
    1000,
    1024,
    1_500_000,
    1_048_576,
    1e9,
    2 ** 40,
  ]);
  assert.equal(bitRate.parse("19.6M"), 19_600_000);
  for (const text of ["", "k", "1x", "-1", "1E", "0"])
    assert.throws(() => bufferSize(1, 2 ** 40).parse(text), UserError);
});

const word = fc.oneof(
  fc.constantFrom(
    ..."ABCDEFHILNOPQTUVWXYZl".split("").map((letter) => `-${letter}`),
    "--rate",
    "--queue",
    "\n",
    "#",
  ),
  fc.constantFrom("0", "1", "4M", "10,20", "2,3,4,5", "crrc", "leo", "0-5;1-9", "1e9", "0.5"),
  fc.string({ maxLength: 6 }),
);

property("any file gives sound scenarios or a user's error", [fc.array(word, { maxLength: 6 })], (words) => {
  let scenarios;
  try {
    scenarios = parse(words.join(" "));
  } catch (error) {
    if (error instanceof UserError) return;
    throw error;
  }
  for (const { rate, queue, delays, lossPercent } of scenarios) {
    assert.ok(rate > 0 && queue >= 1500 && lossPercent >= 0 && lossPercent <= 100);
    assert.ok(
      delays.every(({ second, delay }, at) => delay >= 0 && (at === 0 || second > delays[at - 1].second)),
    );
  }
});
