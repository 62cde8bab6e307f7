// Help pages, which commander lays out.
import { commander, spellingOf } from "../server/config/arguments.js";
import { type Flag, flagName } from "../server/config/flags.js";
import type { Command, Group } from "./command.js";

const WIDTH = 100;

function termOf(key: string, flag: Flag<unknown>): string {
  const placeholder = flag.kind?.placeholder;
  const value = placeholder ? (flag.bare === undefined ? ` ${placeholder}` : ` [${placeholder}]`) : "";
  const negation = !flag.kind && flag.default ? "[no-]" : "";
  return `${flag.short ? `-${flag.short},` : "   "} --${negation}${flagName(key)}${value}`;
}

function meaningOf(flag: Flag<unknown>): string {
  const notes = [flag.default && `default ${flag.default}`, flag.repeatable && "repeatable"].filter(Boolean);
  return flag.help + (notes.length > 0 ? ` (${notes.join(", ")})` : "");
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
  const { Command, Option } = commander();
  const page = new Command(name)
    .helpOption(false)
    .helpCommand(false)
    .configureHelp({
      helpWidth: WIDTH,
      subcommandTerm: (inner) => inner.name(),
    });
  if ("commands" in entry) {
    const { run, pair, status } = entry.commands;
    const shown = run ? [run, pair, status].flatMap((one) => one ?? []) : [entry];
    page.usage("COMMAND [flags]").description(`${entry.summary}.`);
    for (const [word, { summary }] of Object.entries(entry.commands)) page.command(word).summary(summary);
    return `${page.helpInformation()}\n${examples(shown.flatMap(firstExamples))}\n\n\`${name} COMMAND --help\` tells more.`;
  }
  const rows = Object.entries(entry.flags).filter(([, flag]) => !flag.hidden);
  page.usage(
    [rows.length > 0 && "[flags]", entry.runsProgram && "--", entry.operands].filter(Boolean).join(" "),
  );
  page.description(`${entry.summary}. ${entry.description ?? ""}`.trim());
  for (const [key, flag] of rows) {
    const option = new Option(spellingOf(key, flag), meaningOf(flag)).helpGroup("Flags:");
    page.addOption(Object.assign(option, { flags: termOf(key, flag) }));
  }
  return `${page.helpInformation().replace(/ $/m, "")}\n${examples(entry.examples)}`;
}
