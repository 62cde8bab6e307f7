// What may come next on a command line.
import { type Arguments, parseArguments } from "../server/config/arguments.js";
import { flagName } from "../server/config/flags.js";
import { commandNames, loadCommand } from "./catalogue.js";
import type { Command, Group } from "./command.js";

/** The next word is a program's name, which the shell knows best. */
export const PROGRAM_NEXT = 3;
type Candidates = readonly string[] | typeof PROGRAM_NEXT;

function parseSoFar(command: Command, words: readonly string[]): Arguments | undefined {
  try {
    return parseArguments(command.flags, words, command.runsProgram);
  } catch {
    return undefined;
  }
}

function candidates(entry: Command | Group | undefined, before: readonly string[], word: string): Candidates {
  if (!entry) return [];
  if ("commands" in entry) {
    const [name, ...rest] = before;
    if (name === undefined) return Object.keys(entry.commands);
    return Object.hasOwn(entry.commands, name) ? candidates(entry.commands[name], rest, word) : [];
  }
  if (entry.runsProgram && parseSoFar(entry, before)?.operands.length) return [];
  const flags = Object.entries(entry.flags).filter(([, flag]) => !flag.hidden);
  const joined = /^(--[^=]+)=/.exec(word)?.[1];
  if (joined) {
    const [, flag] = flags.find(([key]) => `--${flagName(key)}` === joined) ?? [];
    return flag?.kind?.choices?.map((choice) => `${joined}=${choice}`) ?? [];
  }
  if (word.startsWith("-")) return [...flags.map(([key]) => `--${flagName(key)}`), "--help"];
  const [, open] =
    flags.find(([key, flag]) => [`--${flagName(key)}`, `-${flag.short}`].includes(before.at(-1) ?? "")) ?? [];
  if (open?.kind) return open.kind.choices ?? [];
  return entry.runsProgram ? PROGRAM_NEXT : (entry.suggest?.() ?? []);
}

/** `words` follow "quicify", and the last is the one being typed. */
export async function complete(words: readonly string[]): Promise<Candidates> {
  const word = words.at(-1) ?? "";
  const [name, ...before] = words.slice(0, -1);
  let found: Candidates = [...commandNames(), "--help", "--version"];
  if (name !== undefined && name !== "help") {
    found = commandNames().includes(name) ? candidates(await loadCommand(name), before, word) : [];
  }
  return found === PROGRAM_NEXT ? found : found.filter((candidate) => candidate.startsWith(word));
}
