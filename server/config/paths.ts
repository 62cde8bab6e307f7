// Where quicify keeps its files: all in QUICIFY_HOME, or else in the XDG folders.
import { printable } from "../../src/core.js";
import { causeOf, UserError } from "../errors.js";

const fs = process.getBuiltinModule("node:fs");
const path = process.getBuiltinModule("node:path");

export interface Home {
  /** What the user edits or backs up. Unique to this home, so it can name it. */
  readonly folder: string;
  readonly identity: string;
  readonly trust: string;
  readonly config: string;
  /** The key of tickets, address tokens and stateless resets. */
  readonly secret: string;
  /** A folder for what can be lost without harm: tickets and logs. It may not exist yet. */
  readonly state: string;
}

/** Without HOME it is the account's folder, or as at a login, the root folder. It is never the current one. */
function homeFolder(environment: NodeJS.ProcessEnv): string {
  try {
    return environment.HOME || process.getBuiltinModule("node:os").userInfo().homedir || "/";
  } catch {
    return "/";
  }
}

function xdgFolder(environment: NodeJS.ProcessEnv, variable: string, usual: string): string {
  const given = environment[variable];
  // The XDG specification has relative values ignored.
  if (given?.startsWith("/")) return path.join(given, "quicify");
  return path.resolve(homeFolder(environment), usual, "quicify");
}

export function findHome(environment: NodeJS.ProcessEnv = process.env): Home {
  const chosen = environment.QUICIFY_HOME ? path.resolve(environment.QUICIFY_HOME) : undefined;
  const folder = chosen ?? xdgFolder(environment, "XDG_CONFIG_HOME", ".config");
  return {
    folder,
    identity: path.join(folder, "identity.pem"),
    trust: path.join(folder, "trust"),
    config: path.join(folder, "config.toml"),
    secret: path.join(folder, "secret"),
    state: chosen ? path.join(chosen, "state") : xdgFolder(environment, "XDG_STATE_HOME", ".local/state"),
  };
}

/** A folder for sockets that only this user can enter. */
function runtimeFolder(): string {
  const user = process.geteuid?.();
  const session = process.env.XDG_RUNTIME_DIR;
  try {
    // `su` passes on another user's value, and a socket's path must stay short.
    const usable = session?.startsWith("/") && Buffer.byteLength(session) <= 60 && fs.existsSync(session);
    const folder =
      usable && fs.statSync(`${session}`).uid === user ? `${session}/quicify` : `/tmp/quicify-${user}`;
    fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
    const status = fs.lstatSync(folder);
    if (status.isDirectory() && status.uid === user && (status.mode & 0o077) === 0) return folder;
    throw new Error(`${printable(folder)} is not a private folder of yours`);
  } catch (error) {
    const mend = "set XDG_RUNTIME_DIR to a folder of your own, or use -u";
    throw new UserError(`no place for the server's socket: ${causeOf(error)}; ${mend}`);
  }
}

/** One name for each home, configuration file and network namespace. The hash is FNV-1a, as node:crypto is slow to load. */
export function serverName(home: Home, config: string | undefined): string {
  let hash = 0xcbf29ce484222325n;
  for (const byte of Buffer.from(config ? `${home.folder}\0${config}` : home.folder))
    hash = BigInt.asUintN(64, (hash ^ BigInt(byte)) * 0x100000001b3n);
  const network = fs.statSync("/proc/self/ns/net", { throwIfNoEntry: false })?.ino ?? 0;
  return `${hash.toString(36)}-${network}`;
}

/** The socket of the user's own server, or of the one with this `config`. Makes and checks the folder that holds it. */
export function defaultSocket(home: Home, config?: string): string {
  return `${runtimeFolder()}/${serverName(home, config)}.sock`;
}

/** A link to the configuration file of an on-demand server, if that is not the home's. Its successors read it too. */
export const configLink = (socket: string): string => `${socket}.toml`;

/** Where servers that were started on demand log. Its folder may not exist yet. */
export function serverLog(home: Home): string {
  return path.join(home.state, "server.log");
}
