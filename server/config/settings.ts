// Every setting of `quicify server` and `quicify run`: each is a flag, and a key of the TOML file.
// Later wins: the default, the file, poem-quicly's environment variable, the command line.
import { CONGESTION_NAMES, DEFAULT_SETTINGS, SETTING_RANGES } from "../../src/core.js";
import { quoted, USAGE, UserError, within } from "../errors.js";
import { parseArguments, splitWords } from "./arguments.js";
import {
  type Flag,
  type Given,
  type Kind,
  list,
  option,
  readValues,
  type Table,
  toggle,
  type Values,
} from "./flags.js";
import * as kinds from "./kinds.js";
import { findHome } from "./paths.js";
import { isThere, type Read, readBytes } from "./read.js";
import { overFile, proxy } from "./tunnel.js";

/** A flag with the range and the default of the QUIC library's setting. */
function transport(
  name: keyof typeof SETTING_RANGES,
  kindOf: (low: number, high: number) => Kind<number>,
  help: string,
): Flag<number> {
  const kind = kindOf(...SETTING_RANGES[name]);
  return option(kind, help, { default: (kind.format ?? String)(DEFAULT_SETTINGS[name]) });
}

const config = option(kinds.file, "Read this file in place of the home's config.toml");

export const SERVER_FLAGS = {
  config,
  socket: option(kinds.socketPath, "The control socket; by default, the one that `run` looks for", {
    short: "u",
  }),
  cert: option(kinds.file, "A certificate chain to present in place of the home's identity", { short: "c" }),
  key: option(kinds.file, "The private key of --cert, if that file lacks it", { short: "k" }),
  signer: option(kinds.choice("key", "ssh-agent"), "What signs handshakes", { default: "key" }),
  ca: list(kinds.file, "Also trust peers that these authorities certify"),
  caAdmits: option(
    kinds.choice("all", "listed"),
    "Which clients under --ca may connect; listed needs a trust entry",
    {
      default: "all",
    },
  ),
  crl: list(kinds.file, "Refuse the certificates that these revocation lists name"),
  psk: option(kinds.file, "Also trust peers that hold one of this file's pre-shared keys"),
  allowAnyone: list(kinds.ports, "Ask no client certificate on these ports; bare, on all", {
    bare: "1-65535",
  }),
  allowUser: list(kinds.text("NAME"), "Let this other user use the control socket"),
  secret: option(kinds.file, "The key of tickets, tokens and resets, in place of the home's"),
  earlyData: toggle("Send and accept 0-RTT data on resumed connections"),
  retry: option(kinds.choice("auto", "always", "never"), "When clients must prove their address first", {
    default: "auto",
  }),
  crypto: option(kinds.choice("auto", "ipsec-mb", "openssl", "noble"), "The crypto engine", {
    default: "auto",
  }),
  cc: option(kinds.choice(...CONGESTION_NAMES), "Congestion control", {
    default: DEFAULT_SETTINGS.congestion,
  }),
  initialWindow: transport("initialWindow", kinds.integer, "The first congestion window, in packets"),
  handshakeTimeout: transport("handshakeTimeout", kinds.duration, "Give up a handshake after this"),
  idleTimeout: option(
    kinds.duration(...SETTING_RANGES.idleTimeout),
    "The longest outage to outlast; 0 for any; by default, as in TCP",
  ),
  keepAlive: transport("keepAlive", kinds.duration, "Ping after this much silence; 0 for never"),
  progressTimeout: transport(
    "progressTimeout",
    kinds.duration,
    "Cut a connection on which nothing is sent or read for this long; 0 for never",
  ),
  maxAckDelay: transport("maxAckDelay", kinds.duration, "The longest that we delay an ACK"),
  acksPerWindow: transport(
    "acksPerWindow",
    kinds.integer,
    "Ask peers for this many ACKs in each congestion window; 0 follows the rate",
  ),
  ackFrequencyAfter: transport(
    "ackFrequencyAfter",
    kinds.integer,
    "Ask a peer for fewer ACKs only after this many packets",
  ),
  udpBuffer: option(
    kinds.size(...kinds.UDP_BUFFER_RANGE),
    "What to ask of the kernel for each UDP socket, each way",
  ),
  busyPoll: option(
    kinds.integer(0, 1000, "MICROSECONDS"),
    "How long to poll for an answer on a short, busy path before sleeping; 0 for never",
    { default: "150" },
  ),
  connectionIdPrefix: option(
    kinds.hexBytes(12),
    "Begin listeners' connection IDs so, for a balancer to route by",
  ),
  maxStreamWindow: transport("maxStreamWindow", kinds.size, "The most that one socket holds unread"),
  maxConnectionBuffer: transport(
    "maxConnectionBuffer",
    kinds.size,
    "The most that one connection holds, each way",
  ),
  maxPeerMemory: option(kinds.size(2 ** 20, 2 ** 30), "The most that one peer's sockets hold together", {
    default: "512M",
  }),
  maxMemory: option(kinds.size(2 ** 20, 2 ** 30), "The most that all sockets hold together", {
    default: "960M",
  }),
  maxConnectionAge: option(kinds.duration(), "Start no socket on an older connection; 0 for no limit", {
    default: "0",
  }),
  drainTimeout: option(kinds.duration(), "How long SIGTERM waits for open sockets", { default: "30s" }),
  metrics: option(
    kinds.hostAndPort("127.0.0.1"),
    "Serve Prometheus metrics there; a port alone is on loopback",
  ),
  logLevel: option(kinds.choice("debug", "info", "warn", "error"), "The least that is logged", {
    default: "info",
  }),
  logFormat: option(kinds.choice("auto", "text", "json"), "auto is text on a terminal, else JSON", {
    default: "auto",
  }),
} satisfies Table;

