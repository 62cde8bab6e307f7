// One line of the trust file: `WHO [name=NAME] [ports=PORTS] [ADDRESS, CIDR or HOSTNAME]...`.
import { printable } from "../../src/core.js";
import { expected, type Kind } from "../config/flags.js";
import { formatPorts, type PortRange, ports } from "../config/kinds.js";
import { checkDecoded } from "../config/read.js";
import { quoted, USAGE, UserError } from "../errors.js";
import { asDnsName, asHostName, asNetwork, isHostName, parseAddress } from "./addresses.js";
import { parseId } from "./id.js";

/** Version 2 has host names, certificate names, and `none` and `any` for ports. In version 1 these grant nothing. */
export const TRUST_VERSION = 2;

export interface TrustEntry {
  /** An identity, or "dns:" or "uri:" and a name in a certificate. */
  readonly id: string;
  readonly name: string | undefined;
  /** Our ports that it may connect to; undefined for all. */
  readonly ports: readonly PortRange[] | undefined;
  /** The addresses, CIDRs and host names that it may answer for when we connect. */
  readonly addresses: readonly string[];
}

export const peerName: Kind<string> = {
  placeholder: "NAME",
  parse(text) {
    if (/^[\p{L}\p{N}_][\p{L}\p{M}\p{N}_.@:-]{0,252}$/u.test(text)) return text.normalize();
    throw expected("a name of letters, digits and _ . @ : -", text);
  },
};

export const isCertificateName = (id: string): boolean => /^(dns|uri):/i.test(id);

/** An identity or a certificate name, in canonical text. */
export function parseWho(text: string): string {
  const given = text.trim();
  if (!isCertificateName(given)) return parseId(given);
  const value = given.slice(4);
  if (value.includes("*")) {
    throw new UserError(
      `${quoted(given)}: a certificate name is matched whole, and cannot have a wildcard`,
      USAGE,
    );
  }
  if (/^u/i.test(given)) {
    if (/^[a-z][a-z\d+.-]*:[!"$-~]{1,2048}$/i.test(value)) return `uri:${value}`;
    throw expected("a URI without spaces or #, such as uri:spiffe://example.org/db", given);
  }
  const name = asDnsName(value);
  if (name) return `dns:${name}`;
  throw expected("a DNS name, such as dns:db.example", given);
}

/** An empty list for `none`, and undefined for `any`. */
export function parsePortLimit(text: string): readonly PortRange[] | undefined {
  const word = text.trim().toLowerCase();
  return word === "any" ? undefined : word === "none" ? [] : ports.parse(text);
}

export function formatPortLimit(limit: TrustEntry["ports"]): string {
  return limit ? formatPorts(limit) || "none" : "any";
}

export function needsVersion2({ id, ports: limit, addresses }: TrustEntry): boolean {
  return isCertificateName(id) || limit?.length === 0 || addresses.some(isHostName);
}

export function notInVersion1(what: string): UserError {
  return new UserError(`${what} needs the file's version line to say 2`);
}

/** The text before the comment. A # that touches a word may be meant as part of it, and then hides the rest. */
function withoutComment(line: string): string {
  const at = line.indexOf("#");
  if (at < 0) return line;
  const [text, comment] = [line.slice(0, at), line.slice(at + 1)];
  const lastWord = text.split(/\s/).at(-1) ?? "";
  const hides = /^(name=|uri:)/i.test(lastWord) ? /^\S/.test(comment) : false;
  if (lastWord === "" || !(hides || /\bports\s*=/i.test(comment))) return text;
  throw new UserError(
    `${quoted(`${lastWord}#`)}: a # starts a comment; put a space before it, or take it out`,
  );
}

export const isVersionLine = (line: string): boolean => /^\s*version\b/i.test(line);

/** The version that a file states, or the latest. Throws a UserError for one that this program would misread. */
export function versionOf(file: string, lines: readonly string[]): number {
  let least = TRUST_VERSION;
  lines.forEach((line, index) => {
    if (!isVersionLine(line)) return;
    const [version = "", ...more] = line
      .replace(/#.*/s, "")
      .replace(/^\s*version[\s=]*/i, "")
      .trim()
      .split(/\s+/);
    const place = `${printable(file)}:${index + 1}`;
    if (more.length > 0) throw new UserError(`${place}: the version must stand alone on its line`);
    if (version !== "1" && version !== "2") {
      throw new UserError(`${place}: this quicify reads versions 1 and 2, not "${printable(version, 8)}"`);
    }
    least = Math.min(least, Number(version));
  });
  return least;
}

/** Whom a line is about, even if the rest of it makes no sense. */
export function whoOf(line: string): string | undefined {
  try {
    return parseWho(/^\s*([^\s#]*)/.exec(line)?.[1] ?? "");
  } catch {
    return undefined;
  }
}

function checkNameGiven(rest: string, version: number): void {
  const [, word = ""] = /(?:^| )name= (\S+)/i.exec(rest) ?? [];
  if (asNetwork(word.split(",")[0] ?? "") || (version > 1 && word.includes(".") && asHostName(word))) {
    throw new UserError(`name= has no value, or a space before ${quoted(word)}`);
  }
}

/** Undefined for a line with no entry. Throws a UserError for one that makes no sense. */
export function parseEntry(line: string, version = TRUST_VERSION): TrustEntry | undefined {
  if (isVersionLine(line)) return undefined;
  const [first, ...others] = withoutComment(line).trim().split(/\s+/);
  if (!first) return undefined;
  const id = parseWho(first);
  if (version < 2 && isCertificateName(id)) throw notInVersion1("a certificate name");
  const rest = others.join(" ");
  checkNameGiven(rest, version);
  let name: string | undefined;
  const limits: string[] = [];
  const addresses: string[] = [];
  for (const word of rest ? rest.replace(/ ?([=,]) ?/g, "$1").split(" ") : []) {
    checkDecoded(word);
    const [, key, value = ""] = /^(\w+)=(.*)$/.exec(word) ?? [];
    if (key === undefined) for (const part of word.split(",")) addresses.push(parseAddress(part));
    else if (key.toLowerCase() === "name") name = peerName.parse(value);
    else if (key.toLowerCase() === "ports") limits.push(value);
    else throw expected("name=NAME, ports=PORTS or an address", word);
  }
  const allowed = limits.length > 0 ? parsePortLimit(limits.join(",")) : undefined;
  if (version < 2 && limits.length > 0 && !allowed?.length) throw notInVersion1(`ports=${limits[0]}`);
  const hostName = version < 2 && addresses.find(isHostName);
  if (hostName) throw notInVersion1(`the host name ${quoted(hostName)}`);
  return { id, name, ports: allowed, addresses };
}

export function formatEntry(entry: TrustEntry): string {
  const words = [entry.name && `name=${entry.name}`, entry.ports && `ports=${formatPortLimit(entry.ports)}`];
  return [entry.id, ...words.filter(Boolean), ...entry.addresses].join(" ");
}
