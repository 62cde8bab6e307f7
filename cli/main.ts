#!/usr/bin/env node
// Finds the command, reads its flags and reports its failure. It loads no other command.
import "./runtime.js";
import { parseArguments, suggestion } from "../server/config/arguments.js";
import { readValues, toggle } from "../server/config/flags.js";
import { codeOf, quoted, USAGE, UserError } from "../server/errors.js";
import { commandNames, loadCommand, loadEveryCommand } from "./catalogue.js";
import type { Command, Group } from "./command.js";

const isHelp = (word: string | undefined): boolean => word === "--help" || word === "-h" || word === "help";

/** `words` may name a command inside `entry`. */
async function showHelp(name: string, entry: Command | Group, words: readonly string[] = []): Promise<void> {
  const [word, ...rest] = words;
  if (word !== undefined && "commands" in entry)
    return showHelp(`${name} ${word}`, inner(name, entry, word), rest);
  const { helpText } = await import("./help.js");
  console.log(helpText(name, entry));
}

function checkName(parent: string, word: string, known: readonly string[]): void {
  if (known.includes(word)) return;
  const hint = suggestion(word, known) || `; \`${parent} --help\` lists them`;
  throw new UserError(`there is no command ${quoted(word)}${hint}`, USAGE);
}

function inner(name: string, group: Group, word: string): Command | Group {
  checkName(name, word, Object.keys(group.commands));
  return group.commands[word] as Command | Group;
}

function checkOperands(name: string, usage: string, operands: readonly string[]): void {
  const words = usage.match(/(?:\[[^\]]*\]|\S)+/g) ?? [];
  const missing = words.filter((word) => !/^\[[^\]]*\](\.\.\.)?$/.test(word))[operands.length];
  const extra = usage.includes("...") ? undefined : operands[words.length];
  if (missing === undefined && extra === undefined) return;
  const cause = extra === undefined ? `${missing} is missing` : `${quoted(extra)} is not expected here`;
  throw new UserError(`${cause}; see \`${name} --help\``, USAGE);
}

async function dispatch(name: string, entry: Command | Group, words: readonly string[]): Promise<void> {
  if ("commands" in entry) {
    const [word, ...rest] = words;
    if (word === undefined || isHelp(word)) return showHelp(name, entry, rest);
    return dispatch(`${name} ${word}`, inner(name, entry, word), rest);
  }
  const table = { ...entry.flags, help: toggle("Show this help", { short: "h" }) };
  const { given, operands } = parseArguments(table, words, entry.runsProgram);
  if (given.help) return showHelp(name, entry);
  const flags = readValues(entry.flags, given);
  checkOperands(name, entry.operands ?? "", operands);
  const status = await entry.run({ flags, operands, given });
  if (typeof status === "number") process.exitCode = status;
}

async function main([word, ...rest]: readonly string[]): Promise<void> {
  if (word === "--version" || word === "-V") {
    const { versionLine } = await import("./version.js");
    return console.log(versionLine());
  }
  if (word === undefined || isHelp(word)) return showHelp("quicify", await loadEveryCommand(), rest);
  checkName("quicify", word, commandNames());
  return dispatch(`quicify ${word}`, await loadCommand(word), rest);
}

function fail(error: unknown): never {
  // `quicify ... | head` is no failure of ours; 141 is what death by SIGPIPE looks like.
  if (codeOf(error) === "EPIPE" && (error as NodeJS.ErrnoException).syscall === "write") process.exit(141);
  const told = codeOf(error) === "ERR_DLOPEN_FAILED" ? new UserError((error as Error).message) : error;
  console.error("quicify:", told instanceof UserError ? told.message : told);
  process.exit(told instanceof UserError ? told.status : 70);
}

process.on("uncaughtException", fail);
main(process.argv.slice(2)).catch(fail);
