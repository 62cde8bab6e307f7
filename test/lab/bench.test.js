import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { alternate, atLeast, atMost, figure, row } from "#lab/bench/part";
import { tableCells } from "#lab/bench/table";
import { needsNamespaces } from "../support/netns.js";
import { QUICIFY, run, tempFolder } from "../support/processes.js";

test("every round asks each contender once, and starts with the next", async () => {
  let clock = 0;
  const tick = async () => clock++;
  const samples = await alternate({ rounds: 3, progress() {} }, { a: tick, b: tick, c: tick });
  assert.deepEqual(samples, { a: [0, 5, 7], b: [1, 3, 8], c: [2, 4, 6] });
});

test("a verdict holds the ratio of medians, or the median itself, to its bound", () => {
  const [ours, theirs] = [figure("ours", [9, 1, 4, 6]), figure("theirs", [10, 1000, 2])];
  const judge = (target) => row("Speed", "m/s", ours, theirs, target);
  const targets = [atLeast(0.5), atLeast(0.6), atMost(0.5), { relation: "under", bound: 0.5 }, undefined];
  assert.deepEqual(
    targets.map((target) => judge(target).met),
    [true, false, true, false, undefined],
  );
  assert.equal(row("Growth", "KiB", ours, figure("shrank", [-1]), atMost(10)).met, false);
  assert.deepEqual(tableCells(judge({ ...atMost(4), absolute: true })), [
    ...["Speed, m/s", "ours 5.00 (1.00 to 9.00)", "theirs 10.0 (2.00 to 1,000)"],
    ...["0.500x", "at most 4 m/s", "MISSED"],
  ]);
});

test(
  "parts run by name, write JSON and pass flags to the servers' node",
  needsNamespaces("stunnel", "openssl", "/usr/sbin/sshd"),
  async (t) => {
    const folder = tempFolder(t);
    const flags = ["-r", "2", "-t", "0.1", "--json", "out.json", "--node-flag=--cpu-prof"];
    const { stdout } = await run(t, [QUICIFY, "bench", "latency", ...flags], { cwd: folder });
    assert.match(stdout, /^One-byte round trip, µs +quicify .* floor .* at most 1.25x +(met|MISSED)$/m);
    const { version, parts } = JSON.parse(fs.readFileSync(path.join(folder, "out.json"), "utf8"));
    assert.deepEqual([version, parts[0].seconds], [1, 0.1]);
    assert.deepEqual(
      parts[0].rows.map(({ peer }) => peer.name),
      ["floor", "stunnel", "ssh -L"],
    );
    for (const { samples } of parts[0].rows.flatMap(({ subject, peer }) => [subject, peer])) {
      assert.ok(samples.length === 2 && samples.every((sample) => sample > 0));
    }
    assert.equal(fs.readdirSync(folder).filter((name) => name.endsWith(".cpuprofile")).length, 2);
  },
);

test(
  "bench --server-flag reaches the servers",
  needsNamespaces("stunnel", "openssl", "/usr/sbin/sshd"),
  async (t) => {
    const argv = [QUICIFY, "bench", "latency", "-r", "1", "-t", "0.1", "--server-flag=--cert=/no/such.pem"];
    assert.match((await run(t, argv, { check: false })).stderr, /latency failed: .*such.pem/s);
  },
);
