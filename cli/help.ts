import { type Flag, flagName } from "../server/config/flags.js";
import type { Command, Group } from "./command.js";

const WIDTH = 100;
const MAX_TERM = 34;

function wrap(text: string, indent: number): string {
  const lines = text.match(new RegExp(`\\S.{0,${WIDTH - indent - 1}}(?=\\s|$)|\\S+`, "g")) ?? [];
  return lines.join(`\n${" ".repeat(indent)}`);
}

function definitions(rows: readonly (readonly [term: string, meaning: string])[]): string {
  const width = Math.max(...rows.map(([term]) => term.length).filter((length) => length <= MAX_TERM));
  const cell = (term: string): string =>
    term.length > width ? `${term}\n${" ".repeat(width + 2)}` : term.padEnd(width);
  return rows.map(([term, meaning]) => `  ${cell(term)}  ${wrap(meaning, width + 4)}`).join("\n");
}

function flagRow([key, flag]: [string, Flag<unknown>]): [string, string] {
  const placeholder = flag.kind?.placeholder;
  const value = placeholder ? (flag.bare === undefined ? ` ${placeholder}` : ` [${placeholder}]`) : "";
  const negation = !flag.kind && flag.default ? "[no-]" : "";
  const notes = [flag.default && `default ${flag.default}`, flag.repeatable && "repeatable"].filter(Boolean);
  return [
    `${flag.short ? `-${flag.short},` : "   "} --${negation}${flagName(key)}${value}`,
    flag.help + (notes.length > 0 ? ` (${notes.join(", ")})` : ""),
  ];
}

function examples(rows: Command["examples"]): string {
  return `Examples:\n${rows.map(([command, does]) => `  # ${does}\n  ${command}`).join("\n\n")}`;
}

function firstExamples(entry: Command | Group): Command["examples"] {
  return "commands" in entry
    ? Object.values(entry.commands).flatMap(firstExamples)
    : entry.examples.slice(0, 1);
}

/** `name` is as typed: "quicify trust add". */
export function helpText(name: string, entry: Command | Group): string {
  if ("commands" in entry) {
    const { run, pair, status } = entry.commands;
    const shown = run ? [run, pair, status].flatMap((one) => one ?? []) : [entry];
    return [
      `Usage: ${name} COMMAND [flags]`,
      `${entry.summary}.`,
      `Commands:\n${definitions(Object.entries(entry.commands).map(([word, { summary }]) => [word, summary]))}`,
      examples(shown.flatMap(firstExamples)),
      `\`${name} COMMAND --help\` tells more.`,
    ].join("\n\n");
  }
  const rows = Object.entries(entry.flags).filter(([, flag]) => !flag.hidden);
  const operands = [entry.runsProgram && "--", entry.operands].filter(Boolean);
  return [
    ["Usage:", name, ...(rows.length > 0 ? ["[flags]"] : []), ...operands].join(" "),
    wrap(`${entry.summary}. ${entry.description ?? ""}`.trim(), 0),
    ...(rows.length > 0 ? [`Flags:\n${definitions(rows.map(flagRow))}`] : []),
    examples(entry.examples),
  ].join("\n\n");
}
