// quicify servers in a testbed, and programs that run through them.
import fs from "node:fs";
import path from "node:path";
import type { Child } from "./child.js";
import { type Host, PACKAGE_ROOT, type Testbed } from "./testbed.js";

export const QUICIFY = path.join(PACKAGE_ROOT, "scripts/quicify");
const ENTRY_POINT = path.join(PACKAGE_ROOT, "dist/cli/main.js");

/** Somewhere to start a program: a Host for kernel TCP, or a Bridge for QUIC. */
export interface Launcher {
  start(command: readonly string[]): Child;
}

export type Hook = "auto" | "preload" | "syscall";

export interface BridgeOptions {
  readonly nodeFlags?: readonly string[];
  readonly serverFlags?: readonly string[];
  readonly runFlags?: readonly string[];
  /** A folder for the server's qlog files. */
  readonly qlog?: string;
}

/** All of a testbed's servers share one home, so they trust each other and none sees the user's own settings. */
const environmentOf = (testbed: Testbed): NodeJS.ProcessEnv => ({
  QUICIFY_HOME: path.join(testbed.folder, "home"),
  QUICLY_SERVER_ARGS: undefined,
  QUICLY_HOOK_ARGS: undefined,
});

/** The first server would do this itself, but then its memory would hold the libraries that it takes. */
export async function makeIdentity(host: Host): Promise<void> {
  await host.start([QUICIFY, "id"], environmentOf(host.testbed)).finish();
}

/** The key and the certificate that `makeIdentity` leaves, in PEM. */
export const identityFile = (testbed: Testbed): string => path.join(testbed.folder, "home/identity.pem");

/** Starts a command that takes the server's flags. */
export function startQuicify(
  host: Host,
  words: readonly string[],
  { nodeFlags = [], serverFlags = [], qlog }: BridgeOptions,
): Child {
  // NODE_OPTIONS would refuse the profilers' flags.
  const program = nodeFlags.length > 0 ? [process.execPath, ...nodeFlags, ENTRY_POINT] : [QUICIFY];
  if (qlog) fs.mkdirSync(qlog, { recursive: true });
  const env = { ...environmentOf(host.testbed), ...(qlog && { QLOGDIR: qlog }) };
  return host.start([...program, ...words, "--drain-timeout", "0", ...serverFlags], env);
}

export class Bridge implements Launcher {
  private constructor(
    readonly host: Host,
    readonly server: Child,
    readonly socket: string,
    private readonly runFlags: readonly string[] = [],
  ) {}

  static async on(host: Host, options: BridgeOptions = {}): Promise<Bridge> {
    const socket = path.join(fs.mkdtempSync(path.join(host.testbed.folder, "server-")), "socket");
    const server = startQuicify(host, ["server", "-u", socket], options);
    return new Bridge(host, await server.ready(() => fs.existsSync(socket)), socket, options.runFlags);
  }

  get environment(): NodeJS.ProcessEnv {
    return environmentOf(this.host.testbed);
  }

  start(command: readonly string[], hook: Hook = "auto"): Child {
    const run = [QUICIFY, "run", "-u", this.socket, "--hook", hook, ...this.runFlags, "--"];
    return this.host.start([...run, ...command], this.environment, command);
  }
}
