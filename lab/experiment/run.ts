import path from "node:path";
import { LabError } from "../error.js";
import { sum } from "../statistics.js";
import { fixedDelay, Line } from "../testbed/network.js";
import { Testbed } from "../testbed/testbed.js";
import { MEASURERS } from "./measures.js";
import type { Trial } from "./path.js";
import type { ContenderResults, Results, RunLists } from "./results.js";
import { contendersOf, MEASURES, type Measure, type Scenario } from "./scenario.js";
import type { SystemSample } from "./system.js";

export interface Observer {
  /** `results` holds every run before this one. */
  onRun(number: number, total: number, description: string): void;
  onFailure(message: string): void;
  onSample?(sample: SystemSample): void;
}

const runsOf = ({ runs, browser }: Scenario, measure: Measure): number =>
  measure === "browser" ? Number(browser) * runs.page : runs[measure];

export const countRuns = (scenario: Scenario): number =>
  contendersOf(scenario).length * sum(MEASURES.map((measure) => runsOf(scenario, measure)));

/** Throws a LabError if this machine cannot make namespaces or links, so that not every run fails alike. */
export function checkMachine(): Promise<void> {
  return Testbed.with(async (testbed) => {
    const hosts = [await testbed.addHost("client"), await testbed.addHost("server")];
    await Line.join(hosts, [{ rate: 1e6, delays: fixedDelay(0), queue: 1500, loss: 0, seed: 0 }]);
  });
}

async function record<Name extends Measure>(
  measure: Name,
  trial: Trial,
  into: RunLists,
  observer: Observer,
): Promise<void> {
  const system: SystemSample[] | undefined = trial.scenario.stats ? [] : undefined;
  const onSample =
    system &&
    ((sample: SystemSample): void => {
      system.push(sample);
      observer.onSample?.(sample);
    });
  into[measure].push({ ...(await MEASURERS[measure]({ ...trial, onSample })), system });
}

/** Adds to `results` run by run. The contenders take turns, and one that fails does not stop the rest. */
export async function runScenarios(
  scenarios: readonly Scenario[],
  results: Results,
  folder: string,
  observer: Observer,
): Promise<void> {
  const total = sum(scenarios.map(countRuns));
  let number = 0;
  for (const [index, scenario] of scenarios.entries()) {
    const contenders = contendersOf(scenario).map(
      (contender): ContenderResults => ({
        ...contender,
        goodput: [],
        timing: [],
        page: [],
        browser: [],
        ping: [],
        errors: [],
      }),
    );
    results.scenarios.push({ scenario, contenders });
    for (const measure of MEASURES) {
      for (let run = 0; run < runsOf(scenario, measure); run++) {
        for (const contender of contenders) {
          const what = `${measure} run ${run + 1}`;
          const file = `${index + 1} ${contender.name} ${measure} ${run + 1}`
            .toLowerCase()
            .replace(/\W+/g, "-");
          observer.onRun(++number, total, `${scenario.name}: ${contender.name}: ${what}`);
          try {
            await record(
              measure,
              { scenario, contender, run, filePrefix: path.resolve(folder, file) },
              contender,
              observer,
            );
          } catch (error) {
            if (!(error instanceof LabError)) throw error;
            contender.errors.push(`${what}: ${error.message}`);
            observer.onFailure(`${scenario.name}: ${contender.name}: ${what}: ${error.message}`);
          }
        }
      }
    }
  }
  results.complete = true;
}
