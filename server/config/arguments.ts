// Command lines, read against a table of flags. Node's parseArgs has no optional values, and a library would
// cost `quicify run` more time than it has.
import { quoted, USAGE, UserError } from "../errors.js";
import { type Flag, flagName, type Given, type Table } from "./flags.js";

export interface Arguments {
  readonly given: Given;
  readonly operands: readonly string[];
}

/** ", did you mean X?" if a known name shares most of its letter pairs with `word`. */
export function suggestion(word: string, known: readonly string[]): string {
  const pairs = (name: string): string[] =>
    [...`${name.replace(/^-+/, "")}$`].map((letter, at, all) => (all[at - 1] ?? "^") + letter);
  const likeness = (name: string): number => {
    const [ours, theirs] = [pairs(name), pairs(word.slice(0, 64).toLowerCase())];
    return ours.filter((pair) => theirs.includes(pair)).length / Math.max(ours.length, theirs.length);
  };
  const [best] = known.toSorted((a, b) => likeness(b) - likeness(a));
  return best && likeness(best) >= 0.5 ? `; did you mean ${best}?` : "";
}

function lookUp(table: Table, spelling: string): [key: string, flag: Flag<unknown>, negated: boolean] {
  for (const [key, flag] of Object.entries(table)) {
    if (spelling === `--${flagName(key)}` || spelling === `-${flag.short}`) return [key, flag, false];
    if (!flag.kind && spelling === `--no-${flagName(key)}`) return [key, flag, true];
  }
  const known = Object.keys(table).map((key) => `--${flagName(key)}`);
  throw new UserError(`there is no flag ${quoted(spelling)}${suggestion(spelling, known)}`, USAGE);
}

/** With `stopAtOperand`, the first operand and all after it are operands, as for a program to run. */
export function parseArguments(table: Table, words: readonly string[], stopAtOperand = false): Arguments {
  const given: Record<string, string[]> = {};
  const operands: string[] = [];
  // Reversed, so that taking a word costs the same however many follow.
  const rest = words.toReversed();
  for (let word = rest.pop(); word !== undefined && word !== "--"; word = rest.pop()) {
    if (!/^-./.test(word)) {
      operands.push(word);
      if (stopAtOperand) break;
      continue;
    }
    const [, spelling = word, attached] =
      /^(--[^=]*)(?:=(.*))?$/s.exec(word) ?? /^(..)(.+)?$/s.exec(word) ?? [];
    const [key, flag, negated] = lookUp(table, spelling);
    let text: string | undefined = attached;
    if (!flag.kind && spelling.length === 2) {
      // Letters may share one dash.
      if (attached) rest.push(`-${attached}`);
      text = "true";
    } else if (!flag.kind) {
      text = negated ? "false" : (attached ?? "true");
    } else if (text === undefined) {
      const next = rest.at(-1);
      const absent = next === undefined || next.startsWith(flag.bare === undefined ? "--" : "-");
      text = absent ? flag.bare : rest.pop();
      if (text === undefined)
        throw new UserError(`${spelling} needs a value: ${flag.kind.placeholder}`, USAGE);
    }
    given[key] ??= [];
    given[key].push(text);
  }
  return { given, operands: [...operands, ...rest.reverse()] };
}

/** Splits at spaces, but not inside quotes. Nothing is expanded. */
export function splitWords(line: string): string[] {
  const words = line.match(/(?:"[^"]*"|'[^']*'|[^\s"']+)+|["']/g) ?? [];
  if (words.some((word) => /^["']$/.test(word))) throw new UserError("a quote is not closed", USAGE);
  return words.map((word) => word.replace(/"([^"]*)"|'([^']*)'/g, "$1$2"));
}
