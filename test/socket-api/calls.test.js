// Runs the C cases of programs/, each as a subtest. They use ephemeral ports of loopback.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { needs } from "../support/needs.js";
import { run, until } from "../support/processes.js";
import { build, GNUTLS, hostWithKeys, source } from "./support.js";

const GROUPS = ["sockets", "streams", "waiting", "options", "handshakes", "gnutls"];
const WITH_LANES = ["sockets", "streams", "waiting", "options"];

test("the calls of protocol 261", { concurrency: true }, async (t) => {
  const { host, folder } = await hostWithKeys(t);
  const descriptors = () => fs.readdirSync(`/proc/${host.server.pid}/fd`);
  const sockets = () =>
    descriptors().filter((fd) =>
      fs.statSync(`/proc/${host.server.pid}/fd/${fd}`, { throwIfNoEntry: false })?.isSocket(),
    );
  const idle = sockets().length;

  const group = (name, withLanes = false) =>
    t.test(
      withLanes ? `${name}, with lanes from the start` : name,
      name === "gnutls" ? needs(GNUTLS) : {},
      async (t) => {
        const program = await build(t, [source(`${name}.c`), source("support.c")], {
          gnutls: name === "gnutls",
        });
        const cases = (await run(t, [program])).stdout.trim().split("\n");
        const { stdout } = await host.run([...(withLanes ? ["env", "LANES=1"] : []), program, ...cases], {
          cwd: folder,
          timeout: 280_000,
        });
        const results = [...stdout.matchAll(/(.*?)^== (\w+) (\d+)\n/gms)];
        assert.equal(results.length, cases.length, stdout);
        for (const [, output, title, status] of results) {
          await t.test(title.replaceAll("_", " "), () =>
            assert.equal(status, "0", `status ${status}: ${output}`),
          );
        }
      },
    );
  await Promise.all([...GROUPS.map((name) => group(name)), ...WITH_LANES.map((name) => group(name, true))]);

  await t.test("the server lets go of every socket, and has met no fault of its own", async () => {
    // One more leads to the keeper.
    await until(() => sockets().length <= idle + 1, "the server's sockets to close");
    assert.doesNotMatch(host.server.stderr, /"level":"error"/);
  });
});
