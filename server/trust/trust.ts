// The trust file at one moment. It knows nothing of the host's own key, or of authorities.
import { printable } from "../../src/core.js";
import type { PortRange } from "../config/kinds.js";
import { UserError } from "../errors.js";
import { AddressIndex, isHostName } from "./addresses.js";
import { isCertificateName, parseEntry, type TrustEntry, versionOf, whoOf } from "./entry.js";

/** A file with more is some other file. */
const MAX_PROBLEMS = 1000;

/** In order, with those that touch joined. */
export function joinRanges(ranges: readonly PortRange[]): PortRange[] {
  const joined: [number, number][] = [];
  for (const [first, last] of ranges.toSorted(([a], [b]) => a - b)) {
    const previous = joined.at(-1);
    if (previous && first <= previous[1]) previous[1] = Math.max(previous[1], last);
    else joined.push([first, last]);
  }
  return joined;
}

/** What all the lines about one key or certificate name allow together. */
export class Grant {
  readonly name: string | undefined;
  readonly ports: readonly PortRange[] | undefined;
  readonly hostNames: readonly string[];

  /** `problem` is that of a line about it which makes no sense. */
  constructor(
    readonly id: string,
    entries: readonly TrustEntry[],
    readonly problem: string | undefined,
  ) {
    this.name = entries.find((entry) => entry.name)?.name;
    const limited = entries.every((entry) => entry.ports);
    this.ports = limited ? joinRanges(entries.flatMap((entry) => entry.ports ?? [])) : undefined;
    this.hostNames = [...new Set(entries.flatMap((entry) => entry.addresses.filter(isHostName)))];
  }

  mayConnect(port: number): boolean {
    const { ports } = this;
    if (!ports) return true;
    let [low, high] = [0, ports.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (ports[middle][1] < port) low = middle + 1;
      else high = middle;
    }
    return low < ports.length && ports[low][0] <= port;
  }
}

export class Trust {
  /** Gives the `id` of each entry. */
  readonly addresses = new AddressIndex<string>();
  readonly hasCertificateNames: boolean;
  private readonly grants = new Map<string, Grant>();

  /**
   * `problems` has "FILE:LINE: cause" for each line that makes no sense, and `spoilt` has them by whom they are
   * about. Such a line may have been meant as a limit, so it counts as an entry that allows nothing.
   */
  constructor(
    readonly entries: readonly TrustEntry[],
    readonly problems: readonly string[] = [],
    spoilt: ReadonlyMap<string, string> = new Map(),
  ) {
    const byId = new Map<string, TrustEntry[]>([...spoilt.keys()].map((id) => [id, []]));
    for (const entry of entries) {
      if (!byId.get(entry.id)?.push(entry)) byId.set(entry.id, [entry]);
      for (const address of entry.addresses) this.addresses.add(address, entry.id);
    }
    for (const [id, own] of byId) this.grants.set(id, new Grant(id, own, spoilt.get(id)));
    this.hasCertificateNames = [...byId.keys()].some(isCertificateName);
  }

  find(id: string): Grant | undefined {
    return this.grants.get(id);
  }

  /** Does an address or CIDR of its own cover this one? */
  mayAnswer(id: string, host: string): boolean {
    return this.addresses.covering(host).some((ids) => ids.has(id));
  }
}

/** A bad line costs only its own peer, so that one slip neither cuts off the rest nor keeps a removed one. */
export function parseTrust(file: string, text: string): Trust {
  const lines = text.split("\n");
  const version = versionOf(file, lines);
  const problems: string[] = [];
  const spoilt = new Map<string, string>();
  const entries: TrustEntry[] = [];
  lines.forEach((line, index) => {
    try {
      const entry = line && parseEntry(line, version);
      if (entry) entries.push(entry);
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      const problem = `${printable(file)}:${index + 1}: ${error.message}`;
      if (problems.push(problem) > MAX_PROBLEMS) {
        throw new UserError(`over ${MAX_PROBLEMS} lines make no sense; the first is ${problems[0]}`);
      }
      const id = whoOf(line);
      if (id) spoilt.set(id, problem);
    }
  });
  return new Trust(entries, problems, spoilt);
}
