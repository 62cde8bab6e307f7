// Plans for launchers, which then need not start Node. A launcher tells us its words and surroundings, and reads
// the configuration file for us with its own rights. Whatever is unusual or wrong is left to its own Node.
import path from "node:path";
import { parseArguments, splitWords } from "./arguments.js";
import { parseConfig } from "./config-file.js";
import { readValues } from "./flags.js";
import { findHome, serverName } from "./paths.js";
import { checkRunSettings, writePlan } from "./plan.js";
import { RUN_FLAGS, SECTIONS } from "./settings.js";
import { overFile } from "./tunnel.js";

/** The texts of native-hook/launch/ask.c. */
export interface PlanRequest {
  readonly cwd: string;
  readonly environment: Readonly<Record<string, string>>;
  readonly words: readonly string[];
  /** How many more words follow these. */
  readonly unsent: number;
  /** Once we have asked for the file: its text, or null if there is none. */
  readonly file?: string | null;
}

function plan({ cwd, environment, words, unsent, file }: PlanRequest, ownSocket: string): string {
  const { given, operands } = parseArguments(RUN_FLAGS, words, true);
  const variable = parseArguments(RUN_FLAGS, splitWords(environment.QUICLY_HOOK_ARGS ?? ""));
  const chosenHome = environment.QUICIFY_HOME && path.resolve(cwd, environment.QUICIFY_HOME);
  const isOrdinary =
    operands.length > 0 &&
    variable.operands.length === 0 &&
    (chosenHome || environment.HOME?.startsWith("/"));
  // "~/" would stand for our home and not the launcher's, and an escape can spell it.
  if (!isOrdinary || /~\/|\\[uUx]/.test(file ?? "")) return "";
  readValues(RUN_FLAGS, variable.given);
  const flags = { ...variable.given, ...given };
  const home = findHome({ ...environment, QUICIFY_HOME: chosenHome });
  const chosen = flags.config?.at(-1);
  const config = chosen === undefined ? home.config : path.resolve(cwd, chosen);
  if (file === undefined) return `read=${chosen ?? config}\0`;
  if (file === null && chosen !== undefined) return "";

  const tables = file === null ? {} : parseConfig(config, Buffer.from(file), SECTIONS);
  const settings = readValues(RUN_FLAGS, overFile(tables.run, flags));
  checkRunSettings(settings);
  const programWords = operands.length + unsent;
  if (settings.socket)
    return writePlan(settings, programWords, path.resolve(cwd, settings.socket), home.state, undefined);
  const hasOwnServer = config !== home.config && Object.keys(tables.server ?? {}).length > 0;
  const isOurs = path.basename(ownSocket) === `${serverName(home, hasOwnServer ? config : undefined)}.sock`;
  return isOurs ? writePlan(settings, programWords, path.resolve(ownSocket), home.state, home) : "";
}

/** The plan, or a record that asks for a file, or nothing. */
export function planFor(request: PlanRequest, ownSocket: string): string {
  try {
    return plan(request, ownSocket);
  } catch {
    return "";
  }
}
