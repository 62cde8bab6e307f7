// Whether other processes still hold a socket. An epoll registration lasts exactly as long as someone does.
import fs from "node:fs";
import { loadAddon } from "../../src/core.js";

const { holdersWatch } = loadAddon<{ holdersWatch(fd: number): number }>("server.node");

export class Holders {
  private readonly epoll: number;

  /** Closes `fd`. */
  constructor(fd: number) {
    this.epoll = holdersWatch(fd);
  }

  remain(): boolean {
    try {
      return fs.readFileSync(`/proc/self/fdinfo/${this.epoll}`, "latin1").includes("\ntfd:");
    } catch {
      return false;
    }
  }

  close(): void {
    if (this.epoll >= 0) fs.closeSync(this.epoll);
  }
}
