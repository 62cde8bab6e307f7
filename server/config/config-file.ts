// The TOML file: a version, and one section for each table of flags.
import os from "node:os";
import path from "node:path";
import { parse, stringify, TomlError } from "smol-toml";
import { printable } from "../../src/core.js";
import { quoted, UserError } from "../errors.js";
import { suggestion } from "./arguments.js";
import { type Flag, flagName, type Given, isPath, type Table } from "./flags.js";
import { checkDecoded, decodeText } from "./read.js";

const CONFIG_VERSION = 1;

/** The file cannot name another. */
const keysOf = (table: Table): string[] => Object.keys(table).filter((key) => key !== "config");

function parseToml(file: string, text: string): Record<string, unknown> {
  try {
    return parse(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const cause = printable(error.message.split("\n")[0]?.replace("Invalid TOML document: ", "") ?? "");
    const line = quoted(text.split("\n")[error.line - 1]?.trim() ?? "");
    const hint = /value|number|date|newline/.test(cause) ? ". Text and times go in straight quotes" : "";
    throw new UserError(`${printable(file)}:${error.line}: ${cause}, in ${line}${hint}`);
  }
}

/** The parser keeps no positions, so this finds the line on which the last of these nested keys is set. */
function lineOf(text: string, keys: readonly string[]): number {
  const lines = text.split("\n");
  const wordsOf = (line: string): string[] => line.replace(/#.*/, "").split(/[\s"'[\]{}.,=]+/);
  let at = 0;
  for (const key of keys) {
    const found = lines.findIndex(
      (line, index) => index >= at && line.includes(key) && wordsOf(line).includes(key),
    );
    at = Math.max(at, found);
  }
  return at + 1;
}

function isTable(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Date);
}

/** A table or a list may be nested too deeply to print. */
function shown(value: unknown): string {
  if (Array.isArray(value)) return "a list";
  return isTable(value) ? "a table" : printable(JSON.stringify(value));
}

/** Runs `step`, and says where it was in any UserError. Finding that out reads the whole file. */
function at<Result>(where: () => string, step: () => Result): Result {
  try {
    return step();
  } catch (error) {
    throw error instanceof UserError ? new UserError(`${where()}: ${error.message}`, error.status) : error;
  }
}

function textsOf(flag: Flag<unknown>, value: unknown, folder: string): string[] {
  if (flag.bare !== undefined && typeof value === "boolean") return value ? [flag.bare] : [];
  if (Array.isArray(value) && !flag.repeatable) throw new UserError("takes one value, not a list");
  const texts = (Array.isArray(value) ? value : [value]).map((item: unknown) => {
    const wanted = flag.kind ? ["string", "number"] : ["boolean"];
    if (!wanted.includes(typeof item)) {
      throw new UserError(`expected ${flag.kind?.placeholder ?? "true or false"}, not ${shown(item)}`);
    }
    const text = String(item).trim();
    checkDecoded(text);
    if (!isPath(flag) || text === "") return text;
    return path.resolve(
      folder,
      text.replace(/^~(?=\/)/, () => os.homedir()),
    );
  });
  flag.read(texts);
  return texts;
}

/** Checks the whole file, and gives each section's settings as if they had been typed as flags. */
export function parseConfig<Section extends string>(
  file: string,
  bytes: Uint8Array,
  sections: Record<Section, Table>,
): Partial<Record<Section, Given>> {
  // Text copied from a web page brings no-break spaces, which TOML does not count as spaces.
  const text = decodeText(bytes).replace(/[\u00A0\u2007\u202F]/g, " ");
  const place = (...keys: string[]): string => `${printable(file)}:${lineOf(text, keys)}`;
  const unknown = (name: string, known: string[], what: string): string => {
    const owners = Object.entries<Table>(sections).filter(([, table]) =>
      keysOf(table).map(flagName).includes(name),
    );
    if (owners.length > 0)
      return `${name} belongs under ${owners.map(([owner]) => `[${owner}]`).join(" or ")}`;
    return `there is no ${what} ${quoted(name)}${suggestion(name, known)}`;
  };

  const { version = CONFIG_VERSION, ...document } = parseToml(file, text);
  if (version !== CONFIG_VERSION && version !== String(CONFIG_VERSION)) {
    const found = shown(version);
    throw new UserError(`${place("version")}: this quicify reads version ${CONFIG_VERSION}, not ${found}`);
  }
  const result: Partial<Record<Section, Given>> = {};
  for (const [section, content] of Object.entries(document)) {
    if (!Object.hasOwn(sections, section)) {
      throw new UserError(`${place(section)}: ${unknown(section, Object.keys(sections), "section")}`);
    }
    if (!isTable(content)) throw new UserError(`${place(section)}: write this section as [${section}]`);
    const table = sections[section as Section];
    const entries = Object.entries(content).map(([name, value]) => {
      const key = keysOf(table).find((candidate) => flagName(candidate) === name);
      const flag = key && table[key];
      const where = (): string => place(section, name);
      if (!flag) throw new UserError(`${where()}: ${unknown(name, keysOf(table).map(flagName), "setting")}`);
      return [
        key,
        at(
          () => `${where()}: ${name}`,
          () => textsOf(flag, value, path.dirname(file)),
        ),
      ];
    });
    result[section as Section] = Object.fromEntries(entries);
  }
  return result;
}

function formatSetting(key: string, flag: Flag<unknown>, given: readonly string[] | undefined): string {
  const name = flagName(key);
  const texts = given ?? [flag.default ?? (flag.kind ? [] : "false")].flat();
  const values = texts.map((text) => {
    if (!flag.kind) return text === "true";
    if (isPath(flag)) return path.resolve(text);
    return /^(0|[1-9]\d{0,14})$/.test(text) ? Number(text) : text;
  });
  const value = flag.repeatable ? values : values.at(-1);
  if (value === undefined) return `# ${name} is not set`;
  return (given ? "" : "# ") + stringify({ [name]: value }).trim();
}

/** A file that gives these settings, with the others as comments. */
export function formatConfig<Section extends string>(
  sections: Record<Section, Table>,
  given: Record<Section, Given>,
): string {
  const parts = Object.entries<Table>(sections).map(([section, table]) => {
    const lines = keysOf(table).map((key) =>
      formatSetting(key, table[key] as Flag<unknown>, given[section as Section][key]),
    );
    return [`[${section}]`, ...lines].join("\n");
  });
  return [`version = ${CONFIG_VERSION}`, ...parts].join("\n\n");
}
