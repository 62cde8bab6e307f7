// Hands each listener to the keeper (native-hook/keeper), which brings it to the next server if this one stops.
import { spawn } from "node:child_process";
import { resolve } from "node:path";
import { checked, messageOf, nativePath } from "../../src/core.js";
import type { Log } from "../log.js";
import type { Doorway } from "./doorway.js";
import { errno, native, SocketType, sendWithFds } from "./native.js";

const RETRY = 20;
const RESTART_PAUSE = 1000;

export interface Kept {
  /** Our end of the listener's pair. */
  readonly fd: number;
  readonly setup: Uint8Array;
}

export class Keeper {
  private readonly kept = new Set<Kept>();
  private readonly unsent = new Set<Kept>();
  private channel = -1;
  private retry: NodeJS.Timeout | undefined;

  constructor(
    private readonly socketPath: string,
    private readonly doorway: Pick<Doorway, "lease" | "pass">,
    private readonly log: Log,
    /** With this command the keeper also starts the next server, and so is needed from the start. */
    private readonly revival: readonly string[] | undefined,
  ) {
    if (revival) this.start();
  }

  keep(listener: Kept): void {
    this.kept.add(listener);
    this.unsent.add(listener);
    if (this.channel < 0) this.start();
    this.flush();
  }

  /** The keeper sees for itself when a program closes its listener. */
  forget(listener: Kept): void {
    this.kept.delete(listener);
    this.unsent.delete(listener);
  }

  /** Tells the keeper to look for the next server. */
  close(): void {
    clearTimeout(this.retry);
    if (this.channel >= 0) native.localClose(this.channel);
    this.channel = -1;
  }

  private start(): void {
    const ends = new Int32Array([-1, -1]);
    try {
      checked(native.localSocketPair(SocketType.SequencedPacket, ends), "make a socket pair");
      this.channel = ends[0];
      const { revival, doorway } = this;
      const env = {
        ...(revival && process.env),
        ...Object.fromEntries(revival?.map((word, index) => [`QUICIFY_REVIVE_${index}`, word]) ?? []),
        QUICIFY_HOOK_SOCKET: resolve(this.socketPath),
        QUICIFY_HOOK_PASS: doorway.pass.toString("latin1"),
      };
      spawn(nativePath("quicify-keeper"), [], {
        stdio: revival ? [ends[1], "inherit", "inherit", doorway.lease] : [ends[1], "ignore", "ignore"],
        env,
        cwd: "/",
        detached: true,
      })
        .on("error", (error) => this.onLost(error))
        .on("exit", (status, signal) => {
          const wanted = this.channel >= 0 && signal !== null;
          this.onLost(`the keeper ended with ${signal ?? status}`);
          if (wanted && this.revival) this.retry = setTimeout(() => this.startAgain(), RESTART_PAUSE).unref();
        })
        .unref();
      for (const listener of this.kept) this.unsent.add(listener);
    } catch (error) {
      this.onLost(error);
    } finally {
      native.localClose(ends[1]);
    }
  }

  private startAgain(): void {
    if (this.channel < 0) this.start();
    this.flush();
  }

  /** The next listener starts another keeper, so one that cannot run is not started in a loop. */
  private onLost(cause: unknown): void {
    if (this.channel >= 0) this.log.warn("listeners have no keeper", { cause: messageOf(cause) });
    this.close();
  }

  private flush(): void {
    clearTimeout(this.retry);
    for (const listener of this.unsent) {
      const sent = sendWithFds(this.channel, listener.setup, [listener.fd]);
      if (sent === -errno.EAGAIN) this.retry = setTimeout(() => this.flush(), RETRY).unref();
      if (sent < 0) return;
      this.unsent.delete(listener);
    }
  }
}
