// Reading, following and editing the trust file. Edits leave the user's comments and other lines as they are.
import fs from "node:fs";
import { messageOf, printable } from "../../src/core.js";
import { readTextIfPresent } from "../config/read.js";
import { updateText } from "../config/write.js";
import { quoted, UserError } from "../errors.js";
import {
  checkVersion,
  formatEntry,
  parseEntry,
  parseTrust,
  TRUST_VERSION,
  Trust,
  type TrustEntry,
} from "./trust.js";

const HEADER = `# The peers that this host trusts, one a line: ID [name=NAME] [ports=PORTS] [ADDRESS or CIDR]...
version ${TRUST_VERSION}
`;
const POLL_INTERVAL = 500;

export function readTrust(file: string): Trust {
  return parseTrust(file, readTextIfPresent(file) ?? "");
}

function stampOf(file: string): string {
  try {
    const status = fs.statSync(file, { throwIfNoEntry: false });
    return status ? `${status.ino} ${status.size} ${status.ctimeMs}` : "absent";
  } catch {
    return "unreadable";
  }
}

/**
 * Follows the trust file. It looks at the file for each decision, so `trust add` holds as soon as it returns,
 * and on a timer, because inotify misses network file systems and links that are swapped.
 */
export class TrustFile {
  private stamp: string;
  private trust: Trust;
  private readonly timer = setInterval(() => this.current(), POLL_INTERVAL).unref();

  /** `onChange` is called after each change, never from inside `current`. */
  constructor(
    readonly file: string,
    private readonly onChange: (trust: Trust) => void = () => {},
  ) {
    this.stamp = stampOf(file);
    this.trust = this.read();
  }

  /** Never throws: a file that cannot be read trusts no one, and says why in `problems`. */
  current(): Trust {
    const stamp = stampOf(this.file);
    if (stamp !== this.stamp) {
      this.stamp = stamp;
      this.trust = this.read();
      setImmediate(() => this.onChange(this.trust));
    }
    return this.trust;
  }

  close(): void {
    clearInterval(this.timer);
  }

  private read(): Trust {
    try {
      return readTrust(this.file);
    } catch (error) {
      return new Trust([], [messageOf(error)]);
    }
  }
}

interface Line {
  text: string;
  readonly entry: TrustEntry | undefined;
}

function lineOf(text: string): Line {
  try {
    return { text, entry: parseEntry(text) };
  } catch {
    return { text, entry: undefined };
  }
}

function edit(file: string, change: (lines: Line[]) => Line[]): Promise<void> {
  return updateText(file, (text) => {
    const lines = (text?.trim() ? text : HEADER).trimEnd().split("\n");
    checkVersion(file, lines);
    return change(lines.map(lineOf))
      .map((line) => `${line.text}\n`)
      .join("");
  });
}

/** Adds a peer. A known one gains the addresses, and takes the name and ports if they are given. */
export async function addTrust(file: string, added: TrustEntry): Promise<TrustEntry> {
  let result = added;
  await edit(file, (lines) => {
    if (
      added.name &&
      lines.some(({ entry }) => entry && entry.name === added.name && entry.id !== added.id)
    ) {
      throw new UserError(
        `another identity is named ${added.name}; choose another name, or \`quicify trust remove ${added.name}\` first`,
      );
    }
    const own = lines.filter(({ entry }) => entry?.id === added.id);
    const known = own.flatMap(({ entry }) => entry ?? []);
    const limited = known.length > 0 && known.every((entry) => entry.ports);
    result = {
      id: added.id,
      name: added.name ?? known.find((entry) => entry.name)?.name,
      ports: added.ports ?? (limited ? known.flatMap((entry) => entry.ports ?? []) : undefined),
      addresses: [...new Set([...known, added].flatMap((entry) => entry.addresses))],
    };
    const comments = own.flatMap(({ text }) => /#.*/s.exec(text)?.[0] ?? []);
    const merged = { text: [formatEntry(result), ...comments].join(" "), entry: result };
    if (own.length === 0) return [...lines, merged];
    return lines.flatMap((line) => (line === own[0] ? merged : own.includes(line) ? [] : line));
  });
  return result;
}

/** Removes the peers with these identities or names: all of them, or none if one is unknown. */
export async function removeTrust(file: string, peers: readonly string[]): Promise<TrustEntry[]> {
  let removed: TrustEntry[] = [];
  await edit(file, (lines) => {
    const entries = lines.flatMap(({ entry }) => entry ?? []);
    const ids = peers.flatMap((peer) => {
      const found = entries.filter(({ id, name }) => id === peer.toLowerCase() || name === peer.normalize());
      if (found.length === 0)
        throw new UserError(`${printable(file)} has no identity or name ${quoted(peer)}`);
      return found.map(({ id }) => id);
    });
    removed = entries.filter(({ id }) => ids.includes(id));
    return lines.filter(({ entry }) => !entry || !removed.includes(entry));
  });
  return removed;
}
