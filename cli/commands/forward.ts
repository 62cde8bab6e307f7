import { type Given, toggle } from "../../server/config/flags.js";
import { hostAndPort } from "../../server/config/kinds.js";
import { SERVER_FLAGS } from "../../server/config/settings.js";
import { checkTunnelFlags } from "../../server/config/tunnel.js";
import { USAGE, UserError } from "../../server/errors.js";
import { defineCommand, type Group } from "../command.js";
import { DIAL_FLAGS, REACH_FLAGS, reachOf } from "../peer-flags.js";

const { socket: _socket, allowUser: _allowUser, ...SERVICE_FLAGS } = SERVER_FLAGS;
const { alpn, tunnelPort } = REACH_FLAGS;

const load = async () => ({
  ...(await import("../../server/forward/index.js")),
  ...(await import("../../server/lifecycle.js")),
});

/** The file's metrics port is the server's, which may be running beside us. */
const withOwnMetrics = (given: Given): Given => ({ metrics: [], ...given });

const STOP_SIGNALS = ["SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM"];

/** Node forgets which signals its caller ignores, as `sftp` does SIGINT, so scripts/quicify lists them. */
function keepIgnoredSignals(): readonly string[] {
  const listed = process.env.QUICIFY_CALLER_TRAPS ?? "";
  const ignored = STOP_SIGNALS.filter((signal) => listed.includes(signal.slice("SIG".length)));
  for (const signal of ignored) process.on(signal, () => {});
  return ignored;
}

const toQuic = defineCommand({
  summary: "Carry the connections of a local TCP port to a QUIC peer",
  description: "A port alone listens on 127.0.0.1. Whoever reaches it connects with this host's identity.",
  operands: "[HOST:]PORT PEER:PORT",
  flags: { ...SERVICE_FLAGS, ...REACH_FLAGS },
  examples: [["quicify forward to-quic 5433 db.example:5432", "Reach a hooked database at localhost:5433"]],
  async run({ flags, operands: [from = "", to = ""], given }) {
    const [where, target] = [hostAndPort("127.0.0.1").parse(from), hostAndPort().parse(to)];
    const { runService, forwardToQuic } = await load();
    const options = await reachOf(flags, target, given);
    await runService(withOwnMetrics(given), (hub) => forwardToQuic(hub, where, target, options));
  },
});

const fromQuic = defineCommand({
  summary: "Carry the connections of a QUIC port to a TCP service",
  description:
    "A first port alone listens on every address; a second alone is on 127.0.0.1. The service sees every client as coming from this host.",
  operands: "[HOST:]PORT [SERVICE:]PORT",
  flags: {
    ...SERVICE_FLAGS,
    alpn,
    http3: toggle("The service speaks HTTP/1.1: also serve it as HTTP/3, and as HTTPS on TCP"),
    alsoTunnel: toggle("Also take QUIC through tunnels on the TCP port, for peers without UDP"),
    tunnelPort,
  },
  examples: [
    ["quicify forward from-quic 2222 22", "Let trusted peers reach the running sshd over QUIC"],
    ["quicify forward from-quic --allow-anyone --http3 443 80", "Serve a web server to browsers"],
  ],
  async run({ flags, operands: [from = "", to = ""], given }) {
    const { existsSync } = await import("node:fs");
    const everywhere = existsSync("/proc/net/if_inet6") ? "::" : "0.0.0.0";
    const [where, target] = [hostAndPort(everywhere).parse(from), hostAndPort("127.0.0.1").parse(to)];
    if (flags.http3 && flags.alpn === "h3")
      throw new UserError("--http3 needs the protocol h3 for itself, so --alpn cannot have it", USAGE);
    checkTunnelFlags(flags, flags.tunnelPort !== undefined);
    const { runService, forwardFromQuic } = await load();
    await runService(withOwnMetrics(given), (hub) => forwardFromQuic(hub, where, target, flags));
  },
});

const stdio = defineCommand({
  summary: "Join standard input and output to a QUIC peer",
  operands: "PEER:PORT",
  flags: DIAL_FLAGS,
  examples: [["ssh -o ProxyCommand='quicify forward stdio %h:2222' host.example", "Run SSH over QUIC"]],
  async run({ flags, operands: [to = ""], given }) {
    const ignored = keepIgnoredSignals();
    // SSH's %h gives an IPv6 address without brackets.
    const target = hostAndPort().parse(to.replace(/^([^[]*:.*):(\d+)$/, "[$1]:$2"));
    const options = await reachOf(flags, target, given);
    const { quietHub, exitWith, forwardStdio, leaveTerminalAlone, StdioSide } = await load();
    leaveTerminalAlone();
    const hub = await quietHub(given);
    // SSH ends its proxy with SIGHUP, and the peer should hear of that at once.
    for (const signal of STOP_SIGNALS)
      if (!ignored.includes(signal)) process.on(signal, () => exitWith(hub, 1));
    const output = process.getBuiltinModule("node:fs").fstatSync(1);
    const stdio = new StdioSide();
    try {
      await forwardStdio(hub, stdio, target, options);
    } catch (error) {
      // SSH leaves without waiting for its peer's end, and a message would land on the next prompt.
      const callerMayBeGone = stdio.endIsClean && (output.isFIFO() || output.isSocket());
      if (!callerMayBeGone) console.error(`quicify: ${(error as Error).message}`);
      await exitWith(hub, 1);
    }
    await exitWith(hub, 0);
  },
});

export default {
  summary: "Bridge a TCP port, or standard input and output, without the hook",
  commands: { "to-quic": toQuic, "from-quic": fromQuic, stdio },
} satisfies Group;
