// The flags of `quicify perf`: qperf's, and a few more.

import {
  flagName,
  type Given,
  type Kind,
  list,
  option,
  type Table,
  toggle,
  type Values,
} from "../../server/config/flags.js";
import { choice, file, integer, port, text } from "../../server/config/kinds.js";
import { quoted, USAGE, UserError } from "../../server/errors.js";
import {
  CONGESTION_NAMES,
  type CongestionName,
  SETTING_RANGES,
  VERSION_1,
  VERSION_2,
} from "../../src/core.js";
import { bufferSize, decimal } from "../kinds.js";
import type { Leg } from "./options.js";

export const DEFAULT_PORT = 18080;
/** What a peer does unasked (RFC 9000 section 13.2.2). */
const STANDARD_ACK_FREQUENCY = 2;
const UINT64_MAX = "18446744073709551615";
/** A vanished peer must not keep a measurement going for long. */
const IDLE_TIMEOUT = 30_000;

const congestionName = choice(...CONGESTION_NAMES, "reno");
const congestion: Kind<CongestionName> = {
  ...congestionName,
  parse(given) {
    const name = congestionName.parse(given);
    return name === "reno" ? "newreno" : name;
  },
};

const versionName = choice("rfc-1", "rfc-2");
const quicVersion: Kind<number> = {
  placeholder: versionName.placeholder,
  choices: versionName.choices,
  parse(given) {
    if (/^draft/i.test(given)) {
      throw new UserError(
        `${quoted(given)} is an obsolete draft, which quicify does not speak; use rfc-1 or rfc-2`,
        USAGE,
      );
    }
    return versionName.parse(given) === "rfc-1" ? VERSION_1 : VERSION_2;
  },
};

const ackDelay: Kind<number | "off"> = {
  placeholder: "MS",
  parse: (given) =>
    [UINT64_MAX, "UINT64_MAX", "off"].includes(given)
      ? "off"
      : integer(...SETTING_RANGES.maxAckDelay).parse(given),
};

const initialWindow = integer(...SETTING_RANGES.initialWindow);
const host = text("HOST", 253);

export const PERF_FLAGS = {
  server: toggle("Be the server", { short: "s" }),
  client: option(host, "Be the client of this server", { short: "c" }),
  proxy: option(host, "Be a proxy to this server, which sees the plaintext", { short: "P" }),
  port: option(port, "The server's port", { short: "p", default: String(DEFAULT_PORT) }),

  time: option(decimal(0.01, 86_400, "SECONDS"), "Client: how long, from the first byte", {
    short: "t",
    default: "10",
  }),
  firstByte: toggle("Client: only time the connection and the first byte", { short: "e" }),
  upload: toggle("Client: send, and not receive"),
  parallel: option(integer(1, 256), "Client: how many streams", { default: "1" }),

  insecure: toggle("Client, proxy: accept any certificate, as qperf does"),
  ca: list(file, "Client, proxy: also trust servers that these authorities certify"),
  session: option(file, "Client, proxy: keep a session here, for 0-RTT"),

  listenAddr: option(host, "Server, proxy: the address to listen on", { default: "0.0.0.0" }),
  listenPort: option(
    port,
    `Server, proxy: the port to listen on; by default -p for a server, else ${DEFAULT_PORT}`,
  ),
  tlsCert: option(file, "Server, proxy: the certificate; by default ./server.crt, else the host's identity"),
  tlsKey: option(file, "Server, proxy: its key; by default ./server.key"),
  sessionCache: option(file, "Server, proxy: keep the key of sessions here, so that they outlast a restart"),

  waitForSvr: toggle("Proxy: finish a client's handshake only after the server's"),
  qperfBuffer: option(
    bufferSize(...SETTING_RANGES.maxConnectionBuffer),
    "Proxy: the most that a leg holds, each way",
    { short: "b" },
  ),
  upstreamCc: option(congestion, "Proxy: --cc for the leg to the server"),
  upstreamIw: option(initialWindow, "Proxy: --iw for the leg to the server"),

  cc: option(congestion, "Congestion control"),
  iw: option(initialWindow, "The initial window, in packets", { short: "w" }),
  quiclyBuffer: option(
    bufferSize(1024, SETTING_RANGES.maxStreamWindow[1]),
    "Fix each stream's receive window",
    { short: "q" },
  ),
  udpBuffer: option(bufferSize(4096, 2 ** 30), "The UDP socket's buffers", { short: "u" }),
  gso: toggle("Changes nothing: GSO is used wherever it works", { short: "g" }),
  maxAckDelay: option(ackDelay, "The longest that we delay an ACK; off asks the peer for no fewer ACKs"),
  firstAckFreqPacketNumber: option(integer(0, 2 ** 40), "Ask for fewer ACKs only after this many packets"),
  ackFreqCwndFraction: option(integer(1, 1024), "Ask for one ACK in each 1/N of the congestion window"),
  alpn: option(text("NAME", 255), "The protocol name; by default none, as in qperf"),
  quicVersion: option(quicVersion, "Speak only this version"),

  reportInterval: option(decimal(0.01, 86_400, "SECONDS"), "Between reports", { short: "i", default: "1" }),
  printRaw: toggle("Print rates without prefixes"),
  json: toggle("Print one line of JSON for each connection, when it ends"),
  logTls: option(file, "Append the TLS secrets to this file", { short: "l" }),
  events: option(file, "Write a qlog trace to this file"),
  version: toggle("Print the version", { short: "v" }),
} satisfies Table;

export type PerfFlags = Values<typeof PERF_FLAGS>;

/** A flag's help names the modes that it is for, unless it is for all. */
export function checkMode(flags: PerfFlags, given: Given): void {
  const [mode, another] = (["server", "client", "proxy"] as const).filter((name) => flags[name]);
  if (!mode || another)
    throw new UserError("give one of -s, -c HOST and -P HOST; see `quicify perf --help`", USAGE);
  for (const [key, { help }] of Object.entries(PERF_FLAGS)) {
    const modes = /^((?:Client|Server|Proxy)[a-z, ]*):/.exec(help)?.[1].toLowerCase();
    if (given[key] && modes && !modes.includes(mode)) {
      throw new UserError(`--${flagName(key)} is for a ${modes.replace(",", " or a")}, not a ${mode}`, USAGE);
    }
  }
}

export function legOf(flags: PerfFlags, congestion = flags.cc, initialWindow = flags.iw): Leg {
  const { quiclyBuffer: window, maxAckDelay, quicVersion } = flags;
  const settings = {
    congestion,
    initialWindow,
    idleTimeout: IDLE_TIMEOUT,
    streamWindow: window,
    maxStreamWindow: window,
    connectionWindow: window,
    maxConnectionBuffer: flags.qperfBuffer,
    versions: quicVersion === undefined ? undefined : [quicVersion],
    ...(maxAckDelay === "off" ? { ackFrequency: STANDARD_ACK_FREQUENCY } : { maxAckDelay }),
    ackFrequencyAfter: flags.firstAckFreqPacketNumber,
    acksPerWindow: flags.ackFreqCwndFraction,
  };
  return { settings, socketBuffer: flags.udpBuffer };
}
