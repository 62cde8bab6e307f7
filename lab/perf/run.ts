// The three modes of `quicify perf`.
import { once } from "node:events";
import os from "node:os";
import { codeOf, USAGE, UserError } from "../../server/errors.js";
import { covers } from "../../server/hosts.js";
import { Distrust } from "../../server/trust/security.js";
import { checkSettings, formatAddress, isWildcard, messageOf, printable, QuicError } from "../../src/core.js";
import { Alert, type Listener } from "../../src/stack.js";
import { LabError } from "../error.js";
import { runClient } from "./client.js";
import type { PerfFlags } from "./flags.js";
import type { Entrance, Leg, Reporting, Target } from "./options.js";
import { runProxy } from "./proxy.js";
import { announce } from "./report.js";
import { runServer } from "./server.js";
import { PerfSetup } from "./setup.js";

function describeLeg(leg: Leg): string {
  const { congestion, initialWindow } = checkSettings(leg.settings);
  return `cc ${congestion}, iw ${initialWindow}`;
}

function interruption(): AbortSignal {
  const controller = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => controller.abort());
  return controller.signal;
}

function explain(error: unknown): string {
  if (!(error instanceof QuicError) && !(error instanceof LabError) && !codeOf(error)) throw error;
  if (!(error instanceof QuicError)) return messageOf(error);
  if (error.kind === "peer" && error.alert === Alert.NoApplicationProtocol) {
    return "the server wants another protocol name; give both sides the same --alpn, or neither";
  }
  const { cause } = error;
  if (!(cause instanceof Distrust)) return error.message;
  return `${cause.message}; ${cause.mend}\nFor a server with a throwaway certificate, add --insecure.`;
}

async function beClient(
  host: string,
  flags: PerfFlags,
  setup: PerfSetup,
  reporting: Reporting,
): Promise<void> {
  const target = await setup.target(host);
  const where = formatAddress(target.address);
  const about = `host ${printable(host)}, port ${flags.port}, runtime ${flags.time}s, ${describeLeg(target)}`;
  announce(reporting.output, `starting client with ${about}\nestablishing connection to ${where}`);
  const workload = {
    seconds: flags.firstByte ? 0 : flags.time,
    streams: flags.parallel,
    upload: flags.upload,
  };
  await runClient(target, { ...workload, interrupted: interruption() }, reporting).catch((error: unknown) => {
    throw new UserError(`${where}: ${explain(error)}`);
  });
}

async function listenUntilInterrupted(
  role: string,
  entrance: Entrance,
  { output }: Reporting,
  listen: () => Listener,
): Promise<void> {
  const interrupted = once(interruption(), "abort");
  let listener: Listener;
  try {
    listener = listen();
  } catch (error) {
    if (!codeOf(error)) throw error;
    throw new UserError(messageOf(error));
  }
  announce(
    output,
    `starting ${role} with pid ${process.pid}, port ${listener.address.port}, ${describeLeg(entrance)}`,
  );
  await interrupted;
  listener.close();
}

/** Both ports have the same default, and a proxy that dials itself would make connections without end. */
function checkNoLoop({ address: own }: Entrance, { address: target }: Target): void {
  const local = Object.values(os.networkInterfaces()).flatMap((entries = []) =>
    entries.map(({ address }) => address),
  );
  const isLocal = local.includes(target.host) || target.host.startsWith("127.") || isWildcard(target.host);
  const reached = covers({ host: own.host, v6Only: false }, { host: target.host, v6Only: false });
  if (own.port === target.port && isLocal && reached) {
    throw new UserError(
      `the proxy would connect to itself at ${formatAddress(target)}; change -p or --listen-port`,
      USAGE,
    );
  }
}

export async function runPerf(flags: PerfFlags): Promise<void> {
  const format = flags.json ? "json" : flags.printRaw ? "raw" : "text";
  const reporting: Reporting = { output: { format, print: console.log }, interval: flags.reportInterval };
  const setup = new PerfSetup(flags);
  if (flags.client) return beClient(flags.client, flags, setup, reporting);

  const { entrance, tls } = await setup.listener();
  if (!flags.proxy)
    return listenUntilInterrupted("server", entrance, reporting, () => runServer(entrance, tls, reporting));
  const target = await setup.target(flags.proxy);
  checkNoLoop(entrance, target);
  console.error(
    "quicify: this proxy ends the encryption on both legs, and sees the plaintext of all that it carries",
  );
  const options = { entrance, tls, target, waitForServer: flags.waitForSvr };
  return listenUntilInterrupted("proxy", entrance, reporting, () => runProxy(options, reporting));
}
