// The random sequences of calls again, with the pump's other sides between the two ends.
import assert from "node:assert/strict";
import { test } from "node:test";
import { namespace } from "../support/netns.js";
import { compareSequences } from "./differential.js";
import { bridge, needsPython } from "./support.js";

const [SERVICE, QUIC, FRONT] = [7000, 7001, 7002];

/** `flags` select the program's hooked end; without any it runs bare. */
const ROUTES = {
  "two forwards": {
    forwards: [
      ["from-quic", QUIC, SERVICE],
      ["to-quic", FRONT, `127.0.0.1:${QUIC}`],
    ],
    ports: [SERVICE, FRONT],
  },
  "forward from-quic, from hooked clients": {
    forwards: [["from-quic", QUIC, SERVICE]],
    flags: ["--only", `connect:${QUIC}`],
    ports: [SERVICE, QUIC],
  },
  "forward to-quic, to a hooked listener": {
    forwards: [["to-quic", FRONT, `127.0.0.1:${QUIC}`]],
    flags: ["--only", `listen:${QUIC}`],
    ports: [QUIC, FRONT],
  },
  "a fallback": {
    flags: ["--only", `connect:${SERVICE}`, "--fallback", "tcp"],
    ports: [SERVICE, SERVICE],
  },
  "--also-tcp": { flags: ["--only", `listen:${SERVICE}`, "--also-tcp"], ports: [SERVICE, SERVICE] },
};

for (const [name, { forwards = [], flags, ports }] of Object.entries(ROUTES)) {
  test(`calls are answered as by kernel TCP through ${name}`, needsPython(), async (t) => {
    const [kernel, machine] = await Promise.all([namespace(t), bridge(t)]);
    await Promise.all(
      forwards.map((words) => machine.startQuicify(["forward", ...words]).waitFor(/"forwarding"/)),
    );
    const through = (argv, options) => (flags ? machine : machine.netns).run(argv, { flags, ...options });
    await compareSequences(kernel.run, through, "preload", ports);
    if (forwards.length > 0) assert.ok(machine.netns.counter("Udp", "InDatagrams") > 500);
    if (flags?.includes("--fallback")) assert.match(machine.server.stderr, /TCP/);
  });
}
