import { toggle } from "../../server/config/flags.js";
import { SERVER_FLAGS } from "../../server/config/settings.js";
import { defineCommand } from "../command.js";
import { forShell } from "../for-shell.js";

const WATCH_INTERVAL = 1000;
const CLEAR_SCREEN = "\x1b[H\x1b[J";
const { config, socket } = SERVER_FLAGS;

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
    const { findServers } = await import("../find-servers.js");
    const { statusText } = await import("../status-text.js");
    const restart = [
      "quicify restart",
      ...(["socket", "config"] as const)
        .filter((key) => given[key])
        .map((key) => `--${key} ${forShell(`${given[key]?.at(-1)}`)}`),
    ].join(" ");
    for (;;) {
      const found = await findServers(given, !json);
      const text = (): string => found.map(({ status }) => statusText(status, restart)).join("\n\n");
      if (json) console.log(JSON.stringify(found[0].status, null, watch ? 0 : 2));
      else if (!watch) console.log(text());
      else console.log(process.stdout.isTTY ? CLEAR_SCREEN + text() : `${text()}\n`);
      if (!watch) return;
      await sleep(WATCH_INTERVAL);
    }
  },
});
