// Command lines, which commander reads against a table of flags. The texts are kept as typed, to lay over the file's.
import type * as Commander from "commander";
import { quoted, USAGE, UserError } from "../errors.js";
import { type Flag, flagName, type Given, type Table } from "./flags.js";

export interface Arguments {
  readonly given: Given;
  readonly operands: readonly string[];
}

/** ", did you mean X?" if a known name has the letters of `word`, or most of its letter pairs. */
export function suggestion(word: string, known: readonly string[]): string {
  const pairs = (name: string): string[] =>
    [...`${name.replace(/^-+/, "")}$`].map((letter, at, all) => (all[at - 1] ?? "^") + letter);
  const letters = (name: string): string => [...name.replace(/^-+/, "")].sort().join("");
  const likeness = (name: string): number => {
    if (letters(name) === letters(word.slice(0, 64))) return 1;
    const [ours, theirs] = [pairs(name), pairs(word.slice(0, 64).toLowerCase())];
    return ours.filter((pair) => theirs.includes(pair)).length / Math.max(ours.length, theirs.length);
  };
  const [best] = known.toSorted((a, b) => likeness(b) - likeness(a));
  return best && likeness(best) >= 0.5 ? `; did you mean ${best}?` : "";
}

/** Loading it adds a fifth to the start of `quicify run`, so a command line without flags does without it. */
export function commander(): typeof Commander {
  return process.getBuiltinModule("node:module").createRequire(import.meta.url)("commander");
}

/** A flag's usual spellings, as commander takes them: "-c, --cert <value>". */
export function spellingOf(key: string, { short, kind, bare }: Flag<unknown>): string {
  const value = !kind ? "" : bare === undefined ? " <value>" : " [value]";
  return `${short ? `-${short}, ` : ""}--${flagName(key)}${value}`;
}

function unknownFlag(table: Table, word: string): UserError {
  const [, spelling = word, value = ""] = /^(--[^=]*)=?(.*)$/s.exec(word) ?? /^(..)/s.exec(word) ?? [];
  const known = Object.keys(table).map((key) => `--${flagName(key)}`);
  if (known.includes(`-${word}`))
    return new UserError(`there is no flag ${quoted(word)}; did you mean -${word}?`, USAGE);
  if (known.includes(spelling)) {
    return new UserError(`${spelling}: expected true or false, not ${quoted(value)}`, USAGE);
  }
  return new UserError(`there is no flag ${quoted(spelling)}${suggestion(spelling, known)}`, USAGE);
}

/** With `stopAtOperand`, the first operand and all after it are operands, as for a program to run. */
export function parseArguments(table: Table, words: readonly string[], stopAtOperand = false): Arguments {
  const given: Record<string, string[]> = {};
  if (words[0] === "--") return { given, operands: words.slice(1) };
  if (!words.slice(0, stopAtOperand ? 1 : undefined).some(isFlag)) return { given, operands: words };

  const { Command, Option } = commander();
  const command = new Command().passThroughOptions(stopAtOperand);
  const lacking = (spelling: string, flag: Flag<unknown> | undefined): UserError =>
    new UserError(`${spelling} needs a value: ${flag?.kind?.placeholder}`, USAGE);
  const spellings = new Map<string, Flag<unknown>>();
  for (const [key, flag] of Object.entries(table)) {
    const name = `--${flagName(key)}`;
    const accept = (flags: string, textOf: (value: string | null) => string): void => {
      const option = new Option(flags);
      command.addOption(option).on(`option:${option.name()}`, (value: string | null) => {
        given[key] ??= [];
        given[key].push(textOf(value));
      });
    };
    spellings.set(name, flag).set(`-${flag.short}`, flag);
    accept(spellingOf(key, flag), (value) => {
      // commander would take the next flag for the value that was left out.
      const before =
        value?.startsWith("--") &&
        words.find((word, at) => words[at + 1] === value && names(word, key, flag));
      if (before) throw lacking(before, flag);
      return value ?? flag.bare ?? "true";
    });
    if (flag.kind) continue;
    for (const suffix of ["", "=true"]) accept(`--no-${flagName(key)}${suffix}`, () => "false");
    for (const text of ["true", "false"]) accept(`${name}=${text}`, () => text);
  }
  // Reading fails by itself only where the last word lacks its value.
  command.configureOutput({ outputError: () => {} }).exitOverride(() => {
    const last = words.at(-1) ?? "";
    const spelling = last.startsWith("--") ? last : `-${last.at(-1)}`;
    throw lacking(spelling, spellings.get(spelling));
  });
  const { operands, unknown } = command.parseOptions([...words]);
  if (unknown.length > 0) throw unknownFlag(table, unknown[0]);
  return { given, operands };
}

const isFlag = (word: string): boolean => /^-./.test(word);

/** Letters may share one dash. */
function names(word: string, key: string, { short }: Flag<unknown>): boolean {
  return word === `--${flagName(key)}` || (/^-\w+$/.test(word) && word.at(-1) === short);
}

/** Splits at spaces, but not inside quotes. Nothing is expanded. */
export function splitWords(line: string): string[] {
  const words = line.match(/(?:"[^"]*"|'[^']*'|[^\s"']+)+|["']/g) ?? [];
  if (words.some((word) => /^["']$/.test(word))) throw new UserError("a quote is not closed", USAGE);
  return words.map((word) => word.replace(/"([^"]*)"|'([^']*)'/g, "$1$2"));
}
