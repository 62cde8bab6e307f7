// Network namespaces for tests. Each has no name and is held by a process that ends with the test's own, so
// that even a killed test leaves none behind.
import assert from "node:assert/strict";
import fs from "node:fs";
import { needs } from "./needs.js";
import { run, start, until } from "./processes.js";

/** Test options for `namespace`, and for whatever else is named. */
export function needsNamespaces(...more) {
  return needs("root", "ip", "unshare", "nsenter", ...more);
}

/** A namespace with only loopback, which is up. `enter` is the prefix that runs a command inside. */
export async function namespace(t, { mtu = 65_536 } = {}) {
  const script = `ip link set lo mtu ${mtu} up && echo ready && exec cat`;
  const holder = start(t, ["unshare", "--net", "sh", "-c", script]);
  await holder.waitFor(/^ready/);
  const enter = ["nsenter", `--net=/proc/${holder.pid}/ns/net`];
  const table = (name) => fs.readFileSync(`/proc/${holder.pid}/net/${name}`, "utf8").trim().split("\n");
  const self = {
    pid: holder.pid,
    enter,
    run: (argv, options) => run(t, [...enter, ...argv], options),
    start: (argv, options) => start(t, [...enter, ...argv], options),
    sh: (script, options) => self.run(["sh", "-ec", script], options),
    /** A counter of /proc/net/snmp, such as ("Udp", "InDatagrams"). */
    counter(protocol, name) {
      const rows = table("snmp").filter((line) => line.startsWith(`${protocol}:`));
      const [names, values] = rows.map((line) => line.split(" "));
      return Number(values[names.indexOf(name)]);
    },
    /** Sent and received so far, over IPv4 and IPv6. */
    tcpSegments: () => self.counter("Tcp", "InSegs") + self.counter("Tcp", "OutSegs"),
    assertNoTcp: () => assert.equal(self.tcpSegments(), 0, "TCP segments were sent or received"),
    /** Whether a "udp" socket is bound to the port, or a "tcp" one listens on it. */
    hasPort(port, protocol = "udp") {
      const suffix = `:${port.toString(16).toUpperCase().padStart(4, "0")}`;
      return [...table(protocol), ...table(`${protocol}6`)].some((line) => {
        const [, local, , state] = line.trim().split(/\s+/);
        return local.endsWith(suffix) && (protocol === "udp" || state === "0A");
      });
    },
    /** A hooked listener shows as a UDP port. */
    waitForPort: (port, protocol = "udp") =>
      until(() => self.hasPort(port, protocol), `${protocol} port ${port}`),
  };
  return self;
}

/**
 * Joins two namespaces by a veth pair, named `vethN` at both ends. The first gets 10.0.N.1/24 and
 * fd00:N::1/64, and the second the same with 2.
 */
export async function link(first, second, n = 0) {
  const device = `veth${n}`;
  await first.sh(`ip link add ${device} type veth peer name ${device} netns ${second.pid}`);
  for (const [index, side] of [first, second].entries()) {
    await side.sh(`ip address add 10.0.${n}.${index + 1}/24 dev ${device}
      ip address add fd00:${n}::${index + 1}/64 dev ${device} nodad
      ip link set ${device} up`);
  }
}

/** Two linked namespaces: 10.0.0.1 and 10.0.0.2. */
export async function linkedNamespaces(t) {
  const pair = await Promise.all([namespace(t), namespace(t)]);
  await link(...pair);
  return pair;
}
