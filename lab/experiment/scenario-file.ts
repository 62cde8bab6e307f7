// Turns flags, and files with one line of flags for each scenario, into scenarios.

import { parseArguments, splitWords } from "../../server/config/arguments.js";
import { type Given, readValues, type Values } from "../../server/config/flags.js";
import { udpBufferShortfall } from "../../server/config/transport.js";
import { quoted, USAGE, UserError, within } from "../../server/errors.js";
import { printable } from "../../src/core.js";
import { fixedDelay, queueFor } from "../testbed/network.js";
import { SCENARIO_FLAGS } from "./flags.js";
import { countRuns } from "./run.js";
import {
  addDelays,
  type ByRole,
  lettersOf,
  PRESETS,
  ROLES,
  roundTripRange,
  type Scenario,
} from "./scenario.js";

const MAX_SCENARIOS = 1000;
const PROXY_BUFFER = 2 ** 20;

type Flags = Values<typeof SCENARIO_FLAGS>;

function ignoredIn(flags: Flags, udpBuffer: ByRole<number> | undefined): string[] {
  const shortfall = udpBuffer && udpBufferShortfall(Math.max(...Object.values(udpBuffer)));
  return [
    flags.attenuation?.some(Boolean) && "-A: the link has no radio model, so set --rate and -L",
    shortfall && `-U in full: ${shortfall}`,
  ].filter((text) => typeof text === "string");
}

/** Every way to take one value from each list. An empty list gives undefined. */
function combinations<Choice>(lists: { [Key in keyof Choice]: readonly Choice[Key][] }): Partial<Choice>[] {
  let choices: Partial<Choice>[] = [{}];
  for (const [key, values] of Object.entries<readonly unknown[]>(lists)) {
    if (choices.length * values.length > MAX_SCENARIOS) {
      throw new UserError(`these flags make more than ${MAX_SCENARIOS} scenarios`, USAGE);
    }
    if (values.length > 0)
      choices = choices.flatMap((choice) => values.map((value) => ({ ...choice, [key]: value })));
  }
  return choices;
}

export function scenariosOf(given: Given): Scenario[] {
  const flags = readValues(SCENARIO_FLAGS, given);
  const { orbit, loss = [], delay, congestion = [], initialWindow, streamWindow, proxyBuffer } = flags;
  const { udpBuffer, ackFrequency } = flags;
  const choices = combinations({
    orbit,
    loss,
    delay,
    congestion,
    initialWindow,
    streamWindow,
    proxyBuffer,
    udpBuffer,
    ackFrequency,
  });
  return choices.map(
    ({
      orbit = "geo",
      loss,
      delay,
      congestion,
      initialWindow,
      streamWindow,
      proxyBuffer,
      udpBuffer,
      ackFrequency,
    }) => {
      const preset = PRESETS[orbit];
      const [gatewayHalf, terminalHalf = gatewayHalf] = delay ?? [fixedDelay(preset.halfDelay)];
      const [gateway, terminal = gateway] = proxyBuffer ?? [PROXY_BUFFER];
      const rate = flags.rate ?? preset.rate;
      const path = {
        delays: addDelays(gatewayHalf, terminalHalf),
        groundDelay: flags.groundDelay ?? preset.groundDelay,
      };
      const lossPercent = loss ?? preset.lossPercent;
      const name = [
        orbit.toUpperCase(),
        flags.delay.length > 1 && `${roundTripRange(path)[0]} ms`,
        lossPercent > 0 && `${lossPercent}% loss`,
        congestion && lettersOf(congestion),
        flags.initialWindow.length > 1 && `-I ${ROLES.map((role) => initialWindow?.[role])}`,
        flags.streamWindow.length > 1 && `-Q ${ROLES.map((role) => streamWindow?.[role])}`,
        flags.proxyBuffer.length > 1 && `-B ${proxyBuffer}`,
        flags.udpBuffer.length > 1 && `-U ${ROLES.map((role) => udpBuffer?.[role])}`,
        flags.ackFrequency.length > 1 && `-F ${Object.values(ackFrequency ?? {})}`,
      ];
      const scenario: Scenario = {
        name: name.filter(Boolean).join(", "),
        rate,
        queue: flags.queue ?? queueFor(rate, roundTripRange(path)[1]),
        ...path,
        lossPercent,
        seed: flags.seed,
        congestion,
        initialWindow,
        streamWindow,
        udpBuffer,
        ackFrequency,
        proxyBuffer: { gateway, terminal },
        contenders: {
          tcp: !flags.skipTcp,
          quic: !flags.skipQuic,
          direct: !flags.skipPlain,
          split: !flags.skipPep,
        },
        runs: {
          goodput: flags.runs,
          timing: flags.timingRuns,
          page: flags.skipHttp ? 0 : flags.runs,
          ping: flags.skipPing ? 0 : 1,
        },
        browser: !flags.skipBrowser,
        seconds: flags.seconds,
        prime: flags.prime,
        stats: flags.stats,
        pageObjects: flags.objects,
        capturePackets: flags.dump,
        qlog: flags.qlog && { client: flags.qlog[0], server: flags.qlog[1] },
        ignored: ignoredIn(flags, udpBuffer),
      };
      if (countRuns(scenario) === 0) throw new UserError("these flags leave nothing to measure", USAGE);
      return scenario;
    },
  );
}

/** The testbed's own manual has a line with a switch between a flag and its value: `-C -V crrc`. */
const withSwitchesFirst = (line: string): string =>
  line.replace(/(?<=^| )(-[A-FILN-QTUl]) (-[HV-Z]) (?=[^-])/g, "$2 $1 ");

function scenariosOfLine(line: string, defaults: Given): Scenario[] {
  const tidy = line.replace(/\s+/g, " ").replace(/ ?([,;]) ?/g, "$1");
  const { given, operands } = parseArguments(SCENARIO_FLAGS, splitWords(withSwitchesFirst(tidy)));
  if (operands.length > 0) throw new UserError(`${quoted(operands[0])} is not a flag`, USAGE);
  return scenariosOf({ ...defaults, ...given });
}

/** `defaults` hold wherever a line is silent. */
export function parseScenarioFile(file: string, text: string, defaults: Given): Scenario[] {
  const scenarios: Scenario[] = [];
  for (const [index, whole] of text.split("\n").entries()) {
    const line = whole.replace(/(^|\s)#.*/s, "").trim();
    if (!line) continue;
    const found = within(`${printable(file)}:${index + 1}`, () => scenariosOfLine(line, defaults));
    scenarios.push(
      ...found.map((scenario) => ({ ...scenario, name: `${scenario.name} (line ${index + 1})` })),
    );
    if (scenarios.length > MAX_SCENARIOS) {
      throw new UserError(`${printable(file)} has more than ${MAX_SCENARIOS} scenarios`, USAGE);
    }
  }
  if (scenarios.length === 0) throw new UserError(`${printable(file)} has no scenario`, USAGE);
  return scenarios;
}
