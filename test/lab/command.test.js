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

test("lab -F, -U, -P and -s reach the bridges, the link and the results", options, async (t) => {
  const folder = tempFolder(t);
  const link =
    "-O LEO -E 2,3 --ground-delay 0 --seconds 1.5 -T 0 -X -W -Z -C rrrr -I 100 --skip-browser --objects 0";
  const argv = [
    QUICIFY,
    "lab",
    ...`${link} -F 60,30,1 -U 70K -P 1 -s -D 50 -l c,s -o out -t named --svg plot`.split(" "),
  ];
  const lab = start(t, argv, { cwd: folder, env: { TMPDIR: folder } });
  const servers = () => processesOf(folder).filter((line) => line.includes("--udp-buffer=71680\0"));
  await until(() => servers().length >= 2, lab.describe);
  const { status, stdout, stderr } = await lab.exited;
  assert.equal(status, 0, stderr);
  assert.doesNotMatch(stderr, /cannot honour/);
  assert.match(stdout, /goodput run 1: [\d.]+ s: processors [\d.]+%, memory \d+ MiB/);
  assert.match(stdout, /Processors, % +Memory, MiB/);
  assert.equal(readJson(folder, "out/results.json").scenarios[0].contenders[0].page[0].bytes, 32 * 1024);
  assert.ok(
    fs.readFileSync(`${folder}/out/report.html`, "utf8").includes("lab: named") &&
      fs.existsSync(`${folder}/plot`),
  );
  const [{ system }] = readJson(folder, "out/results.json").scenarios[0].contenders[0].goodput;
  assert.ok(system[0].processor > 0 && system[0].processor <= 100 && system[0].memory > 2 ** 20);

  const prefix = `${folder}/out/1-quicify-rrrr-goodput-1`;
  const capture = fs.readFileSync(`${prefix}.pcap`);
  const sizes = [];
  for (let at = 24; at < capture.length; at += 16 + capture.readUInt32LE(at + 8))
    sizes.push(capture.readUInt32LE(at + 12));
  assert.deepEqual(sizes.slice(0, 10), Array(10).fill(84), "the pings come first");
  const log = fs.readFileSync(`${prefix}-s/${fs.readdirSync(`${prefix}-s`)[0]}`, "utf8");
  assert.match(log, /"owner":"local".*"max_ack_delay":60/);
  const [, number, threshold] = /packet_sent.*"packet_number":(\d+).*"ack_eliciting_threshold":(\d+)/.exec(
    log,
  );
  assert.ok(number >= 20 && threshold >= 40, `${number} ${threshold}`);
});

test("a scenario file gives every measure, as JSON, a report and a plot", options, async (t) => {
  const folder = tempFolder(t);
  const lines = [
    "-O LEO -E 2,3 --ground-delay 10 -T 1 -A 1 -W -Z -C cccc -I 20 -Q 1M --objects 6 -l c,s --skip-browser",
    "-O LEO -E 2,3 --ground-delay 10 -T 0 -H -X -V -D 5",
  ];
  fs.writeFileSync(path.join(folder, "plan"), `\uFEFF${lines.join("\r\n")}\r\n`);
  const flags = ["--seconds", "0.5", "-o", "out", "--svg", "plot.svg", "-t", "<b>"];
  const { stdout, stderr } = await run(t, [QUICIFY, "lab", "-f", "plan", ...flags], {
    cwd: folder,
    timeout: 280_000,
  });
  assert.match(stderr, /cannot honour -A/);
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
  assert.match(report, /Not honoured: -A/);
  assert.match(report, /<h1>quicify lab: &(lt|#60);b/);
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
