// What idle sockets cost the servers, and how that grows.
import fs from "node:fs";
import type { Child } from "../testbed/child.js";
import { firstByte, startLoad } from "../testbed/load.js";
import { Testbed } from "../testbed/testbed.js";
import { alternate, atMost, figure, type Part, type Row, row } from "./part.js";
import { bridgeRoute, LOOPBACK, type Route, stunnelRoute } from "./routes.js";

interface Cost {
  readonly kibibytes: number;
  readonly milliseconds: number;
}

/** Resident memory, and the processor time of all threads. */
function usageOf({ pid }: Child): Cost {
  const read = (name: string): string => fs.readFileSync(`/proc/${pid}/${name}`, "latin1");
  const [user, system] = read("stat").replace(/.*\) /s, "").split(" ").slice(11, 13).map(Number);
  const millisecondsPerTick = 10;
  return {
    kibibytes: Number(/^VmRSS:\s*(\d+)/m.exec(read("status"))?.[1]),
    milliseconds: (user + system) * millisecondsPerTick,
  };
}

/** How much the costlier of two fresh carriers grows while it takes on these sockets. */
function costOf(
  makeRoute: (testbed: Testbed) => Promise<Route>,
  sockets: number,
  peers: number,
): Promise<Cost> {
  return Testbed.with(async (testbed) => {
    const route = await makeRoute(testbed);
    await startLoad(route.far, "echo", route.farPort).ready();
    await firstByte(route.near, LOOPBACK, route.nearPort);
    const before = route.carriers.map(usageOf);
    await startLoad(route.near, "idle", LOOPBACK, route.nearPort, sockets, peers).ready();
    const after = route.carriers.map(usageOf);
    const growth = (key: keyof Cost): number =>
      Math.max(...after.map((cost, at) => cost[key] - before[at][key]));
    return { kibibytes: growth("kibibytes"), milliseconds: growth("milliseconds") };
  });
}

export const idle: Part = {
  summary: "memory for 8,000 idle sockets, and the cost of ten times the sockets or peers",
  rounds: 3,
  async run(plan) {
    const bridge = (testbed: Testbed): Promise<Route> => bridgeRoute(testbed, plan.bridge);
    const costs = await alternate(plan, {
      "800 sockets": () => costOf(bridge, 800, 1),
      "8,000 sockets": () => costOf(bridge, 8000, 1),
      "100 peers": () => costOf(bridge, 100, 100),
      "1,000 peers": () => costOf(bridge, 1000, 1000),
      // It has a thread and a handshake for each socket, so that 8,000 would take most of a minute.
      stunnel: () => costOf(stunnelRoute, 400, 1),
    });
    type Name = keyof typeof costs;
    const samples = (name: Name, key: keyof Cost, divisor: number): number[] =>
      costs[name].map((cost) => cost[key] / divisor);
    const growth = (what: string, many: Name, few: Name): Row[] =>
      (
        [
          ["memory", "MiB", "kibibytes", 1024],
          ["processor time", "ms", "milliseconds", 1],
        ] as const
      ).map(([resource, unit, key, divisor]) => {
        const [subject, peer] = [many, few].map((name) => figure(name, samples(name, key, divisor)));
        return row(`Ten times the ${what}: ${resource}`, unit, subject, peer, atMost(10));
      });
    const ours = figure("quicify", samples("8,000 sockets", "kibibytes", 8000));
    const theirs = figure("stunnel", samples("stunnel", "kibibytes", 400));
    return [
      row("Each of 8,000 idle sockets", "KiB", ours, theirs, { ...atMost(16), absolute: true }),
      ...growth("sockets", "8,000 sockets", "800 sockets"),
      ...growth("peers", "1,000 peers", "100 peers"),
    ];
  },
};
