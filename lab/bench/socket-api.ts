// Protocol 261 against a bridged TCP socket, through the same two servers.
import { PATIENCE_SECONDS } from "../testbed/load.js";
import { nativeTool } from "../testbed/testbed.js";
import { atLeast, compare, type Part, row } from "./part.js";
import { withBridge } from "./routes.js";

const WRITE_BYTES = 4096;

export const socketApi: Part = {
  summary: "4 KiB writes on protocol 261, against the same on a bridged TCP socket",
  rounds: 5,
  seconds: 2,
  run: (plan) =>
    withBridge(plan, async ({ near, far, farPort }) => {
      let port = farPort;
      /** Gbit/s, as the receiver counts them. */
      const rate = async (protocol: "tcp" | "quic", seconds: number): Promise<number> => {
        const command = [nativeTool("writes"), protocol, String(port++)];
        const limit = { seconds: seconds + PATIENCE_SECONDS };
        const receiver = await far.start(command).ready();
        await near.start([...command, String(WRITE_BYTES), String(seconds)]).finish(limit);
        return (await receiver.finish(limit)).records<{ bitsPerSecond: number }>()[0].bitsPerSecond / 1e9;
      };
      const found = await compare(plan, {
        "protocol 261": (seconds) => rate("quic", seconds),
        bridge: (seconds) => rate("tcp", seconds),
      });
      return [row("4 KiB writes", "Gbit/s", found["protocol 261"], found.bridge, atLeast(0.25))];
    }),
};
