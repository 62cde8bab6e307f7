// What idle sockets cost the servers, and how that grows.
import fs from "node:fs";
import path from "node:path";
import { sum } from "../statistics.js";
import type { Child } from "../testbed/child.js";
import { firstByte, startLoad } from "../testbed/load.js";
import { Testbed } from "../testbed/testbed.js";
import { alternate, atMost, type Figure, figure, type Part, type Row, row } from "./part.js";
import { bridgeRoute, LOOPBACK, type Route, sshRoute, stunnelRoute } from "./routes.js";

const PROBE_FLAGS = ["--expose-gc", "--import", path.join(import.meta.dirname, "heap-probe.js")];
const MILLISECONDS_PER_TICK = 10;
/** For the comparison with peers. stunnel has a thread for each socket, and SSH polls them all at each step. */
const COMPARED = 2000;

/** Memory in KiB. */
interface Cost {
  readonly resident: number;
  /** All that is resident at the end, where the others are growth. */
  readonly total: number;
  /** What survives a collection. A few hundred sockets vanish in the noise of `resident`, but not of this. */
  readonly live: number;
  /** Processor time of all threads, in milliseconds. */
  readonly time: number;
}

type LiveMemory = (carrier: Child) => Promise<number>;

const probeHeap: LiveMemory = async (server) => {
  const answers = (): { liveBytes: number }[] => server.records();
  const earlier = answers().length;
  server.signal("SIGUSR2");
  await server.ready(() => answers().length > earlier);
  return answers()[earlier].liveBytes / 1024;
};

/** For a process and its descendants, since sshd hands each client to a child. */
function kernelAccount({ pid }: Pick<Child, "pid">): Pick<Cost, "resident" | "time"> {
  const read = (name: string): string => fs.readFileSync(`/proc/${pid}/${name}`, "latin1");
  const [user, system] = read("stat").replace(/.*\) /s, "").split(" ").slice(11, 13).map(Number);
  const children = (read(`task/${pid}/children`).match(/\d+/g) ?? []).map((child) =>
    kernelAccount({ pid: Number(child) }),
  );
  return {
    resident:
      Number(/^VmRSS:\s*(\d+)/m.exec(read("status"))?.[1] ?? 0) +
      sum(children.map(({ resident }) => resident)),
    time: (user + system) * MILLISECONDS_PER_TICK + sum(children.map(({ time }) => time)),
  };
}

/** Starts watching a carrier. The collections lie outside the span, so garbage counts against it. */
async function watch(carrier: Child, liveMemory: LiveMemory): Promise<() => Promise<Cost>> {
  const live = await liveMemory(carrier);
  const before = kernelAccount(carrier);
  return async () => {
    const { resident, time } = kernelAccount(carrier);
    return {
      resident: resident - before.resident,
      total: resident,
      time: time - before.time,
      live: (await liveMemory(carrier)) - live,
    };
  };
}

/** How much the costlier of two fresh carriers grows while it takes on these sockets. */
function costOf(
  makeRoute: (testbed: Testbed) => Promise<Route>,
  liveMemory: LiveMemory,
  sockets: number,
  peers: number,
): Promise<Cost> {
  return Testbed.with(async (testbed) => {
    const route = await makeRoute(testbed);
    await startLoad(route.far, "echo", route.farPort).ready();
    await firstByte(route.near, LOOPBACK, route.nearPort);
    const watches = await Promise.all(route.carriers.map((carrier) => watch(carrier, liveMemory)));
    await startLoad(route.near, "idle", LOOPBACK, route.nearPort, sockets, peers).ready();
    const costs = await Promise.all(watches.map((finish) => finish()));
    const most = (key: keyof Cost): number => Math.max(...costs.map((cost) => cost[key]));
    return { resident: most("resident"), total: most("total"), live: most("live"), time: most("time") };
  });
}

export const idle: Part = {
  summary:
    "memory for idle sockets, against stunnel and ssh -L, and the cost of ten times the sockets or peers",
  rounds: 2,
  async run(plan) {
    const options = { ...plan.bridge, nodeFlags: [...(plan.bridge.nodeFlags ?? []), ...PROBE_FLAGS] };
    const bridged = (sockets: number, peers: number) => (): Promise<Cost> =>
      costOf((testbed) => bridgeRoute(testbed, options), probeHeap, sockets, peers);
    const costs = await alternate(plan, {
      "800 sockets": bridged(800, 1),
      "8,000 sockets": bridged(8000, 1),
      "50 peers": bridged(50, 50),
      "500 peers": bridged(500, 500),
      quicify: bridged(COMPARED, 1),
      stunnel: () => costOf(stunnelRoute, async () => 0, COMPARED, 1),
      "ssh -L": () => costOf(sshRoute, async () => 0, COMPARED, 1),
    });
    type Name = keyof typeof costs;
    const samples = (name: Name, key: keyof Cost, divisor = 1): number[] =>
      costs[name].map((cost) => cost[key] / divisor);
    const growth = (what: string, many: Name, few: Name): Row[] => {
      const tenfold = (resource: string, unit: string, key: keyof Cost): Row => {
        const [subject, peer] = [many, few].map((name) => figure(name, samples(name, key)));
        return row(`Ten times the ${what}: ${resource}`, unit, subject, peer, atMost(10));
      };
      return [tenfold("live heap", "KiB", "live"), tenfold("processor time", "ms", "time")];
    };
    const against = (peer: Name): Row[] => {
      const both = (key: keyof Cost, divisor: number): [Figure, Figure] => [
        figure("quicify", samples("quicify", key, divisor)),
        figure(peer, samples(peer, key, divisor)),
      ];
      return [
        row("Each of 2,000 idle sockets", "KiB", ...both("resident", COMPARED)),
        row("In all, with 2,000 idle sockets", "MiB", ...both("total", 1024)),
      ];
    };
    const each = (name: Name, count: number): Figure => figure(name, samples(name, "resident", count));
    return [
      ...against("ssh -L"),
      ...against("stunnel"),
      row("Each idle socket", "KiB", each("8,000 sockets", 8000), each("800 sockets", 800), {
        ...atMost(16),
        absolute: true,
      }),
      ...growth("sockets", "8,000 sockets", "800 sockets"),
      ...growth("peers", "500 peers", "50 peers"),
    ];
  },
};
