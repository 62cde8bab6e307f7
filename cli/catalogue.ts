import type { Command, Group } from "./command.js";

const fs = process.getBuiltinModule("node:fs");

export function commandNames(): string[] {
  const files = fs.readdirSync(`${import.meta.dirname}/commands`);
  return files.filter((file) => file.endsWith(".js")).map((file) => file.slice(0, -3));
}

export async function loadCommand(name: string): Promise<Command | Group> {
  return ((await import(`./commands/${name}.js`)) as { default: Command | Group }).default;
}

/** The whole program, which only help and completion need. */
export async function loadEveryCommand(): Promise<Group> {
  const entries = await Promise.all(commandNames().map(async (name) => [name, await loadCommand(name)]));
  return {
    summary: "Moves unmodified Linux programs from TCP to QUIC",
    commands: Object.fromEntries(entries),
  };
}