export const RUN_FLAGS = {
  config,
  socket: option(kinds.socketPath, "The server's control socket; by default, your own server, on demand", {
    short: "u",
  }),
  protocol: list(kinds.socketTriple, "Bridge only sockets made with these arguments", { short: "q" }),
  only: list(kinds.text("RULE"), "Bridge only the sockets that a rule selects"),
  except: list(kinds.text("RULE"), "Leave the sockets that a rule selects to the kernel"),
  quicPort: list(kinds.text("TCP=UDP"), "Carry that TCP port on another UDP port; give it on both sides"),
  alpn: option(kinds.text("NAME", 255), "Plain mode: speak this protocol to any QUIC peer; none for no ALPN"),
  serverName: option(kinds.text("NAME", 253), "The name to ask peers for, which --ca then checks"),
  hook: option(kinds.choice("auto", "preload", "syscall"), "How to catch socket calls", { default: "auto" }),
  strict: toggle("Let nothing slip past the hook; setuid programs then gain nothing"),
  fallback: option(
    kinds.choice("none", "tcp", "tunnel"),
    "What to use when UDP is refused or gets no answer",
    {
      default: "none",
    },
  ),
  alsoTcp: toggle("Let listeners take plain TCP clients too"),
  alsoTunnel: toggle("Let listeners take QUIC through tunnels on their TCP port too"),
  tunnelPort: list(kinds.text("TCP=PORT"), "Carry that TCP port's tunnels on another; give it on both sides"),
  proxy: option(proxy, "Open tunnels through this HTTP proxy: http://[USER:PASSWORD@]HOST:PORT, or none"),
  http3: list(kinds.ports, "Also serve the HTTP/1.1 listeners on these ports as HTTP/3, and as HTTPS on TCP"),
  fastOpen: toggle("Return from connect at once when the peer is known"),
} satisfies Table;

export type ServerSettings = Values<typeof SERVER_FLAGS>;
export type RunSettings = Values<typeof RUN_FLAGS>;

export const SECTIONS = { server: SERVER_FLAGS, run: RUN_FLAGS };
export type Section = keyof typeof SECTIONS;

const VARIABLES = { server: "QUICLY_SERVER_ARGS", run: "QUICLY_HOOK_ARGS" };

function fromEnvironment(section: Section): Given {
  return within(VARIABLES[section], () => {
    const { given, operands } = parseArguments(
      SECTIONS[section],
      splitWords(process.env[VARIABLES[section]] ?? ""),
    );
    if (operands[0] !== undefined) throw new UserError(`${quoted(operands[0])} is not a flag`, USAGE);
    readValues(SECTIONS[section], given);
    return given;
  });
}

/** What the file, the environment and the command line give together. Reads the file anew each time. */
export async function gatherSettings(
  section: Section,
  commandLine: Given,
  read: Read = readBytes,
): Promise<Given> {
  const flags = { ...fromEnvironment(section), ...commandLine };
  const chosen = flags.config?.at(-1);
  const file = chosen ?? findHome().config;
  // A process that changed user may be left with a HOME that it cannot enter, and with -u it needs none.
  if (!chosen && !isThere(file)) return flags;
  const { parseConfig } = await import("./config-file.js");
  return overFile(parseConfig(file, await read(file), SECTIONS)[section], flags);
}

export async function serverSettings(commandLine: Given = {}, read?: Read): Promise<ServerSettings> {
  return readValues(SERVER_FLAGS, await gatherSettings("server", commandLine, read));
}

/** Settings that would do nothing are refused. */
export function checkAuthorityFlags({ ca, crl, caAdmits }: ServerSettings): void {
  const idle = crl.length > 0 ? "--crl" : caAdmits === "listed" && "--ca-admits listed";
  if (idle && ca.length === 0) throw new UserError(`${idle} needs --ca`);
}

export async function runSettings(commandLine: Given = {}): Promise<RunSettings> {
  return readValues(RUN_FLAGS, await gatherSettings("run", commandLine));
}
