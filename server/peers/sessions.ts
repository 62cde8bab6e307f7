// Tickets and address tokens, kept on disk so that a connection after a restart starts fast too.
import { messageOf } from "../../src/core.js";
import { readTextIfPresent } from "../config/read.js";
import { writeAtomically } from "../config/write.js";
import type { Log } from "../log.js";
import { Memo } from "./memo.js";

const SESSIONS_VERSION = 1;
const MAX_ENTRIES = 1024;
const MAX_ENTRY_BYTES = 8192;
/** A write waits for the disk, so changes are gathered for this long. */
const SAVE_DELAY = 10_000;

type Entry = readonly [key: string, base64: string, expires: number];

function isEntry(value: unknown): value is Entry {
  return Array.isArray(value) && value.map((item) => typeof item).join() === "string,string,number";
}

/** Throws for text that is not a file of this version. */
export function parseSessions(text: string): Entry[] {
  const { version, entries } = (JSON.parse(text) ?? {}) as { version?: unknown; entries?: unknown };
  if (version !== SESSIONS_VERSION) throw new Error(`it is not of version ${SESSIONS_VERSION}`);
  if (!Array.isArray(entries) || !entries.every(isEntry)) throw new Error("its entries are malformed");
  return entries;
}

/** Losing the file costs one full handshake for each peer, so no fault of it is fatal. */
export class Sessions {
  private readonly entries = new Memo<string>(MAX_ENTRIES);
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly file: string,
    private readonly log: Log,
  ) {
    try {
      const text = readTextIfPresent(file);
      for (const [key, value, expires] of text ? parseSessions(text) : [])
        this.entries.set(key, value, expires);
    } catch (error) {
      log.warn("ignoring the saved sessions", { file, cause: messageOf(error) });
    }
  }

  /** Each is given out once, since a second use would let an observer link two connections. */
  take(key: string): Uint8Array | undefined {
    const value = this.entries.get(key);
    if (value === undefined) return undefined;
    this.entries.delete(key);
    this.changed();
    return Buffer.from(value, "base64");
  }

  keep(key: string, bytes: Uint8Array, expires: number): void {
    if (bytes.length > MAX_ENTRY_BYTES) return;
    this.entries.set(key, Buffer.from(bytes).toString("base64"), expires);
    this.changed();
  }

  /** Writes any change now. */
  save(): void {
    if (!this.timer) return;
    clearTimeout(this.timer);
    this.timer = undefined;
    try {
      writeAtomically(this.file, JSON.stringify({ version: SESSIONS_VERSION, entries: this.entries.list() }));
    } catch (error) {
      this.log.warn("cannot save the sessions", { cause: messageOf(error) });
    }
  }

  private changed(): void {
    this.timer ??= setTimeout(() => this.save(), SAVE_DELAY).unref();
  }
}
