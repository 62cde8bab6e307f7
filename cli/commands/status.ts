import fs from "node:fs";
import { toggle } from "../../server/config/flags.js";
import { ownServerSocket } from "../../server/config/own-server.js";
import { defaultSocket, findHome } from "../../server/config/paths.js";
import { SERVER_FLAGS, serverSettings } from "../../server/config/settings.js";
import { codeOf, UserError } from "../../server/errors.js";
import type { Status } from "../../server/status.js";
import { messageOf, printable } from "../../src/core.js";
import { defineCommand } from "../command.js";
import { statusText } from "../status-text.js";

const WATCH_INTERVAL = 1000;
const CLEAR_SCREEN = "\x1b[H\x1b[J";
const { config, socket } = SERVER_FLAGS;

async function askStatus(path: string): Promise<Status> {
  const { askServer } = await import("../../server/local/ask.js");
  const answer = await askServer(path, { command: "status" }).catch((error: unknown) => {
    const absent = codeOf(error) === "ENOENT" || codeOf(error) === "ECONNREFUSED";
    const cause = absent ? "`quicify run` starts one, and -u names another" : printable(messageOf(error));
    throw new UserError(`no server answers on ${printable(path)}; ${cause}`);
  });
  const { version, error = "it is of another version" } = answer as { version?: number; error?: string };
  if (version !== 1)
    throw new UserError(`the server on ${printable(path)} gave no status: ${printable(error)}`);
  return answer as Status;
}

/** The server that `run` started for this file, or else the usual one. */
async function findServer(file: string | undefined): Promise<string> {
  const own = await ownServerSocket(file).catch(() => undefined);
  return own && fs.existsSync(own) ? own : defaultSocket(findHome());
}

export default defineCommand({
  summary: "Show a server's listeners, peers, sockets and recent failures",
  flags: {
    config,
    socket,
    watch: toggle("Show it again every second", { short: "w" }),
    json: toggle("Print JSON; with --watch, one line each second"),
  },
  examples: [
    ["quicify status", "Show what your own server carries"],
    ["quicify status -u q.sock --watch", "Follow another server"],
  ],
  async run({ flags: { watch, json }, given }) {
    const { setTimeout: sleep } = await import("node:timers/promises");
    const settings = await serverSettings(given);
    const path = settings.socket ?? (await findServer(settings.config));
    for (;;) {
      const status = await askStatus(path);
      if (json) console.log(JSON.stringify(status, null, watch ? 0 : 2));
      else if (!watch) console.log(statusText(status));
      else console.log(process.stdout.isTTY ? CLEAR_SCREEN + statusText(status) : `${statusText(status)}\n`);
      if (!watch) return;
      await sleep(WATCH_INTERVAL);
    }
  },
});
