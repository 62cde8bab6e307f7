// The sockets and listeners of hooked programs, by the id in their tags.

import type { PathInfo } from "./protocol.js";
import type { KeepAlive } from "./tuning.js";

/** Failed connects whose cause the hook can still ask for. */
const MAX_FAILURES = 256;

export interface Entry {
  readonly id: number;
  /** The user whose it is. A program that showed the pass counts as the server's own user. */
  readonly user: number;
  /** A close is to reset the connection. A listener hands this down. */
  abortive: boolean;
  /** Stopping the server now would cut something off. */
  readonly busy: boolean;
  info(): PathInfo;
  /** The descriptors with which to answer a request for options. Unless `spare` is the first, close it. */
  options(spare: number): readonly number[];
  /** The program has changed an option that takes effect here. All but keep-alive are in the options' socket. */
  tune(keepAlive: KeepAlive): void;
}

export interface Failure {
  readonly user: number;
  readonly errno: number;
  readonly cause: string;
}

export class Registry {
  readonly entries = new Map<number, Entry>();
  readonly failures = new Map<number, Failure>();
  readonly clientsByPort = new Map<number, { releasePort(): void }>();

  add(entry: Entry): void {
    this.entries.set(entry.id, entry);
  }

  remove(entry: Entry): void {
    if (this.entries.get(entry.id) === entry) this.entries.delete(entry.id);
  }

  noteFailure({ id, user }: Entry, errno: number, cause: string): void {
    if (this.failures.size >= MAX_FAILURES) this.failures.delete(this.failures.keys().next().value ?? 0);
    this.failures.set(id, { user, errno, cause });
  }
}
