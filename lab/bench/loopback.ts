// Throughput, latency and the cost of a connection, through two servers on loopback.
import fs from "node:fs";
import { type EngineName, fastestEngine } from "../../src/stack.js";
import { LabError } from "../error.js";
import { connectionRate, PATIENCE_SECONDS, roundTrip, startLoad } from "../testbed/load.js";
import { type Host, nativeTool } from "../testbed/testbed.js";
import { atLeast, atMost, compare, type Figure, type Part, row } from "./part.js";
import {
  bridgeRoute,
  LOOPBACK,
  type Route,
  sshRoute,
  stunnelRoute,
  throughHook,
  withBridge,
} from "./routes.js";

/** Gbit/s for "bulk", and microseconds for "round-trips". */
async function floor(
  host: Host,
  work: "bulk" | "round-trips",
  seconds: number,
  engine: EngineName = "openssl",
): Promise<number> {
  if (!fs.existsSync(nativeTool("floor"))) {
    throw new LabError("the floor is not built: install libssl-dev, then run `node scripts/build-native.js`");
  }
  const child = host.start([nativeTool("floor"), work, String(seconds), engine]);
  await child.finish({ seconds: seconds + PATIENCE_SECONDS });
  const [result] = child.records<{ bitsPerSecond: number; microseconds: number }>();
  return work === "bulk" ? result.bitsPerSecond / 1e9 : result.microseconds;
}

/** Gbit/s, as the receiver counts them. iperf3 takes only whole seconds. */
async function iperf3(route: Route, seconds: number, ...flags: string[]): Promise<number> {
  const server = route.far.start(["iperf3", "-s", "-1", "--forceflush", "-p", String(route.farPort)]);
  await server.ready(() => server.stdout.includes("Server listening"));
  const target = ["-c", LOOPBACK, "-p", String(route.nearPort), "-t", String(Math.ceil(seconds))];
  const client = route.near.start(["iperf3", "--json", ...target, ...flags]);
  await client.finish({ seconds: seconds + PATIENCE_SECONDS });
  await server.stop();
  const report = JSON.parse(client.stdout) as {
    error?: string;
    end: { sum_received: { bits_per_second: number } };
  };
  if (report.error) throw new LabError(`iperf3: ${report.error}`);
  return report.end.sum_received.bits_per_second / 1e9;
}

/** Starts an echo server at the far end, and gives a contender that runs `measure` against it. */
async function echoing(
  route: Route,
  measure: typeof roundTrip,
): Promise<(seconds: number) => Promise<number>> {
  await startLoad(route.far, "echo", route.farPort).ready();
  return (seconds) => measure(route.near, LOOPBACK, route.nearPort, seconds);
}

/** The most that an ordinary user gets, where net.core.rmem_max has its long-standing default. */
const ORDINARY_UDP_BUFFER = "208K";

const named = (name: string, figure: Figure): Figure => ({ ...figure, name });

export const bulk: Part = {
  summary: "iperf3 in each direction, against the floor, stunnel and ssh -L",
  rounds: 5,
  seconds: 2,
  run: (plan) =>
    withBridge(plan, async (bridge, testbed) => {
      const [stunnel, ssh] = [await stunnelRoute(testbed), await sshRoute(testbed)];
      const serverFlags = [...(plan.bridge.serverFlags ?? []), "--udp-buffer", ORDINARY_UDP_BUFFER];
      const ordinary = await bridgeRoute(testbed, { ...plan.bridge, serverFlags });
      const { name: fastest } = fastestEngine();
      const found = await compare(plan, {
        floor: (seconds) => floor(bridge.near.host, "bulk", seconds),
        "fastest floor": (seconds) => floor(bridge.near.host, "bulk", seconds, fastest),
        "quicify up": (seconds) => iperf3(bridge, seconds),
        "small buffers": (seconds) => iperf3(ordinary, seconds),
        "stunnel up": (seconds) => iperf3(stunnel, seconds),
        "ssh up": (seconds) => iperf3(ssh, seconds),
        "ssh down": (seconds) => iperf3(ssh, seconds, "--reverse"),
        "quicify down": (seconds) => iperf3(bridge, seconds, "--reverse"),
        "stunnel down": (seconds) => iperf3(stunnel, seconds, "--reverse"),
      });
      const rows = (["up", "down"] as const).flatMap((way) => {
        const ours = named("quicify", found[`quicify ${way}`]);
        return [
          row(`iperf3 ${way}load`, "Gbit/s", ours, found.floor, atLeast(0.9)),
          row(`iperf3 ${way}load`, "Gbit/s", ours, named(`floor with ${fastest}`, found["fastest floor"])),
          row(`iperf3 ${way}load`, "Gbit/s", ours, named("ssh -L", found[`ssh ${way}`]), atLeast(1.4)),
          row(`iperf3 ${way}load`, "Gbit/s", ours, named("stunnel", found[`stunnel ${way}`]), atLeast(1)),
        ];
      });
      const small = named("quicify", found["small buffers"]);
      ordinary.near.host.checkNoTcp();
      return [
        ...rows,
        row("iperf3 upload, small UDP buffers", "Gbit/s", small, named("large buffers", found["quicify up"])),
      ];
    }),
};

