// Editing the trust file. Edits leave the user's comments and other lines as they are.
import { printable } from "../../src/core.js";
import type { Kind } from "../config/flags.js";
import { type PortRange, ports } from "../config/kinds.js";
import { updateText } from "../config/write.js";
import { quoted, UserError } from "../errors.js";
import {
  formatEntry,
  isVersionLine,
  needsVersion2,
  parseEntry,
  parsePortLimit,
  TRUST_VERSION,
  type TrustEntry,
  versionOf,
  whoOf,
} from "./entry.js";
import { joinRanges, parseTrust } from "./trust.js";

const HEADER = `# The peers that this host trusts, one a line: ID [name=NAME] [ports=PORTS] [ADDRESS, CIDR or HOSTNAME]...
version ${TRUST_VERSION}
`;

/** The ports that a peer is to have, or those that it is to gain. */
export type PortChange = readonly PortRange[] | "any" | { readonly more: readonly PortRange[] };

export const portChange: Kind<PortChange> = {
  placeholder: "PORTS",
  parse: (text) =>
    text.startsWith("+")
      ? { more: ports.parse(text.replace(/(^|,)\+/g, "$1")) }
      : (parsePortLimit(text) ?? "any"),
};

export interface Addition extends Omit<TrustEntry, "ports"> {
  /** Undefined leaves a known peer's as they are. */
  readonly ports: PortChange | undefined;
}

interface Line {
  readonly text: string;
  /** From 1; 0 for a new line. */
  readonly number: number;
  readonly id: string | undefined;
  /** Undefined if the line has none, or makes no sense. */
  readonly entry: TrustEntry | undefined;
}

function lineOf(text: string, number: number, version: number): Line {
  try {
    const entry = parseEntry(text, version);
    return { text, number, id: entry?.id, entry };
  } catch {
    return { text, number, id: whoOf(text), entry: undefined };
  }
}

function invalid(file: string, { number }: Line): UserError {
  return new UserError(
    `${printable(file)}:${number}: correct or delete this line first; \`quicify trust list\` checks it`,
  );
}

/** A file stays at version 1, which an older quicify reads, until an entry needs more. No other line may gain by that. */
function upgraded(file: string, lines: readonly Line[]): Line[] {
  const changing = lines.find(
    ({ text, number, id, entry }) =>
      number > 0 && id && !entry !== !lineOf(text, number, TRUST_VERSION).entry,
  );
  if (changing) throw invalid(file, changing);
  return lines.map((line) =>
    isVersionLine(line.text) ? { ...line, text: line.text.replace("1", "2") } : line,
  );
}

function edit(file: string, change: (lines: Line[]) => Line[]): Promise<void> {
  return updateText(file, (text) => {
    // One that cannot be used at all is not edited either.
    parseTrust(file, text ?? "");
    const texts = (text?.trim() ? text : HEADER).trimEnd().split("\n");
    const version = versionOf(file, texts);
    const lines = change(texts.map((line, index) => lineOf(line, index + 1, version)));
    const outgrown = version < 2 && lines.some(({ entry }) => entry && needsVersion2(entry));
    return (outgrown ? upgraded(file, lines) : lines).map((line) => `${line.text}\n`).join("");
  });
}

function portsAfter(known: readonly TrustEntry[], change: PortChange | undefined): TrustEntry["ports"] {
  if (change === "any") return undefined;
  if (change && !("more" in change)) return change;
  if (known.some((entry) => !entry.ports) || (known.length === 0 && !change)) return undefined;
  const ranges = known.flatMap((entry) => entry.ports ?? []);
  return change ? joinRanges([...ranges, ...change.more]) : ranges;
}

/** Puts one line in place of those that `isOwn` picks. It has their rights, with `added` laid over them. */
function merge(
  file: string,
  lines: Line[],
  isOwn: (line: Line) => boolean,
  added: Addition,
): [Line[], TrustEntry] {
  const own = lines.filter(isOwn);
  const spoilt = own.find(({ entry }) => !entry);
  if (spoilt) throw invalid(file, spoilt);
  const known = own.flatMap(({ entry }) => entry ?? []);
  const entry = {
    id: added.id,
    name: added.name ?? known.find(({ name }) => name)?.name,
    ports: portsAfter(known, added.ports),
    addresses: [...new Set([...known, added].flatMap(({ addresses }) => addresses))],
  };
  const comments = own.flatMap(({ text }) => /#.*/s.exec(text)?.[0] ?? []);
  const merged = { text: [formatEntry(entry), ...comments].join(" "), number: 0, id: entry.id, entry };
  if (own.length === 0) return [[...lines, merged], entry];
  return [lines.flatMap((line) => (line === own[0] ? merged : isOwn(line) ? [] : line)), entry];
}

/** The identities and certificate names that `peer` stands for. */
function lookUp(file: string, lines: readonly Line[], peer: string): Set<string | undefined> {
  const [who, name] = [whoOf(peer), peer.normalize()];
  const found = lines.filter(({ id, entry }) => id && (id === who || entry?.name === name));
  if (found.length === 0) throw new UserError(`${printable(file)} has no identity or name ${quoted(peer)}`);
  return new Set(found.map(({ id }) => id));
}

/** Adds a peer. A known one gains the addresses, and takes the name and ports if they are given. */
export async function addTrust(file: string, added: Addition): Promise<TrustEntry> {
  let result: TrustEntry | undefined;
  await edit(file, (lines) => {
    const { name, id } = added;
    if (name && lines.some(({ entry }) => entry?.name === name && entry.id !== id)) {
      throw new UserError(
        `another identity is named ${name}; choose another name. If that host has a new key: quicify trust replace ${name} ${id}`,
      );
    }
    [lines, result] = merge(file, lines, (line) => line.id === id, added);
    return lines;
  });
  return result as TrustEntry;
}

/** Gives the name, ports and addresses of the peer `old` to the identity `id`, in place of any that it has. */
export async function replaceTrust(file: string, old: string, id: string): Promise<TrustEntry> {
  let result: TrustEntry | undefined;
  await edit(file, (lines) => {
    const [oldId, ...others] = lookUp(file, lines, old);
    if (others.length > 0)
      throw new UserError(`several peers are named ${quoted(old)}; give the old identity`);
    if (oldId === id) throw new UserError(`${quoted(old)} has that identity already`);
    const rest = lines.filter((line) => line.id !== id);
    const addresses = lines.flatMap(({ entry }) => (entry?.id === id ? entry.addresses : []));
    [lines, result] = merge(file, rest, (line) => line.id === oldId, {
      id,
      name: undefined,
      ports: undefined,
      addresses,
    });
    return lines;
  });
  return result as TrustEntry;
}

/** Removes the peers with these identities or names: all of them, or none if one is unknown. */
export async function removeTrust(
  file: string,
  peers: readonly string[],
): Promise<Pick<TrustEntry, "id" | "name">[]> {
  const names = new Map<string, string | undefined>();
  await edit(file, (lines) => {
    const ids = new Set(peers.flatMap((peer) => [...lookUp(file, lines, peer)]));
    for (const { id, entry } of lines) if (id && ids.has(id)) names.set(id, names.get(id) ?? entry?.name);
    return lines.filter(({ id }) => !ids.has(id));
  });
  return [...names].map(([id, name]) => ({ id, name }));
}
