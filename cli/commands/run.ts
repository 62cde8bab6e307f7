// `quicify run` is carried out by the launcher in native-hook/launch/, which asks this command for a plan.

import { formatPorts } from "../../server/config/kinds.js";
import { ownServerSocket } from "../../server/config/own-server.js";
import { findHome, serverLog } from "../../server/config/paths.js";
import { RUN_FLAGS, type RunSettings, runSettings } from "../../server/config/settings.js";
import { quoted, USAGE, UserError } from "../../server/errors.js";
import { defineCommand } from "../command.js";

const fs = process.getBuiltinModule("node:fs");
const path = process.getBuiltinModule("node:path");

/** The hook's lists are separated by spaces. The launcher checks each word with the hook's own parser. */
function words(flag: string, values: readonly string[]): string {
  const spaced = values.find((value) => /\s/.test(value.trim()));
  if (spaced !== undefined) {
    throw new UserError(`${flag}: ${quoted(spaced)} has a space in it; repeat the flag instead`, USAGE);
  }
  return values.map((value) => value.trim()).join(" ");
}

/** The variables of native-hook/config.h, less their prefix. */
function hookVariables(settings: RunSettings, socket: string): Record<string, string | false | undefined> {
  return {
    SOCKET: socket,
    KINDS: settings.protocol.map((triple) => triple.join(",")).join(" "),
    ONLY: words("--only", settings.only),
    EXCEPT: words("--except", settings.except),
    QUIC_PORTS: words("--quic-port", settings.quicPort),
    ALPN: settings.alpn,
    SERVER_NAME: settings.serverName,
    FALLBACK: settings.fallback === "tcp" && "tcp",
    ALSO_TCP: settings.alsoTcp && "1",
    HTTP3: formatPorts(settings.http3.flat()).replaceAll(",", " "),
    FAST_OPEN: settings.fastOpen && "1",
    STRICT: settings.strict && "1",
  };
}

/** With -u, a user needs no home. */
function stateRecord(): string[] {
  try {
    return [`state=${findHome().state}`];
  } catch {
    return [];
  }
}

/** The records that native-hook/launch/plan.c reads. */
async function plan(settings: RunSettings, programWords: number): Promise<string[]> {
  if (settings.strict && settings.hook === "preload") {
    throw new UserError(
      "--strict needs the syscall hook behind the preload hook, which --hook preload leaves out",
      USAGE,
    );
  }
  if (settings.http3.length > 0 && settings.alpn === "h3") {
    throw new UserError("--http3 needs the protocol h3 for itself, so --alpn cannot have it", USAGE);
  }
  const records = [`words=${programWords}`, `hook=${settings.hook}`, ...stateRecord()];
  let socket = settings.socket && path.resolve(settings.socket);
  if (!socket) {
    const home = findHome();
    socket = await ownServerSocket(settings.config);
    records.push(`node=${process.execPath}`, `log=${serverLog(home)}`);
  }
  for (const [name, value] of Object.entries(hookVariables(settings, socket))) {
    if (value) records.push(`env=QUICIFY_HOOK_${name}=${value}`);
  }
  return records;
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
    ["quicify run --http3 8080 -- python3 -m http.server 8080", "Serve browsers too"],
  ],
  async run({ given, operands }) {
    const launcher = process.env.QUICIFY_PLAN_FD;
    if (!launcher) throw new UserError("`run` needs the `quicify` command itself, not `node main.js`");
    const records = await plan(await runSettings(given), operands.length);
    fs.writeFileSync(Number(launcher), records.map((record) => `${record}\0`).join(""));
  },
});
