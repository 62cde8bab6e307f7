import fs from "node:fs";
import path from "node:path";
import { findChromium } from "../../lab/chromium.js";
import { LabError } from "../../lab/error.js";
import { SCENARIO_FLAGS } from "../../lab/experiment/flags.js";
import { RESULTS_VERSION, type Results } from "../../lab/experiment/results.js";
import { checkMachine, countRuns, runScenarios } from "../../lab/experiment/run.js";
import { describePath, PRESETS, type Scenario } from "../../lab/experiment/scenario.js";
import { parseScenarioFile, scenariosOf } from "../../lab/experiment/scenario-file.js";
import { writeResult } from "../../lab/files.js";
import { thisMachine } from "../../lab/machine.js";
import { showProgress } from "../../lab/progress.js";
import { reportPage } from "../../lab/report/page.js";
import { goodputPlots } from "../../lab/report/plots.js";
import { summaryTable } from "../../lab/report/summary.js";
import { type Given, list, option, toggle } from "../../server/config/flags.js";
import { file, folder, text } from "../../server/config/kinds.js";
import { decodeText, readBytes } from "../../server/config/read.js";
import { UserError } from "../../server/errors.js";
import { printable } from "../../src/core.js";
import { columns } from "../columns.js";
import { defineCommand } from "../command.js";

function gatherScenarios(operands: readonly string[], files: readonly string[], given: Given): Scenario[] {
  const fromFile = (name: string): Scenario[] => parseScenarioFile(name, decodeText(readBytes(name)), given);
  const fromOperand = (word: string): Scenario[] => {
    if (Object.hasOwn(PRESETS, word.toLowerCase())) return scenariosOf({ ...given, orbit: [word] });
    if (fs.existsSync(word)) return fromFile(word);
    throw new UserError(
      `${printable(word)} is neither a file nor a preset (${Object.keys(PRESETS).join(", ")})`,
    );
  };
  const named = [...operands.flatMap(fromOperand), ...files.flatMap(fromFile)];
  return named.length > 0 ? named : scenariosOf(given);
}

function folderFor({ date, tag }: Results): string {
  const parts = [
    "quicify-lab",
    date.slice(0, 19).replace(/[-:]/g, ""),
    tag?.replace(/[^\p{L}\p{N}.]+/gu, "-"),
  ];
  return parts.filter(Boolean).join("-");
}

export default defineCommand({
  summary: "Compare TCP and the bridge over an emulated link",
  description:
    "Builds client, terminal, gateway and server as network namespaces. A scenario is a preset (geo, meo, leo " +
    "or wan) changed by flags, or a line of flags in a file. Lists give every combination.",
  operands: "[PRESET or FILE]...",
  flags: {
    file: list(file, "Read scenarios from this file; other flags are then its defaults", { short: "f" }),
    output: option(folder, "Write results.json and report.html here, and not in a new folder", {
      short: "o",
    }),
    tag: option(text("TAG", 100), "Name the report, and its folder", { short: "t" }),
    svg: option(file, "Also write the first plot of goodput to this file"),
    dryRun: toggle("Only list the scenarios", { short: "n" }),
    ...SCENARIO_FLAGS,
  },
  examples: [
    ["quicify lab wan --seconds 10", "A lossy link of 100 Mbit/s"],
    ["quicify lab geo leo -L 0,1 -W", "Four scenarios, without split proxies"],
    ["quicify lab leo -E '0-8;10-20;20-8'", "A delay that changes after 10 and 20 seconds"],
    ["quicify lab -f scenarios.txt -o results", "Every line of a file"],
  ],
  async run({ flags, operands, given }) {
    const wanted = gatherScenarios(operands, flags.file, given);
    const missing = !findChromium() && wanted.some(({ browser, runs }) => browser && runs.page > 0);
    if (missing) console.error("quicify: Chromium is not installed, so no browser loads the page");
    const scenarios = missing ? wanted.map((scenario) => ({ ...scenario, browser: false })) : wanted;
    for (const ignored of new Set(scenarios.flatMap((scenario) => scenario.ignored))) {
      console.error(`quicify: cannot honour ${ignored}`);
    }
    if (flags.dryRun) {
      console.log(columns(scenarios.map((one) => [one.name, describePath(one), `${countRuns(one)} runs`])));
      return 0;
    }
    await checkMachine().catch((error: unknown) => {
      throw error instanceof LabError ? new UserError(error.message) : error;
    });

    const about = { date: new Date().toISOString(), machine: thisMachine(), tag: flags.tag };
    const results: Results = { version: RESULTS_VERSION, ...about, complete: false, scenarios: [] };
    const output = flags.output ?? folderFor(results);
    const [json, report] = ["results.json", "report.html"].map((name) => path.join(output, name));
    const save = (): void => {
      writeResult(json, `${JSON.stringify(results)}\n`);
      writeResult(report, reportPage(results));
    };
    const sayWhere = (): void => {
      showProgress("");
      console.log(
        `${results.complete ? "Results" : "Results so far"}: ${printable(report)}, ${printable(json)}`,
      );
    };
    save();
    process.on("exit", sayWhere);
    let running = "";
    await runScenarios(scenarios, results, output, {
      // Saving before each run leaves an interrupted lab with everything that it had measured.
      onRun(number, total, description) {
        save();
        running = `[${number}/${total}] ${description}`;
        showProgress(running);
      },
      onSample({ second, processor, memory }) {
        showProgress("");
        console.log(
          `${running}: ${second} s: processors ${processor}%, memory ${Math.round(memory / 2 ** 20)} MiB`,
        );
      },
      onFailure(message) {
        showProgress("");
        console.error(`quicify: ${message}`);
      },
    });
    save();
    showProgress("");
    for (const { scenario, contenders } of results.scenarios) {
      console.log(`${scenario.name}: ${describePath(scenario)}\n${columns(summaryTable(contenders))}\n`);
    }
    if (flags.svg) {
      const [plot] = results.scenarios.flatMap(goodputPlots);
      if (!plot) throw new UserError("--svg has nothing to show, because no download was measured");
      writeResult(flags.svg, plot.source);
    }
    const failed = results.scenarios.some(({ contenders }) =>
      contenders.some(({ errors }) => errors.length > 0),
    );
    return failed ? 1 : 0;
  },
});
