// How much slower a server is before V8 has compiled it.
import { setTimeout as sleep } from "node:timers/promises";
import { connectionRate, startLoad } from "../testbed/load.js";
import { Testbed } from "../testbed/testbed.js";
import { alternate, atLeast, figure, type Part, type Plan, row } from "./part.js";
import { bridgeRoute, LOOPBACK } from "./routes.js";

/** Milliseconds from a server's start to its first connection. */
const AGE = 3000;
/** The warm sample follows this many samples' worth of traffic. */
const WARM_UP = 4;

function coldAndWarm(plan: Plan): Promise<readonly [cold: number, warm: number]> {
  return Testbed.with(async (testbed) => {
    const route = await bridgeRoute(testbed, plan.bridge);
    await Promise.all([startLoad(route.far, "echo", route.farPort).ready(), sleep(AGE)]);
    const rate = (seconds: number): Promise<number> =>
      connectionRate(route.near, LOOPBACK, route.nearPort, seconds);
    const first = await rate(plan.seconds);
    await rate(WARM_UP * plan.seconds);
    const warm = await rate(plan.seconds);
    route.near.host.checkNoTcp();
    return [first, warm];
  });
}

export const cold: Part = {
  summary: "the first connections of two new servers, against their warm rate",
  rounds: 3,
  seconds: 2,
  async run(plan) {
    const { servers } = await alternate(plan, { servers: () => coldAndWarm(plan) });
    const [first, warm] = (["new", "warm"] as const).map((name, at) =>
      figure(
        name,
        servers.map((rates) => rates[at]),
      ),
    );
    return [row("Connect, echo, close, 3 s after the start", "a second", first, warm, atLeast(0.7))];
  },
};
