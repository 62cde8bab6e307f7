// The trust file: one peer a line, as `ID [name=NAME] [ports=PORTS] [ADDRESS or CIDR]...`.
import net from "node:net";
import { printable } from "../../src/core.js";
import { expected, type Kind } from "../config/flags.js";
import { formatPorts, includesPort, type PortRange, ports } from "../config/kinds.js";
import { checkDecoded } from "../config/read.js";
import { UserError } from "../errors.js";
import { parseId } from "./id.js";

export const TRUST_VERSION = 1;

export interface TrustEntry {
  readonly id: string;
  readonly name: string | undefined;
  /** Our ports that it may connect to; undefined for all. */
  readonly ports: readonly PortRange[] | undefined;
  /** The addresses and CIDRs that it may answer for when we connect. */
  readonly addresses: readonly string[];
}

export const peerName: Kind<string> = {
  placeholder: "NAME",
  parse(text) {
    if (/^[\p{L}\p{N}_][\p{L}\p{M}\p{N}_.@:-]{0,252}$/u.test(text)) return text.normalize();
    throw expected("a name of letters, digits and _ . @ : -", text);
  },
};

const familyOf = (host: string): "ipv4" | "ipv6" => (host.includes(":") ? "ipv6" : "ipv4");
const withoutZone = (host: string): string => host.replace(/%[^/]*/, "");

/** An address or CIDR in canonical text. */
export function parseNetwork(text: string): string {
  const [, host = "", length] = /^\[?([^\]/]*)\]?(?:\/(\d{1,3}))?$/.exec(withoutZone(text)) ?? [];
  if (!net.isIP(host) || Number(length) > (net.isIPv4(host) ? 32 : 128)) {
    throw expected("an address or CIDR, such as 192.0.2.7, 192.0.2.0/24 or 2001:db8::/32", text);
  }
  const { address } = new net.SocketAddress({ address: host, family: familyOf(host) });
  const mapped = /^::ffff:(\d+\..*)/.exec(address)?.[1];
  if (mapped && length === undefined) return mapped;
  if (mapped && Number(length) >= 96) return `${mapped}/${Number(length) - 96}`;
  return length === undefined ? address : `${address}/${Number(length)}`;
}

/** Undefined for a line with no entry. Throws a UserError for one that makes no sense. */
export function parseEntry(line: string): TrustEntry | undefined {
  const [first, ...words] = line
    .replace(/#.*/s, "")
    .trim()
    .replace(/\s+/g, " ")
    .replace(/ ?([=,]) ?/g, "$1")
    .split(" ");
  if (!first || first.toLowerCase() === "version") return undefined;
  const id = parseId(first);
  let name: string | undefined;
  let allowed: PortRange[] | undefined;
  const addresses: string[] = [];
  for (const word of words) {
    checkDecoded(word);
    const [, key, value = ""] = /^(\w+)=(.*)$/.exec(word) ?? [];
    if (key === undefined) addresses.push(...word.split(",").map(parseNetwork));
    else if (key.toLowerCase() === "name") name = peerName.parse(value);
    else if (key.toLowerCase() === "ports") allowed = [...(allowed ?? []), ...ports.parse(value)];
    else throw expected("name=NAME, ports=PORTS or an address", word);
  }
  return { id, name, ports: allowed, addresses };
}

export function formatEntry(entry: TrustEntry): string {
  const words = [entry.name && `name=${entry.name}`, entry.ports && `ports=${formatPorts(entry.ports)}`];
  return [entry.id, ...words.filter(Boolean), ...entry.addresses].join(" ");
}

/** Throws a UserError if the text is of a version that this program would misread. */
export function checkVersion(file: string, lines: readonly string[]): void {
  lines.forEach((line, index) => {
    const version = /^\s*version\b[\s=]*([^\s#]*)/i.exec(line)?.[1];
    if (version === undefined || version === String(TRUST_VERSION)) return;
    const place = `${printable(file)}:${index + 1}`;
    throw new UserError(`${place}: this quicify reads version ${TRUST_VERSION}, not "${printable(version)}"`);
  });
}

/** One list for each family, because a BlockList would find every IPv4 address inside ::/0. */
type Networks = Readonly<Record<"ipv4" | "ipv6", net.BlockList>>;

function networkList(networks: readonly string[]): Networks {
  const result = { ipv4: new net.BlockList(), ipv6: new net.BlockList() };
  for (const [host = "", length] of networks.map((network) => network.split("/"))) {
    const family = familyOf(host);
    result[family].addSubnet(host, Number(length ?? (family === "ipv4" ? 32 : 128)), family);
  }
  return result;
}

function covers(networks: Networks, host: string): boolean {
  return networks[familyOf(host)].check(withoutZone(host), familyOf(host));
}

/** The file at one moment. It knows nothing of the host's own key, or of authorities. */
export class Trust {
  private readonly byId = new Map<string, TrustEntry[]>();
  private everyNetwork: Networks | undefined;

  constructor(
    readonly entries: readonly TrustEntry[],
    /** "FILE:LINE: cause" for each line that grants nothing because it makes no sense. */
    readonly problems: readonly string[] = [],
  ) {
    for (const entry of entries) this.byId.set(entry.id, [...(this.byId.get(entry.id) ?? []), entry]);
  }

  /** A key on several lines has the rights of them all; this is the first. */
  find(id: string): TrustEntry | undefined {
    return this.byId.get(id)?.[0];
  }

  mayConnect(id: string, port: number): boolean {
    return this.byId.get(id)?.some((entry) => !entry.ports || includesPort(entry.ports, port)) ?? false;
  }

  mayAnswer(id: string, host: string): boolean {
    return covers(networkList(this.byId.get(id)?.flatMap((entry) => entry.addresses) ?? []), host);
  }

  /** Does any entry cover this address? */
  names(host: string): boolean {
    this.everyNetwork ??= networkList(this.entries.flatMap((entry) => entry.addresses));
    return covers(this.everyNetwork, host);
  }
}

/** A bad line costs only its own peer, so that one slip neither cuts off the rest nor keeps a removed one. */
export function parseTrust(file: string, text: string): Trust {
  const lines = text.split("\n");
  checkVersion(file, lines);
  const problems: string[] = [];
  const entries = lines.flatMap((line, index) => {
    try {
      return parseEntry(line) ?? [];
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      problems.push(`${printable(file)}:${index + 1}: ${error.message}`);
      return [];
    }
  });
  return new Trust(entries, problems);
}