export const latency: Part = {
  summary: "one byte there and back, against the floor, stunnel and ssh -L",
  rounds: 5,
  seconds: 1,
  run: (plan) =>
    withBridge(plan, async (bridge, testbed) => {
      const found = await compare(plan, {
        floor: (seconds) => floor(bridge.near.host, "round-trips", seconds),
        quicify: await echoing(bridge, roundTrip),
        stunnel: await echoing(await stunnelRoute(testbed), roundTrip),
        "ssh -L": await echoing(await sshRoute(testbed), roundTrip),
      });
      return [
        row("One-byte round trip", "µs", found.quicify, found.floor, atMost(1.25)),
        row("One-byte round trip", "µs", found.quicify, found.stunnel),
        row("One-byte round trip", "µs", found.quicify, found["ssh -L"], atMost(1.05)),
      ];
    }),
};

export const connect: Part = {
  summary: "connect, one byte each way and close, against stunnel and ssh -L",
  rounds: 5,
  seconds: 1,
  run: (plan) =>
    withBridge(plan, async (bridge, testbed) => {
      // In that mode each connection has a handshake of its own, as with stunnel.
      const plain = { ...plan.bridge, runFlags: ["--alpn", "bench"] };
      const found = await compare(plan, {
        quicify: await echoing(bridge, connectionRate),
        "quicify --alpn": await echoing(await bridgeRoute(testbed, plain), connectionRate),
        stunnel: await echoing(await stunnelRoute(testbed), connectionRate),
        "ssh -L": await echoing(await sshRoute(testbed), connectionRate),
      });
      return [
        row("Connect, echo, close", "a second", found.quicify, found["ssh -L"], atLeast(1)),
        row("Connect with a handshake each, echo, close", "a second", found["quicify --alpn"], found.stunnel),
      ];
    }),
};

const connectionCost: typeof connectionRate = async (...args) => 1e6 / (await connectionRate(...args));

export const hooks: Part = {
  summary:
    "the syscall hook and the net against the preload hook alone: iperf3, and the cost of a connection",
  rounds: 5,
  seconds: 2,
  run: (plan) =>
    withBridge(plan, async (net) => {
      const [syscall, preload] = [throughHook(net, "syscall", 5002), throughHook(net, "preload", 5003)];
      const goodput = await compare(plan, {
        syscall: (seconds) => iperf3(syscall, seconds),
        preload: (seconds) => iperf3(preload, seconds),
      });
      const cost = await compare(
        { ...plan, seconds: plan.seconds / 4 },
        {
          syscall: await echoing(syscall, connectionCost),
          preload: await echoing(preload, connectionCost),
          "with the net": await echoing(net, connectionCost),
        },
      );
      return [
        row("iperf3 upload, by hook", "Gbit/s", goodput.syscall, goodput.preload, atLeast(0.95)),
        row("Connect, echo, close, by hook", "µs", cost.syscall, cost.preload),
        row("Connect, echo, close, by hook", "µs", cost["with the net"], cost.preload),
      ];
    }),
};
