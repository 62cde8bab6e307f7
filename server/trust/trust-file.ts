// Reading the trust file, and following its changes.
import fs from "node:fs";
import { loadAddon, messageOf } from "../../src/core.js";
import { isShortage, ReadError, readTextIfPresent } from "../config/read.js";
import { parseTrust, Trust } from "./trust.js";

const POLL_INTERVAL = 250;
/** Within this time of a change, a second one may leave the file's times as they are. */
const CLOCK_GRAIN = 50;
/** How long a file that someone has made unreadable counts as it was. */
const PATIENCE = 5000;
/** How long a file that has just been emptied or moved away is taken to be in the middle of a save. */
const SAVE_TIME = 450;
const STAMP_LENGTH = 48;

/** Gives a function that says whether the file has changed since it was last asked. */
function changesOf(file: string): () => boolean {
  const { fileChanged } = loadAddon<{ fileChanged(path: Uint8Array, stamp: Uint8Array): number }>(
    "server.node",
  );
  const [path, stamp] = [Buffer.from(`${file}\0`), new Uint8Array(STAMP_LENGTH)];
  return () => fileChanged(path, stamp) === 1;
}

export function readTrust(file: string): Trust {
  return parseTrust(file, readTextIfPresent(file) ?? "");
}

/**
 * Follows the trust file. It looks at the file for each decision, so `trust add` holds as soon as it returns,
 * and on a timer, because inotify misses network file systems and links that are swapped.
 */
export class TrustFile {
  /** Why the file cannot be used now. It then admits no one, but takes nothing away from those already in. */
  fault: string | undefined;
  /** Why the last read failed, if it did. */
  readError: string | undefined;
  private trust = new Trust([]);
  /** Undefined while the file has to be read at the next look, whether it has changed or not. */
  private stamp: string | undefined;
  private text: string | undefined;
  private failingSince = Number.POSITIVE_INFINITY;
  private savedBy = 0;
  private noticeDue: number | undefined;
  private readonly hasChanged: () => boolean;
  private readonly timer = setInterval(() => this.poll(), POLL_INTERVAL).unref();

  /** `onChange` is called a moment after a change, so that an editor has time to finish writing. */
  constructor(
    readonly file: string,
    private readonly onChange: (trust: Trust) => void = () => {},
  ) {
    this.hasChanged = changesOf(file);
    this.current();
    this.noticeDue = undefined;
  }

  /** What the file held when it could last be used. Never throws. */
  current(): Trust {
    if (!this.hasChanged() && this.stamp !== undefined) return this.trust;
    try {
      const status = fs.statSync(this.file, { throwIfNoEntry: false });
      const stamp = status ? `${status.ino} ${status.size} ${status.ctimeMs}` : "absent";
      if (stamp === this.stamp) return this.trust;
      const isRecent = status && Math.abs(Date.now() - status.ctimeMs) < CLOCK_GRAIN;
      this.take(readTextIfPresent(this.file) ?? "");
      this.stamp = isRecent ? undefined : stamp;
    } catch (error) {
      this.failed(error instanceof ReadError ? error : new ReadError(this.file, error));
    }
    return this.trust;
  }

  /** The file had text a moment ago, and has none. What it limited must not be let in meanwhile. */
  get isBeingSaved(): boolean {
    return performance.now() < this.savedBy;
  }

  close(): void {
    clearInterval(this.timer);
  }

  private take(text: string): void {
    if (text === this.text && !this.readError) return;
    this.savedBy = this.text && !text ? performance.now() + SAVE_TIME : 0;
    this.text = text;
    this.readError = this.fault = undefined;
    this.failingSince = Number.POSITIVE_INFINITY;
    try {
      this.trust = parseTrust(this.file, text);
    } catch (error) {
      this.fault = messageOf(error);
    }
    this.changed();
  }

  private failed(error: ReadError): void {
    this.stamp = undefined;
    if (!this.readError) this.changed();
    this.readError = error.message;
    this.failingSince = Math.min(this.failingSince, Date.now());
    const mayPass = isShortage(error) || Date.now() - this.failingSince < PATIENCE;
    if (this.fault || (mayPass && this.text !== undefined)) return;
    this.fault = error.message;
    this.changed();
  }

  private changed(): void {
    this.noticeDue ??= performance.now() + POLL_INTERVAL;
  }

  private poll(): void {
    this.current();
    if (this.noticeDue === undefined || performance.now() < this.noticeDue || this.isBeingSaved) return;
    this.noticeDue = undefined;
    this.onChange(this.trust);
  }
}
