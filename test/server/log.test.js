import assert from "node:assert/strict";
import { test } from "node:test";
import { Log } from "#server/log";
import { ROOT, start, until } from "../support/processes.js";

function capture(level, format) {
  const lines = [];
  return { lines, log: new Log(level, format, (line) => lines.push(line)) };
}

test("a line is JSON with its time, level and fields, from the chosen level up", () => {
  const { lines, log } = capture("info", "json");
  log.debug("hidden");
  log.warn("peer refused", { port: 22, name: undefined });
  log.configure("debug", "json");
  log.debug("shown");
  const [{ time, ...rest }, second] = lines.map((line) => JSON.parse(line));
  assert.deepEqual(rest, { level: "warn", pid: process.pid, port: 22, msg: "peer refused" });
  assert.equal(new Date(time).toISOString(), time);
  assert.equal(second.msg, "shown");
});

test("a peer's text cannot forge a line or a field, or steer a terminal", () => {
  const { lines, log } = capture("info", "text");
  log.info("closed", { reason: 'a" b=c\nerror \x1b[2J\u202e' });
  assert.match(lines[0], /^\S+ info {2}closed reason="a\\" b=c\\u\{a\}error \\u\{1b\}\[2J\\u\{202e\}"\n$/);
});

test("a flood of one message is cut and counted, and hides no other", (t) => {
  t.mock.timers.enable({ apis: ["Date"] });
  const { lines, log } = capture("info", "json");
  for (let count = 0; count < 1000; count++) log.warn("bad packet");
  log.warn("something else");
  assert.equal(lines.length, 21);
  t.mock.timers.tick(1000);
  log.warn("bad packet");
  assert.equal(JSON.parse(lines.at(-1)).dropped, 980);
});

test("the audit trail takes a thousand lines a second", (t) => {
  t.mock.timers.enable({ apis: ["Date"] });
  const { lines, log } = capture("info", "json");
  for (let count = 0; count < 1200; count++) log.audit("info", "admitted a peer", {});
  assert.equal(lines.length, 1000);
});

test("a reader that stalls stops nothing, and is told how many lines it missed", async (t) => {
  const script = `import { Log } from "#server/log";
    const log = new Log("info", "json");
    for (let line = 0; line < 2000; line++) log.info("line " + line, { text: "x".repeat(1000) });
    console.log("not held up");
    process.stdin.on("data", () => log.info("again"));`;
  const writer = start(t, [process.execPath, "--input-type=module", "-e", script], { cwd: ROOT });
  writer.child.stderr.pause();
  await writer.waitFor(/not held up/);
  writer.child.stderr.resume();
  await until(() => writer.child.stdin.write("\n") && writer.stderr.includes('"again"'), "room in the log");
  writer.child.stdin.end();
  const lines = (await writer.exited).stderr
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
  const kept = lines.filter(({ msg }) => msg !== "again").length;
  assert.ok(kept > 400 && kept < 2000);
  assert.ok(lines.reduce((sum, { lost = 0 }) => sum + lost, 0) >= 2000 - kept);
});
