import { toggle } from "../../server/config/flags.js";
import { configOfServer } from "../../server/config/own-server.js";
import { SERVER_FLAGS, serverSettings } from "../../server/config/settings.js";
import { defineCommand } from "../command.js";

export default defineCommand({
  summary: "Run the server that carries hooked programs' sockets over QUIC",
  description:
    "It stays in the foreground and logs to standard error. SIGHUP reloads certificates and configuration. SIGTERM waits for open sockets, up to --drain-timeout.",
  flags: {
    ...SERVER_FLAGS,
    onDemand: toggle("End once no hooked program is alive", { hidden: true }),
    check: toggle("Only check the settings", { hidden: true }),
  },
  examples: [
    ["quicify server", "Serve the programs that you start with `quicify run`"],
    ["quicify server -u q.sock -c host.crt -k host.key --ca ca.crt", "Authenticate through an authority"],
    ["quicify server --allow-anyone 443 --metrics 9464", "Open one port to all, and serve metrics"],
  ],
  async run({ flags, given }) {
    const config = flags.onDemand && flags.socket && configOfServer(flags.socket);
    const chosen = config ? { ...given, config: [config] } : given;
    if (flags.check)
      return (await import("../check-settings.js")).checkSettings(await serverSettings(chosen));
    await (await import("../../server/server.js")).runServer(chosen, flags.onDemand);
  },
});
