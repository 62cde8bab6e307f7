// Runs the C cases of programs/, each as a subtest. They use ephemeral ports of loopback.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { needs } from "../support/needs.js";
import { namespace, needsNamespaces } from "../support/netns.js";
import { run, until } from "../support/processes.js";
import { shownBy, unaccounted } from "./inventory.js";
import { SIMULATED } from "./simulated.js";
import { build, GNUTLS, hostWithKeys, source } from "./support.js";

/** Routes that only some options find, by a device that leads nowhere. */
const NETWORK = `ip link add dead type veth peer name beyond
  ip address add 10.0.0.1/24 dev dead; ip link set dead up; ip link set beyond up
  ip rule add fwmark 5 table 5; ip route add 10.1.0.0/24 dev dead table 5
  ip rule add tos 0x10 table 6; ip route add 10.2.0.0/24 dev dead table 6
  ip route add 10.3.0.0/24 via 10.0.0.2`;

const shown = [];

/** `twice` runs the cases again with lanes from the start. `spread` runs them in that many processes. */
async function runCases(t, { host, folder }, name, { twice = false, spread = 1, gnutls = false } = {}) {
  const sources = [`${name}.c`, "support.c", "wire.c"].map(source);
  const program = await build(t, sources, { gnutls });
  const cases = (await run(t, [program])).stdout.trim().split("\n");
  const shares = Array.from({ length: spread }, (_, i) => cases.filter((_, index) => index % spread === i));
  for (const withLanes of twice ? [false, true] : [false]) {
    const options = { cwd: folder, timeout: 280_000, env: withLanes ? { LANES: "1" } : {} };
    const outputs = await Promise.all(shares.map((share) => host.run([program, ...share], options)));
    const stdout = outputs.map((output) => output.stdout).join("");
    const results = [...stdout.matchAll(/(.*?)^== (\w+) (\d+)\n/gms)];
    assert.equal(results.length, cases.length, stdout);
    for (const [, output, title, status] of results) {
      if (status === "0") shown.push(...shownBy(output));
      await t.test(`${title.replaceAll("_", " ")}${withLanes ? ", with lanes" : ""}`, () =>
        assert.equal(status, "0", `status ${status}: ${output}`),
      );
    }
  }
}

for (const [title, show] of Object.entries(SIMULATED)) test(title, () => void shown.push(...show()));

test("the calls of protocol 261", { concurrency: true }, async (t) => {
  const place = await hostWithKeys(t);
  const { server } = place.host;
  const open = (pattern) =>
    fs.readdirSync(`/proc/${server.pid}/fd`).filter((fd) => {
      try {
        return pattern.test(fs.readlinkSync(`/proc/${server.pid}/fd/${fd}`));
      } catch {
        return false;
      }
    }).length;
  const idle = open(/^socket:/);
  const group = (name, options, requires = {}) =>
    t.test(name, requires, (t) => runCases(t, place, name, options));

  await Promise.all([
    ...["sockets", "streams", "waiting"].map((name) => group(name, { twice: true })),
    group("options", { twice: true, spread: 2 }),
    // Its relays end before its connections do, which then hold their server for a while.
    t.test("parameters", async (t) => runCases(t, await hostWithKeys(t), "parameters", { spread: 3 })),
    group("handshakes"),
    group("lanes"),
    group("gnutls", { gnutls: true }, needs(GNUTLS)),
    t.test("options of other levels", needsNamespaces(), async (t) => {
      const netns = await namespace(t);
      await netns.sh(NETWORK);
      await runCases(t, await hostWithKeys(t, { netns }), "socket-options", { spread: 2 });
    }),
    t.test("a server with little memory, which admits anyone", needs(GNUTLS), async (t) => {
      const flags = ["--max-peer-memory", "1M", "--allow-anyone"];
      await runCases(t, await hostWithKeys(t, { flags }), "open-server", { gnutls: true });
    }),
  ]);

  await t.test("the server lets go of every socket and lane, and has met no fault of its own", async () => {
    // One more socket leads to the keeper.
    await until(() => open(/^socket:/) <= idle + 1 && open(/quicify-lane/) === 0, "the server to close them");
    assert.doesNotMatch(server.stderr, /"level":"error"/);
  });

  await t.test(
    "every option has an effect that a case has seen, or an excuse",
    needsNamespaces(GNUTLS),
    () => {
      assert.deepEqual(unaccounted(shown), []);
    },
  );
});
