import { toggle } from "../../server/config/flags.js";
import { SERVER_FLAGS } from "../../server/config/settings.js";
import { UserError } from "../../server/errors.js";
import { defineCommand } from "../command.js";

const { config, socket } = SERVER_FLAGS;

export default defineCommand({
  summary: "Replace a running server with one of this version",
  description:
    "The new server has the old one's flags and environment, and runs in the background. Programs go on, and keep their listeners. The old server finishes its open sockets, and cuts those that outlast its --drain-timeout. If the new one would refuse the settings, nothing changes.",
  flags: { config, socket, now: toggle("Cut the open sockets at once") },
  examples: [
    ["quicify restart", "After an upgrade"],
    ["quicify restart -u q.sock --now", "Replace another server, without waiting for its sockets"],
  ],
  async run({ flags, given }) {
    const { findServers } = await import("../find-servers.js");
    const { restartServer } = await import("../restart/replace.js");
    const serving = (await findServers(given)).filter(({ status }) => !status.draining);
    if (serving.length === 0)
      throw new UserError("the server is draining, and will end; there is no other to restart");
    for (const server of serving) await restartServer(server, flags.now);
  },
});
