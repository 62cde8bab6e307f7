// Builds a scenario's four hosts for one run of one contender.
import path from "node:path";
import { Bridge, type Launcher, makeIdentity } from "../testbed/bridge.js";
import type { Child } from "../testbed/child.js";
import { startLoad } from "../testbed/load.js";
import { fixedDelay, type LaneCounters, Line, type LinkModel, queueFor } from "../testbed/network.js";
import { type Host, Testbed } from "../testbed/testbed.js";
import type { Contender, Role, Scenario } from "./scenario.js";
import { type SystemSample, sampling } from "./system.js";

export const PORT = 5001;
const PRIME_PORT = 5002;
const PRIME_PROGRAM = [process.execPath, path.join(import.meta.dirname, "prime.js")];
const EMULATED_HOP = 1;
/** The ground is this many times as fast as the link, so that it is never the bottleneck. */
const GROUND_SPEED = 10;

export interface Trial {
  readonly scenario: Scenario;
  readonly contender: Contender;
  /** Counted from 0. Every contender meets the same pattern of losses in the same run. */
  readonly run: number;
  /** Begins the names of the run's captures and logs. */
  readonly filePrefix: string;
  /** The client is a browser, which has no hook. The bridge nearest to it serves HTTP/3. */
  readonly browser?: boolean;
  readonly onSample?: ((sample: SystemSample) => void) | undefined;
}

export interface Path {
  readonly client: Launcher;
  readonly testbed: Testbed;
  /** Where the client must connect, at PORT. */
  readonly address: string;
  /** The program that sends onto the emulated link: the service, or the gateway's proxy. */
  readonly sender: Child;
  /** Ends the link, and gives its counters: towards the server, then towards the client. */
  cut(): Promise<LaneCounters[]>;
}

export function hopsOf({ scenario, run, filePrefix }: Trial): (LinkModel | "cable")[] {
  const { rate, queue, groundDelay, prime = 0, lossPercent, seed, capturePackets } = scenario;
  // The link's clock starts at its first packet, and the steps are meant for the measurement.
  const delays = scenario.delays.map((step, at) =>
    at === 0 ? step : { ...step, second: step.second + prime },
  );
  const capture = { file: `${filePrefix}.pcap`, packets: capturePackets };
  const link = { rate, queue, delays, loss: lossPercent / 100, seed: seed + run, capture };
  const fast = rate * GROUND_SPEED;
  const ground = {
    rate: fast,
    queue: queueFor(fast, 2 * groundDelay),
    delays: fixedDelay(groundDelay),
    loss: 0,
    seed,
  };
  return ["cable", link, groundDelay > 0 ? ground : "cable"];
}

async function launcherOn(host: Host, role: Role, line: Line, trial: Trial): Promise<Launcher> {
  const { scenario, contender, filePrefix } = trial;
  const congestion = contender.congestion?.[role];
  const initialWindow = scenario.initialWindow?.[role];
  if (contender.transport === "tcp") {
    await line.tuneTcp(host, { congestion: congestion === "newreno" ? "reno" : congestion, initialWindow });
    return host;
  }
  if (trial.browser && role === "client") return host;
  const http3 = trial.browser && role === (contender.split ? "terminal" : "server");
  const { ackFrequency } = scenario;
  const flags = {
    "allow-anyone": http3 && PORT,
    cc: congestion,
    "initial-window": initialWindow,
    "max-stream-window": scenario.streamWindow?.[role],
    "udp-buffer": scenario.udpBuffer?.[role],
    "max-ack-delay": ackFrequency && `${ackFrequency.maxDelay}ms`,
    "ack-frequency-after": ackFrequency?.after,
    "acks-per-window": ackFrequency?.perWindow,
  };
  const serverFlags = Object.entries(flags).flatMap(([name, value]) => (value ? `--${name}=${value}` : []));
  const qlog = role === "client" || role === "server" ? scenario.qlog?.[role] : undefined;
  return Bridge.on(host, {
    serverFlags,
    runFlags: http3 ? [`--http3=${PORT}`] : [],
    qlog: qlog && `${filePrefix}-${path.basename(qlog)}`,
  });
}

async function prime(from: Host, to: Host, address: string, seconds: number): Promise<void> {
  await to.start([...PRIME_PROGRAM, "echo", `${PRIME_PORT}`]).ready();
  await from
    .start([...PRIME_PROGRAM, "ping", address, `${PRIME_PORT}`, `${seconds}`])
    .finish({ seconds: 2 * seconds + 60 });
}

/** Nothing outlives one use, so that no run inherits a window, a ticket or a queue from another. */
export function withPath<Result>(
  trial: Trial,
  startService: (server: Launcher, testbed: Testbed) => Child,
  use: (path: Path) => Promise<Result>,
): Promise<Result> {
  return Testbed.with(async (testbed) => {
    const { scenario, contender } = trial;
    const hosts: Host[] = [];
    for (const role of ["client", "terminal", "gateway", "server"]) hosts.push(await testbed.addHost(role));
    const [clientHost, terminal, gateway, serverHost] = hosts;
    const line = await Line.join(hosts, hopsOf(trial));
    if (trial.browser) await makeIdentity(serverHost);

    const proxy = async (host: Host, role: "gateway" | "terminal", next: Host): Promise<Child> => {
      const on = await launcherOn(host, role, line, trial);
      return startLoad(on, "relay", PORT, line.address(next), PORT, scenario.proxyBuffer[role]).ready();
    };
    const client = await launcherOn(clientHost, "client", line, trial);
    let sender = await startService(await launcherOn(serverHost, "server", line, trial), testbed).ready();
    if (contender.split) {
      sender = await proxy(gateway, "gateway", serverHost);
      await proxy(terminal, "terminal", gateway);
    }
    const address = line.address(contender.split ? terminal : serverHost);
    if (scenario.prime) await prime(clientHost, serverHost, line.address(serverHost), scenario.prime);
    const measure = (): Promise<Result> =>
      use({ client, testbed, address, sender, cut: () => line.cut(EMULATED_HOP) });
    const result = await (trial.onSample ? sampling(trial.onSample, measure) : measure());
    if (contender.transport === "quic") for (const host of hosts) host.checkNoTcp();
    // A link writes out its capture when it ends.
    await line.cut(EMULATED_HOP);
    return result;
  });
}
