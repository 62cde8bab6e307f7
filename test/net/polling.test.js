import assert from "node:assert/strict";
import path from "node:path";
import { test } from "node:test";
import { compileFile } from "../support/compile.js";
import { needs } from "../support/needs.js";
import { namespace, needsNamespaces } from "../support/netns.js";
import { ROOT, run, servingHost, until } from "../support/processes.js";

const LOAD = path.join(ROOT, "build/quicify-load");

const compile = (t, name, ...flags) => compileFile(t, path.join(import.meta.dirname, name), flags);

test("polling needs a run of quick answers, and gives way to a busy processor", needs("cc"), async (t) => {
  const script = await compile(t, "polling-script.c");
  const play = async (steps) => (await run(t, [script, ...steps.trim().split(" ")])).stdout;
  const warm = "q ".repeat(20);
  const afterWarming = async (steps) => (await play(warm + steps)).slice(20);
  assert.equal(await play("q ".repeat(9)), ".......PP");
  assert.equal(await play("q q q s ".repeat(10)), ".".repeat(40));
  assert.equal(await afterWarming("s s s q q q q"), "PP....P");
  assert.equal(await afterWarming("y900 y3000 w149000 w1000"), "P..P");
  assert.equal(await afterWarming("y60000000 w999000 w1000"), "..P");
});

test("server --busy-poll 0 never polls, where a server otherwise does", needsNamespaces("cc"), async (t) => {
  const env = { LD_PRELOAD: await compile(t, "note-polls.c", "-shared", "-fPIC") };
  const conversation = async (microseconds) => {
    const netns = await namespace(t);
    const machine = await servingHost(t, { netns, env, flags: ["--busy-poll", microseconds] });
    await machine.start([LOAD, "echo", "7000"]).waitFor(/ready/);
    return async () => {
      await machine.run([LOAD, "round-trips", "127.0.0.1", "7000", "0.5"]);
      netns.assertNoTcp();
      return machine.server.stderr.includes("polled");
    };
  };
  const [polling, sleeping] = await Promise.all(["1000", "0"].map(conversation));
  await until(async () => {
    assert.equal(await sleeping(), false);
    return polling();
  }, "a poll");
  assert.equal(await sleeping(), false);
});
