// Programs that the preload hook cannot see, with no flag and no TCP segment.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { bridge } from "../hook/support.js";
import { compile, processesWith, source, supervisorsOf, WITHOUT_LIBC } from "../launch/support.js";
import { needsNamespaces } from "../support/netns.js";
import { atEnd, run, tempFolder, until } from "../support/processes.js";

test(
  "BusyBox httpd, as a daemon that outlives its launcher, serves wget",
  needsNamespaces("/bin/busybox"),
  async (t) => {
    const machine = await bridge(t);
    const folder = tempFolder(t);
    const page = randomBytes(1 << 20).toString("hex");
    fs.writeFileSync(path.join(folder, "page"), page);
    const stopDaemon = () => {
      for (const { pid, name } of processesWith(`QUICIFY_HOME=${machine.home}`)) {
        if (name === "busybox") process.kill(pid, "SIGKILL");
      }
    };
    atEnd(t, stopDaemon);
    await machine.run(["/bin/busybox", "httpd", "-p", "8080", "-h", folder]);
    const { stdout } = await machine.run(["/bin/busybox", "wget", "-qO-", "http://127.0.0.1:8080/page"]);
    assert.ok(stdout === page, "the page arrived changed");
    machine.netns.assertNoTcp();
    stopDaemon();
    await until(() => supervisorsOf(machine).length === 0, "the supervisors to end");
  },
);

test(
  "a Go client makes 10,000 requests of a Go server over 100 connections",
  needsNamespaces("go"),
  async (t) => {
    const program = path.join(tempFolder(t), "http");
    const build = run(t, ["go", "build", "-o", program, source("http.go")], { env: { CGO_ENABLED: "0" } });
    const [machine] = await Promise.all([bridge(t), build]);
    machine.start([program, "serve"]);
    await machine.netns.waitForPort(8080);
    assert.equal((await machine.run([program, "ask"])).stdout, "10000 answers on 100 connections\n");
    machine.netns.assertNoTcp();
    const refused = await machine.run([program, "ask"], { flags: ["--hook", "preload"], check: false });
    assert.match(refused.stderr, /is a Go program/);
  },
);

test("a program with only inline system calls is bridged", needsNamespaces("cc"), async (t) => {
  const [machine, program] = await Promise.all([bridge(t), compile(t, "raw", WITHOUT_LIBC)]);
  assert.equal((await machine.run([program])).stdout, "raw calls\n");
  machine.netns.assertNoTcp();
});
