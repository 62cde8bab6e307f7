import type { Row } from "../../lab/bench/part.js";
import { PARTS, type PartName } from "../../lab/bench/parts.js";
import { TABLE_HEADINGS, tableCells } from "../../lab/bench/table.js";
import { LabError } from "../../lab/error.js";
import { writeResult } from "../../lab/files.js";
import { decimal } from "../../lab/kinds.js";
import { describeMachine, thisMachine } from "../../lab/machine.js";
import { showProgress } from "../../lab/progress.js";
import { list, option } from "../../server/config/flags.js";
import { choice, file, integer, text } from "../../server/config/kinds.js";
import { columns } from "../columns.js";
import { defineCommand } from "../command.js";

const RESULTS_VERSION = 1;
const NAMES = Object.keys(PARTS) as PartName[];

type PartResult = { part: PartName; rounds: number; seconds?: number; rows: Row[]; error?: string };

export default defineCommand({
  summary: "Measure the bridge beside its peers, against the project's targets",
  description: `The parts, all of them by default:\n${columns(NAMES.map((name) => ["", name, PARTS[name].summary]))}`,
  operands: "[PART]...",
  flags: {
    rounds: option(integer(1, 1000), "Samples of each contender, in place of each part's own number", {
      short: "r",
    }),
    seconds: option(decimal(0.1, 3600), "The length of a sample, in place of each part's own", {
      short: "t",
    }),
    json: option(file, "Also write every sample to this file"),
    nodeFlag: list(text("FLAG"), "Give the servers' node this flag, as in --node-flag=--cpu-prof"),
    serverFlag: list(text("FLAG"), "Give the servers this flag, as in --server-flag=--cc=cubic"),
  },
  examples: [
    ["quicify bench", "Every part"],
    ["quicify bench bulk -r 1 -t 5 --node-flag=--cpu-prof", "Leave a profile of each server in this folder"],
  ],
  async run({ flags, operands }) {
    const names = operands.length > 0 ? operands.map(choice(...NAMES).parse) : NAMES;
    const bridge = { nodeFlags: flags.nodeFlag, serverFlags: flags.serverFlag };
    const parts: PartResult[] = [];
    const results = { version: RESULTS_VERSION, date: new Date(), machine: thisMachine(), ...bridge, parts };
    const save = (): void => {
      if (flags.json) writeResult(flags.json, `${JSON.stringify(results, null, 2)}\n`);
    };
    save();
    for (const name of names) {
      const part = PARTS[name];
      const rounds = flags.rounds ?? part.rounds;
      const seconds = part.seconds && (flags.seconds ?? part.seconds);
      const result: PartResult = { part: name, rounds, seconds, rows: [] };
      const progress = (step: string): void => showProgress(`${name}, ${step}`);
      try {
        result.rows = await part.run({ rounds, seconds: seconds ?? 0, bridge, progress });
      } catch (error) {
        if (!(error instanceof LabError)) throw error;
        result.error = error.message;
      }
      showProgress("");
      if (result.error) console.error(`quicify: ${name} failed: ${result.error}`);
      parts.push(result);
      save();
    }
    console.log(describeMachine(results.machine));
    console.log(columns([TABLE_HEADINGS, ...parts.flatMap(({ rows }) => rows.map(tableCells))]));
    return parts.some(({ error }) => error) ? 1 : 0;
  },
});
