// Tables of flags. One table gives a command's parser, its help, its completion and its part of the TOML file.
import { quoted, USAGE, UserError, within } from "../errors.js";

/** A kind of value. `parse` throws a UserError for text that is not one. */
export interface Kind<Value> {
  /** Stands for the value in help. FILE, DIR and SOCKET complete as paths, and are paths in the TOML file. */
  readonly placeholder: string;
  readonly choices?: readonly string[];
  parse(text: string): Value;
  /** Text that `parse` reads back. */
  format?(value: Value): string;
}

interface Extras {
  /** One letter. */
  readonly short?: string;
  /** Lets the value be left out, and gives the text that then stands in. */
  readonly bare?: string;
  readonly hidden?: boolean;
}

export interface Flag<Value> extends Extras {
  readonly help: string;
  /** Undefined for a flag that takes no value. */
  readonly kind?: Kind<unknown>;
  readonly repeatable?: boolean;
  /** As a user would type it. */
  readonly default?: string;
  /** The value, from the text of each time that the flag was given. */
  read(texts: readonly string[]): Value;
}

/** Keys are in camel case: `allowUser` is `--allow-user`, and `allow-user` in the TOML file. */
export type Table = Readonly<Record<string, Flag<unknown>>>;
export type Values<T extends Table> = { readonly [Key in keyof T]: ReturnType<T[Key]["read"]> };
/** The texts given for some of a table's keys. */
export type Given = Readonly<Record<string, readonly string[]>>;

export function expected(what: string, text: string): UserError {
  return new UserError(`expected ${what}, not ${quoted(text)}`, USAGE);
}

/** On with `--name`, off with `--no-name`. */
export function toggle(help: string, extras: Extras & { default?: "true" } = {}): Flag<boolean> {
  const parse = (text = "false"): boolean => {
    if (text !== "true" && text !== "false") throw expected("true or false", text);
    return text === "true";
  };
  return { ...extras, help, read: (texts) => parse(texts.at(-1) ?? extras.default) };
}

/** Takes one value; the last one given counts. */
export function option<Value>(
  kind: Kind<Value>,
  help: string,
  extras: Extras & { default: string },
): Flag<Value>;
export function option<Value>(kind: Kind<Value>, help: string, extras?: Extras): Flag<Value | undefined>;
export function option<Value>(
  kind: Kind<Value>,
  help: string,
  extras: Extras & { default?: string } = {},
): Flag<Value | undefined> {
  const read = (texts: readonly string[]): Value | undefined => {
    const text = texts.at(-1) ?? extras.default;
    return text === undefined ? undefined : kind.parse(text);
  };
  return { ...extras, kind, help, read };
}

/** For a value with commas, such as ports. Given many times, it is as if they were joined. */
export function joined<Value>(kind: Kind<Value>, help: string): Flag<Value | undefined> {
  return { kind, help, read: (texts) => (texts.length > 0 ? kind.parse(texts.join(",")) : undefined) };
}

/** May be given many times. */
export function list<Value>(kind: Kind<Value>, help: string, extras: Extras = {}): Flag<readonly Value[]> {
  return { ...extras, kind, help, repeatable: true, read: (texts) => texts.map((text) => kind.parse(text)) };
}

export function flagName(key: string): string {
  return key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

export function isPath(flag: Flag<unknown>): boolean {
  return ["FILE", "DIR", "SOCKET"].includes(flag.kind?.placeholder ?? "");
}

export function readValues<T extends Table>(table: T, given: Given): Values<T> {
  const entries = Object.entries(table).map(([key, flag]) => [
    key,
    within(`--${flagName(key)}`, () => flag.read(given[key] ?? [])),
  ]);
  return Object.fromEntries(entries) as Values<T>;
}
