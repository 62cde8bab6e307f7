import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { needsNamespaces } from "../support/netns.js";
import { QUICIFY, run, start, tempFolder, until } from "../support/processes.js";

const options = needsNamespaces("/dev/net/tun");
const readJson = (...parts) => JSON.parse(fs.readFileSync(path.join(...parts), "utf8"));

/** The command lines of the processes whose environment has this temporary folder. */
function processesOf(temporary) {
  return fs.readdirSync("/proc").flatMap((pid) => {
    const read = (name) => fs.readFileSync(`/proc/${Number(pid)}/${name}`, "latin1");
    try {
      return read("environ").includes(`TMPDIR=${temporary}\0`) ? read("cmdline") : [];
    } catch {
      return [];
    }
  });
}

test("a scenario file gives every measure, as JSON, a report and a plot", options, async (t) => {
  const folder = tempFolder(t);
  const lines = [
    "-O LEO -E 2,3 --ground-delay 10 -T 1 -U 1M -W -Z -C cccc -I 20 -Q 1M --objects 6 -l c,s --skip-browser",
    "-O LEO -E 2,3 --ground-delay 10 -T 0 -H -X -V -D 5",
  ];
  fs.writeFileSync(path.join(folder, "plan"), `\uFEFF${lines.join("\r\n")}\r\n`);
  const flags = ["--seconds", "0.5", "-o", "out", "--svg", "plot.svg", "-t", "<b>"];
  const { stdout, stderr } = await run(t, [QUICIFY, "lab", "-f", "plan", ...flags], {
    cwd: folder,
    timeout: 280_000,
  });
  assert.match(stderr, /cannot honour -U/);
  assert.match(stderr, /\[7\/7\] LEO \(line 2\): TCP CUBIC, split: goodput run 1/);
  assert.match(stdout, /^TCP CUBIC, split +[\d.]+$/m);

  const { version, complete, scenarios } = readJson(folder, "out/results.json");
  assert.deepEqual([version, complete], [1, true]);
  for (const { goodput, timing, page, ping } of scenarios[0].contenders) {
    assert.deepEqual(
      goodput[0].goodput.map(([second]) => second),
      [0.25, 0.5],
    );
    assert.ok(timing[0].first.connect >= 30 && timing[0].later.firstByte >= 60 && ping[0].roundTrip >= 30);
    assert.ok(goodput[0].downlink.offered > 0);
    assert.equal(page[0].bytes, (32 + 126) * 1024);
  }
  for (const { goodput, errors } of scenarios.flatMap(({ contenders }) => contenders)) {
    assert.deepEqual(errors, []);
    assert.equal(goodput.length, 1);
  }
  assert.deepEqual(
    scenarios.map(({ contenders }) => contenders.map(({ name }) => name)),
    [["quicify cccc"], ["quicify, split", "TCP BBR, split", "TCP CUBIC, split"]],
  );
  assert.equal(fs.readdirSync(path.join(folder, "out/1-quicify-cccc-goodput-1-s")).length, 1);
  const report = fs.readFileSync(path.join(folder, "out/report.html"), "utf8");
  assert.ok(report.includes(fs.readFileSync(path.join(folder, "plot.svg"), "utf8")));
  assert.match(report, /Not honoured: -U/);
  assert.doesNotMatch(report, /<b>|<script|src=|href="[^#]/);
  assert.ok(fs.existsSync(path.join(folder, "out/2-tcp-bbr-split-goodput-1.pcap")));
});

test(
  "Chromium loads the page over HTTP/3 and over HTTP/1.1",
  needsNamespaces("/dev/net/tun", "chromium"),
  async (t) => {
    const folder = tempFolder(t);
    const flags = ["leo", "-W", "-X", "-T", "0", "--seconds", "0.25", "--objects", "12", "-o", folder];
    const { stdout } = await run(t, [QUICIFY, "lab", ...flags], { timeout: 280_000 });
    assert.match(stdout, /Response, ms +Paint, ms +Browser load, ms/);
    const runs = readJson(folder, "results.json").scenarios[0].contenders.flatMap(({ browser }) => browser);
    assert.deepEqual(
      runs.map(({ protocol }) => protocol),
      ["h3", "http/1.1", "http/1.1"],
    );
    // The round trip is 112 ms. The style sheets take one more than the document.
    for (const { responseStart, firstContentfulPaint, loadTime } of runs)
      assert.ok(responseStart >= 224 && Math.min(firstContentfulPaint, loadTime) >= responseStart + 112);
  },
);

for (const signal of ["SIGINT", "SIGKILL"]) {
  test(`${signal} leaves no process, and keeps the results so far`, options, async (t) => {
    const [temporary, output] = [tempFolder(t), tempFolder(t)];
    const flags = ["leo", "-Y", "-W", "--seconds", "600", "-o", output];
    const lab = start(t, [QUICIFY, "lab", ...flags], { env: { TMPDIR: temporary } });
    await until(() => processesOf(temporary).some((command) => command.includes("download")), lab.describe);
    const { status } = await lab.stop(signal);
    await until(() => processesOf(temporary).length === 0, "the lab's programs to end");
    assert.equal(readJson(output, "results.json").complete, false);
    if (signal === "SIGKILL") return;
    assert.equal(status, 130);
    assert.match(lab.stdout, /Results so far/);
    assert.deepEqual(fs.readdirSync(temporary), []);
  });
}
