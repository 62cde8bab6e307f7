// The tunnel over TCP, against plain TCP and `ssh -L`. All three use the kernel's default congestion control.
import { setTimeout as sleep } from "node:timers/promises";
import { Bridge, type Launcher, makeIdentity } from "../testbed/bridge.js";
import { download, goodputOf, roundTrip } from "../testbed/load.js";
import { Line, type LinkModel } from "../testbed/network.js";
import { Testbed } from "../testbed/testbed.js";
import { link } from "./links.js";
import { alternate, atLeast, atMost, figure, type Part, type Plan, type Row, row } from "./part.js";
import { LOOPBACK, type Span, sshRoute } from "./routes.js";

const PORT = 5003;
/** The client looks for QUIC on a closed UDP port, so that only the tunnel is left. */
const CLIENT_FLAGS = ["--fallback", "tunnel", "--quic-port", `${PORT}=9`];
/** The first connection gets an endless stream, and later ones an echo. So both share one tunnel. */
const SERVER = `const bytes = Buffer.alloc(65536);
  let count = 0;
  require("node:net").createServer({ noDelay: true }, (socket) => {
    socket.on("error", () => {});
    if (count++ > 0) return socket.pipe(socket);
    const fill = () => { while (socket.write(bytes)); };
    socket.on("drain", fill);
    fill();
  }).listen(${PORT}, "0.0.0.0", () => console.log("ready"));`;

interface Way {
  readonly near: Launcher;
  readonly far: Launcher;
  readonly address: string;
  readonly port: number;
}

interface Sample {
  readonly mbits: number;
  readonly keystroke: number;
}

const WAYS = {
  async tunnel({ near, far, address }: Span, { bridge }: Plan): Promise<Way> {
    await makeIdentity(near);
    const withFlags = (...flags: string[]) => ({
      ...bridge,
      runFlags: [...(bridge.runFlags ?? []), ...flags],
    });
    const client = await Bridge.on(near, withFlags(...CLIENT_FLAGS));
    return { near: client, far: await Bridge.on(far, withFlags("--also-tunnel")), address, port: PORT };
  },
  TCP: async (span: Span): Promise<Way> => ({ ...span, port: PORT }),
  async "ssh -L"(span: Span): Promise<Way> {
    const { near, far, nearPort } = await sshRoute(span.near.testbed, span);
    return { near, far, address: LOOPBACK, port: nearPort };
  },
};

/** A download, and in its middle half one byte after another there and back. */
function sample(plan: Plan, model: LinkModel, name: keyof typeof WAYS): Promise<Sample> {
  return Testbed.with(async (testbed) => {
    const hosts = [await testbed.addHost("client"), await testbed.addHost("server")];
    const line = await Line.join(hosts, [model]);
    const span = { near: hosts[0], far: hosts[1], address: line.address(hosts[1]) };
    const { near, far, address, port } = await WAYS[name](span, plan);
    await far.start([process.execPath, "-e", SERVER]).ready();
    const [intervals, microseconds] = await Promise.all([
      download(near, address, port, plan.seconds, "from-connect"),
      sleep(250 * plan.seconds).then(() => roundTrip(near, address, port, plan.seconds / 2)),
    ]);
    return { mbits: goodputOf(intervals) / 1e6, keystroke: microseconds / 1000 };
  });
}

async function onLink(plan: Plan, loss: number): Promise<Row[]> {
  const by = (name: keyof typeof WAYS) => (round: number) =>
    sample(plan, link(100, 40, loss, round + 1), name);
  const found = await alternate(plan, { tunnel: by("tunnel"), TCP: by("TCP"), "ssh -L": by("ssh -L") });
  const of = (name: keyof typeof WAYS, key: keyof Sample) =>
    figure(
      name,
      found[name].map((one) => one[key]),
    );
  const where = loss > 0 ? `${100 * loss}% loss` : "clean link";
  const [rate, delay] = loss > 0 ? [] : [atLeast(0.9), atMost(1)];
  return [
    row(`Tunnel, ${where}`, "Mbit/s", of("tunnel", "mbits"), of("TCP", "mbits"), rate),
    row(`Keystroke beside it, ${where}`, "ms", of("tunnel", "keystroke"), of("ssh -L", "keystroke"), delay),
  ];
}

export const tunnel: Part = {
  summary: "the tunnel at 40 ms and 100 Mbit/s, against TCP; a keystroke beside it, against ssh -L",
  rounds: 3,
  seconds: 10,
  run: async (plan) => [...(await onLink(plan, 0)), ...(await onLink(plan, 0.01))],
};
