// `quicify run` is carried out by the launcher in native-hook/launch/, which asks this command for a plan
// unless a server gives it one.

import { ownServerSocket } from "../../server/config/own-server.js";
import { findHome } from "../../server/config/paths.js";
import { checkRunSettings, writePlan } from "../../server/config/plan.js";
import { readDescriptorsOf } from "../../server/config/read.js";
import { RUN_FLAGS, type RunSettings, runSettings } from "../../server/config/settings.js";
import { UserError } from "../../server/errors.js";
import type { Status } from "../../server/status.js";
import { defineCommand } from "../command.js";

const fs = process.getBuiltinModule("node:fs");
const path = process.getBuiltinModule("node:path");

/** For the server's answer, in milliseconds. */
const PATIENCE = 2000;

/** With -u, a user needs no home. */
function stateFolder(): string | undefined {
  try {
    return findHome().state;
  } catch {
    return undefined;
  }
}

/** The first release names no version, and could only fail each `connect` with EPROTO. */
async function checkTunnelsAt(socket: string): Promise<void> {
  const { askServer } = await import("../../server/local/ask.js");
  const status = (await askServer(socket, { command: "status" }, PATIENCE).catch(
    () => ({}),
  )) as Partial<Status>;
  if (status.version === 1 && status.release === undefined)
    throw new UserError("the running server is too old for --fallback tunnel. Restart it: quicify restart");
}

async function plan(settings: RunSettings, programWords: number): Promise<string> {
  checkRunSettings(settings);
  const socket = settings.socket ? path.resolve(settings.socket) : await ownServerSocket(settings.config);
  if (settings.fallback === "tunnel") await checkTunnelsAt(socket);
  return writePlan(settings, programWords, socket, stateFolder(), settings.socket ? undefined : findHome());
}

export default defineCommand({
  summary: "Run a program with its TCP sockets carried over QUIC",
  description:
    "A RULE is [connect:|listen:][ADDRESS[/BITS]][:PORT[-PORT]]; a port or a range may stand alone.\n" +
    "Without -u, your own server is started if need be, and ends by itself.",
  operands: "PROGRAM [ARGUMENT]...",
  runsProgram: true,
  flags: RUN_FLAGS,
  examples: [
    ["quicify run -- nc -l 10000", "Listen on UDP port 10000"],
    ["quicify run -- curl http://localhost:10000/", "Fetch over QUIC"],
    ["quicify run --only connect:5432 -- ./app", "Bridge only the connections to the database"],
    ["quicify run --also-tcp -- nginx", "Serve clients with and without quicify"],
    ["quicify run --fallback tunnel -- psql -h db.example", "Stay encrypted where UDP is blocked"],
    ["quicify run --http3 8080 -- python3 -m http.server 8080", "Serve browsers too"],
  ],
  async run({ given, operands }) {
    const launcher = process.env.QUICIFY_PLAN_FD;
    if (!launcher) throw new UserError("`run` needs the `quicify` command itself, not `node main.js`");
    // The launcher gives us none of the caller's descriptors.
    readDescriptorsOf(process.ppid);
    fs.writeFileSync(Number(launcher), await plan(await runSettings(given), operands.length));
  },
});
