// The flags that describe scenarios. The letters are those of the OpenSAND testbed's scripts.

import { expected, type Kind, list, option, type Table, toggle } from "../../server/config/flags.js";
import { choice, integer, text, UDP_BUFFER_RANGE } from "../../server/config/kinds.js";
import { CONGESTION_NAMES, type CongestionName, SETTING_RANGES } from "../../src/core.js";
import { bitRate, bufferSize, decimal } from "../kinds.js";
import { type DelayStep, fixedDelay, MAX_DELAY_STEPS } from "../testbed/network.js";
import { type AckPolicy, type ByRole, byRole, CONGESTION_LETTERS, PRESETS } from "./scenario.js";

const MAX_RUNS = 10_000;

/** Values with commas between them. With `counts`, only so many are allowed. */
function commas<Value>(kind: Kind<Value>, placeholder: string, ...counts: number[]): Kind<Value[]> {
  const parse = (given: string): Value[] => {
    const parts = given.split(",");
    if (counts.length === 0 || counts.includes(parts.length))
      return parts.map((part) => kind.parse(part.trim()));
    throw expected(`${counts.join(" or ")} values with commas between them`, given);
  };
  return { placeholder, parse };
}

/** One value for all four hosts, or one for each. */
function forRoles(kind: Kind<number>): Kind<ByRole<number>> {
  return { placeholder: "S,G,T,C", parse: (given) => byRole(commas(kind, "", 1, 4).parse(given)) };
}

const congestion: Kind<ByRole<CongestionName>> = {
  placeholder: "SGTC",
  parse(given) {
    if (!/^([bcr]|[bcr]{4})$/.test(given)) throw expected("four letters of c, r and b, such as crrc", given);
    return byRole(
      [...given].flatMap((letter) => CONGESTION_NAMES.filter((name) => CONGESTION_LETTERS[name] === letter)),
    );
  },
};

const milliseconds = decimal(0, 10_000, "MS");

/** Either MS, or SECOND-MS;SECOND-MS;... */
const delaySteps: Kind<DelayStep[]> = {
  placeholder: "DELAY",
  parse(given) {
    if (!/[-;]/.test(given)) return fixedDelay(milliseconds.parse(given));
    const parts = given.replace(/;$/, "").split(";");
    // Two lists are added up, and their steps need not coincide.
    if (parts.length > MAX_DELAY_STEPS / 2) throw expected(`at most ${MAX_DELAY_STEPS / 2} steps`, given);
    let previous = -1;
    return parts.map((part) => {
      const [when, delay, ...extra] = part.split("-").map((word) => word.trim());
      if (delay === undefined || extra.length > 0) throw expected("SECOND-MS, as in 0-125;10-140", part);
      const second = decimal(0, 86_400).parse(when);
      if (second <= previous) throw expected(`a step after second ${previous}`, part);
      previous = second;
      return { second, delay: milliseconds.parse(delay) };
    });
  },
};

const ackPolicy: Kind<AckPolicy> = {
  placeholder: "MS,PACKETS,ACKS",
  parse(given) {
    const [delay, after, acks] = commas(text("number"), "", 3).parse(given);
    return {
      maxDelay: integer(...SETTING_RANGES.maxAckDelay).parse(delay),
      after: integer(...SETTING_RANGES.ackFrequencyAfter).parse(after),
      perWindow: integer(1, SETTING_RANGES.acksPerWindow[1]).parse(acks),
    };
  },
};

const presetName = choice(...(Object.keys(PRESETS) as (keyof typeof PRESETS)[]));
const buffer = bufferSize(1, SETTING_RANGES.maxStreamWindow[1]);
const percent: Kind<number> = {
  placeholder: "",
  parse: (given) => decimal(0, 100).parse(given.replace(/%$/, "")),
};

export const SCENARIO_FLAGS = {
  orbit: option(commas(presetName, "PRESET,..."), "geo, meo, leo or wan", { short: "O", default: "geo" }),
  loss: option(commas(percent, "PERCENT,..."), "Random loss, each way", { short: "L" }),
  delay: list(commas(delaySteps, "G,T", 1, 2), "Each half of the link's delay: MS, or SECOND-MS;...", {
    short: "E",
  }),
  groundDelay: option(milliseconds, "The delay between gateway and server, each way"),
  rate: option(bitRate, "The link's bits a second, each way"),
  queue: option(bufferSize(1500, 2 ** 30), "The link's queue; by default, one bandwidth-delay product"),
  seed: option(integer(0, 2 ** 32), "Chooses which packets are lost", { default: "1" }),
  congestion: option(commas(congestion, "SGTC,..."), "For server, gateway, terminal and client: c, r or b", {
    short: "C",
  }),
  initialWindow: list(forRoles(integer(...SETTING_RANGES.initialWindow)), "Initial windows, in packets", {
    short: "I",
  }),
  streamWindow: list(forRoles(buffer), "The bridges' largest stream windows", { short: "Q" }),
  proxyBuffer: list(commas(buffer, "G,T", 1, 2), "The proxies' transfer buffers", { short: "B" }),
  udpBuffer: list(forRoles(bufferSize(...UDP_BUFFER_RANGE)), "The bridges' UDP buffers", { short: "U" }),
  ackFrequency: list(
    ackPolicy,
    "The bridges' longest ACK delay, packets before they ask for fewer ACKs, and ACKs a window",
    { short: "F" },
  ),
  prime: option(decimal(0, 86_400), "Seconds of pings across each new path", { short: "P", default: "0" }),
  stats: toggle("Show and keep the machine's use of processors and memory", { short: "s" }),
  runs: option(integer(0, MAX_RUNS), "Downloads and page loads for each contender", {
    short: "N",
    default: "1",
  }),
  timingRuns: option(integer(0, MAX_RUNS), "Timed connections for each contender", {
    short: "T",
    default: "4",
  }),
  seconds: option(decimal(0.25, 3600), "The length of a download", { default: "30" }),
  objects: option(integer(0, 10_000), "Objects on the page", { default: "60" }),
  dump: option(integer(0, 1e8), "Capture this many packets of each run", { short: "D", default: "0" }),
  qlog: option(commas(text("NAME", 128), "CLIENT,SERVER", 2), "Keep qlog files, under these names", {
    short: "l",
  }),
  skipHttp: toggle("Load no page", { short: "H" }),
  skipBrowser: toggle("Load the page without Chromium, even if that is installed"),
  skipPing: toggle("Measure no round trip", { short: "X" }),
  skipPlain: toggle("Leave out the contenders without proxies", { short: "V" }),
  skipPep: toggle("Leave out the contenders with proxies", { short: "W" }),
  skipQuic: toggle("Leave out the bridge", { short: "Y" }),
  skipTcp: toggle("Leave out TCP", { short: "Z" }),
  attenuation: option(commas(decimal(0, 1000), "DB,..."), "Only 0 is honoured", { short: "A", hidden: true }),
} satisfies Table;
