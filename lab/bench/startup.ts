import fs from "node:fs";
import { Bridge, QUICIFY } from "../testbed/bridge.js";
import { PACKAGE_ROOT, Testbed } from "../testbed/testbed.js";
import { atMost, compare, type Part, row } from "./part.js";

const RUNS_PER_SAMPLE = 5;
/** There the command first looks whether anything needs building. */
const inCheckout = fs.existsSync(`${PACKAGE_ROOT}/tsconfig.json`);

export const startup: Part = {
  summary: "`quicify run -- true` with the server up, against `node -e 0`",
  rounds: 7,
  run: (plan) =>
    Testbed.with(async (testbed) => {
      const bridge = await Bridge.on(await testbed.addHost("loopback"), plan.bridge);
      // The shell times its own loop, which leaves out the cost of entering the namespace.
      const loop = `start=$(date +%s%N); for run in $(seq ${RUNS_PER_SAMPLE}); do "$@" || exit; done
        echo $(($(date +%s%N) - start))`;
      const timed =
        (...command: string[]) =>
        async (): Promise<number> => {
          const shell = bridge.host.start(["sh", "-c", loop, "sh", ...command], bridge.environment, command);
          return Number((await shell.finish()).stdout) / RUNS_PER_SAMPLE / 1e6;
        };
      const found = await compare(plan, {
        quicify: timed(QUICIFY, "run", "-u", bridge.socket, "--", "true"),
        "node -e 0": timed(process.execPath, "-e", "0"),
      });
      return [
        row("quicify run -- true", "ms", found.quicify, found["node -e 0"], atMost(inCheckout ? 0.6 : 0.25)),
      ];
    }),
};
