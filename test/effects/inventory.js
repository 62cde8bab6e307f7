// Everything that a user can set, found in the source and not in any list of ours.
import fs from "node:fs";
import path from "node:path";
import { loadEveryCommand } from "#cli/catalogue";
import { flagName } from "#server/config/flags";
import { ROOT } from "../support/processes.js";

const OF_OPTIONS =
  /^export (?:interface|type) (\w*Options|Settings|ServerPolicy|ClientAuth|FetchInit|BufferLimits)\b/gm;

/** Each member of the library's types of options, as "Type.member". HTTP/3's have "http3 " before them. */
export function libraryOptions() {
  const files = fs
    .readdirSync(path.join(ROOT, "src"), { recursive: true })
    .filter((name) => name.endsWith(".ts"));
  return files.flatMap((file) => {
    const source = fs.readFileSync(path.join(ROOT, "src", file), "utf8");
    return [...source.matchAll(OF_OPTIONS)].flatMap(({ 1: type, index }) => {
      const [declaration] = source.slice(index).split(/\n\n(?=\S)/);
      const members = declaration.matchAll(/^ +(?:readonly (\w+)\??:|(\w+)\??\()/gm);
      return [...members].map(
        ([, field, method]) => `${file.includes("http3") ? "http3 " : ""}${type}.${field ?? method}`,
      );
    });
  });
}

/** Each flag by its name, as in "server --retry". One that commands share goes by the first of them. */
export async function everyFlag() {
  const { server, run, ...others } = (await loadEveryCommand()).commands;
  const names = new Map();
  const visit = (commands, before) => {
    for (const [name, entry] of Object.entries(commands)) {
      if (entry.commands) visit(entry.commands, `${before}${name} `);
      for (const [key, flag] of Object.entries(entry.flags ?? {})) {
        if (!names.has(flag)) names.set(flag, { name: `${before}${name} --${flagName(key)}`, key, flag });
      }
    }
  };
  visit({ server, run, ...others }, "");
  return new Map([...names.values()].map((entry) => [entry.name, entry]));
}
