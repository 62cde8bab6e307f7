// Puts the same questions to kernel TCP and to the bridge, each in a network namespace of its own.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { namespace } from "../support/netns.js";
import { ROOT, run } from "../support/processes.js";
import { asUser, bridge, CASES, PYTHON } from "./support.js";

const SEQUENCES = Number(process.env.HOOK_SEQUENCES ?? 40);
const FIRST_SEED = Number(process.env.FUZZ_SEED ?? 1);

const SEQUENCER = [PYTHON, path.join(CASES, "sequences.py")];

/**
 * Records random sequences of calls with `runBare`, and requires the same answers of `runOther`, whose listener
 * and clients use `ports` if there are any.
 */
export async function compareSequences(runBare, runOther, hook, ports = []) {
  const recorded = await runBare([...SEQUENCER, "record", FIRST_SEED, SEQUENCES, hook]);
  const replayed = await runOther([...SEQUENCER, "replay", ...ports], { input: recorded.stdout });
  assert.deepEqual(JSON.parse(replayed.stdout), { replayed: SEQUENCES, difference: null });
}

/**
 * Registers a subtest for each case, and one for the random sequences. `hook` is "preload" or "syscall". With
 * `user`, the launcher and the cases run as that user. `runHooked(argv, options)` replaces the usual server
 * and launcher; it must run in `netns`.
 */
export async function compareWithKernel(t, { hook = "preload", user, netns, runHooked } = {}) {
  const kernel = await namespace(t);
  const runBare = (argv) => kernel.run([...asUser(user), ...argv]);
  if (!runHooked) {
    const machine = await bridge(t, { flags: user ? ["--allow-user", user] : [] });
    netns = machine.netns;
    fs.chmodSync(machine.home, 0o755);
    const launcher = path.join(ROOT, "scripts/launch-app-with-hook.sh");
    const prefix = [...netns.enter, ...asUser(user), launcher, machine.socket, "--hook", hook, "--"];
    runHooked = (argv, options) =>
      run(t, [...prefix, ...argv], { env: { QUICIFY_HOME: machine.home }, ...options });
  }

  const without = [...(user ? ["root"] : []), ...(hook === "preload" ? [] : ["preload"])];
  const cases = [PYTHON, path.join(CASES, "run.py"), ...without.flatMap((need) => ["--without", need])];
  const results = await Promise.all([runBare(cases), runHooked(cases)]);
  assert.equal(results[1].stderr, "");
  const [expected, actual] = results.map(({ stdout }) => JSON.parse(stdout));
  assert.ok(Object.keys(expected).length > 80);
  for (const name of Object.keys(expected).sort()) {
    await t.test(name, () => {
      assert.equal(expected[name].failed, undefined);
      assert.deepEqual(actual[name], expected[name]);
    });
  }

  await t.test(`${SEQUENCES} random sequences of calls`, () => compareSequences(runBare, runHooked, hook));

  await t.test("all of it went over QUIC", () => {
    assert.ok(kernel.tcpSegments() > 0);
    assert.ok(netns.counter("Udp", "InDatagrams") > 0);
    netns.assertNoTcp();
  });
}
