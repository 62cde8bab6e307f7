// `npm run soak [MINUTES]`: mixed traffic between two hosts, while their servers' memory and descriptors are
// sampled. It fails if a byte is wrong, or if either figure climbs.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { echoServer, pairedHosts, transfer } from "../support/echo.js";
import { needsNamespaces } from "../support/netns.js";
import { servingHost } from "../support/processes.js";

const MINUTES = Number(process.argv[2] ?? 10);
const SAMPLES = 40;
const MiB = 1 << 20;

// V8 doubles its young generation in steps as it sees fit. They are bounded, but would pass for a leak or hide one.
process.env.NODE_OPTIONS = `${process.env.NODE_OPTIONS ?? ""} --max-semi-space-size=2`;

/** Short exchanges, resets, refusals and idle sockets, until standard input ends. */
const CHURN = `import os, random, select, socket, struct, sys
idle, count = [socket.create_connection(("10.0.0.2", 7)) for _ in range(100)], 0
def exchange(s):
    data = os.urandom(random.randrange(1, 20000))
    s.sendall(data)
    assert s.recv(len(data), socket.MSG_WAITALL) == data
while not select.select([sys.stdin], [], [], 0.003)[0]:
    count += 1
    with socket.socket() as s:
        if count % 50 == 0:
            assert s.connect_ex(("10.0.0.2", 9)) == 111
            exchange(random.choice(idle))
            continue
        s.connect(("10.0.0.2", 7))
        exchange(s)
        if count % 5 == 0: s.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
print(count)`;

function sample({ server: { pid } }) {
  const [, kibibytes] = /VmRSS:\s*(\d+)/.exec(fs.readFileSync(`/proc/${pid}/status`, "utf8"));
  return { memory: (kibibytes * 1024) / MiB, descriptors: fs.readdirSync(`/proc/${pid}/fd`).length };
}

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

test(`${MINUTES} minutes of mixed traffic`, needsNamespaces("/usr/bin/python3"), async (t) => {
  assert.ok(MINUTES > 0, "the argument is a number of minutes");
  const { near, far } = await pairedHosts(t, { farFlags: ["--max-connection-age", "20s"] });
  const stranger = await servingHost(t, { netns: near.netns });
  await Promise.all([echoServer(far, 7), stranger.trust(far, "10.0.0.2")]);
  const churn = near.start(["/usr/bin/python3", "-Sc", CHURN]);
  const lasting = await transfer(near, "10.0.0.2", 7);

  const rows = [];
  const started = Date.now();
  for (let round = 1; round <= SAMPLES; round++) {
    const passing = await transfer(near, "10.0.0.2", 7);
    await assert.rejects(transfer(stranger, "10.0.0.2", 7), /EACCES/);
    if (round % 8 === 0) far.server.child.kill("SIGHUP");
    await sleep(Math.max(0, started + (round * MINUTES * 60_000) / SAMPLES - Date.now()));
    await passing.finish();
    rows.push([near, far].map(sample));
    console.log(
      rows
        .at(-1)
        .map((one) => `${one.memory.toFixed(1)} MiB, ${one.descriptors} descriptors`)
        .join("; "),
    );
  }
  await lasting.finish();
  churn.child.stdin.end();
  assert.equal((await churn.exited).status, 0, churn.describe());
  console.log(
    `${churn.stdout.trim()} short connections; the lasting transfer: ${lasting.stdout.split("\n")[1]}`,
  );

  // The first quarter warms the heap up.
  for (const [side, name] of ["client", "listener"].entries()) {
    for (const [figure, slack] of Object.entries({ memory: 8, descriptors: 8 })) {
      const quarter = (n) =>
        median(rows.slice((n * SAMPLES) / 4, ((n + 1) * SAMPLES) / 4).map((row) => row[side][figure]));
      console.log(
        `${name}, ${figure}: ${quarter(1).toFixed(1)} in the second quarter, ${quarter(3).toFixed(1)} in the last`,
      );
      assert.ok(quarter(3) <= quarter(1) + slack, `the ${name}'s ${figure} climbed`);
    }
  }
  for (const { netns } of [near, far]) netns.assertNoTcp();
});
