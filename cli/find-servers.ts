// Finds the servers that a command is about. The user's own may have been started from a login with another
// runtime folder, may have lost that folder at a logout, or may have left its path to drain.
import fs from "node:fs";
import path from "node:path";
import type { Given } from "../server/config/flags.js";
import { ownServerSocket } from "../server/config/own-server.js";
import { defaultSocket, findHome } from "../server/config/paths.js";
import { gatherSettings, serverSettings } from "../server/config/settings.js";
import { codeOf, UserError } from "../server/errors.js";
import { askServer, ServerLine } from "../server/local/ask.js";
import type { Status } from "../server/status.js";
import { messageOf, printable } from "../src/core.js";

const PATIENCE = 30_000;
/** A server that may be of no concern is not waited for so long. */
const SHORT_PATIENCE = 2000;

export interface Found {
  /** Its control socket's path, which may be gone or a successor's. */
  readonly socket: string;
  /** Whether it was reached by that path. */
  readonly hasPath: boolean;
  /** As the kernel gives them; `status.pid` is the number in the server's own PID namespace. */
  readonly pid: number;
  readonly uid: number;
  readonly status: Status;
}

interface Wanted {
  readonly socket: string;
  /** One of the user's own has the same file name in every runtime folder. */
  readonly anyFolder?: boolean;
}

/** The paths and abstract names that listen in this network namespace. */
function listeningNames(): string[] {
  const table = fs.existsSync("/proc/net/unix") ? fs.readFileSync("/proc/net/unix", "utf8") : "";
  const rows = table.matchAll(/^\S+ \S+ \S+ 00010000 0001 01 +\d+ (.+)$/gm);
  return [...rows].map(([, name]) => name.replace(/^@/, "\0"));
}

const isAbsence = (error: unknown): boolean => /^E(NOENT|CONNREFUSED|NOTDIR)$/.test(codeOf(error) ?? "");

async function statusAt(name: string, socket: string): Promise<Found | undefined> {
  let line: ServerLine;
  let answer: { version?: number; error?: string };
  try {
    line = new ServerLine(name);
    answer = (await line.ask({ command: "status" }, PATIENCE)) as typeof answer;
  } catch (error) {
    // One that is ending may drop the question.
    if (isAbsence(error) || /^E(CONNRESET|PIPE)$/.test(codeOf(error) ?? "")) return undefined;
    throw new UserError(`no server answers on ${printable(socket)}; ${printable(messageOf(error))}`);
  }
  const { version, error = "it is of another version" } = answer;
  if (version !== 1)
    throw new UserError(`the server on ${printable(socket)} gave no status: ${printable(error)}`);
  return { socket, hasPath: name === socket, pid: line.pid, uid: line.uid, status: answer as Status };
}

/** Any user can take any such name, so only our own processes and root's are believed. */
function isBelieved(name: string, { anyFolder }: Wanted): boolean {
  const line = new ServerLine(name);
  line.close();
  return line.uid === process.geteuid?.() || (!anyFolder && line.uid === 0);
}

async function findElsewhere(name: string, wanted: Wanted): Promise<Found | undefined> {
  const matches = (socket: string): boolean =>
    wanted.anyFolder
      ? path.basename(socket) === path.basename(wanted.socket)
      : socket === path.resolve(wanted.socket);
  if (name.startsWith("/"))
    return matches(name) && isBelieved(name, wanted) ? statusAt(name, name) : undefined;
  if (!name.startsWith("\0quicify1") || !isBelieved(name, wanted)) return undefined;
  const { socket } = (await askServer(name, { command: "socket" }, SHORT_PATIENCE)) as { socket?: string };
  return socket && matches(socket) ? statusAt(name, socket) : undefined;
}

/** Those that take new sockets come first. Unless `all` is set, one at the expected path is enough. */
export async function serversAt(wanted: Wanted, all = true): Promise<Found[]> {
  const usual = await statusAt(wanted.socket, wanted.socket);
  if (usual && !all) return [usual];
  const names = listeningNames().filter((name) => name !== wanted.socket);
  const others = await Promise.all(names.map((name) => findElsewhere(name, wanted).catch(() => undefined)));
  const rank = ({ hasPath, status }: Found): number => (hasPath ? 0 : status.draining ? 2 : 1);
  return [usual, ...others]
    .filter((found) => found !== undefined)
    .sort((one, other) => rank(one) - rank(other))
    .filter(({ pid }, index, list) => list.findIndex((earlier) => earlier.pid === pid) === index);
}

async function placesToLook(given: Given): Promise<Wanted[]> {
  const { socket, config } = await serverSettings(given);
  if (socket && given.socket) return [{ socket }];
  // `quicify server` and `quicify run` each have this setting, and `run` starts its server without it.
  const forRun = (await gatherSettings("run", config ? { config: [config] } : {}).catch(() => undefined))
    ?.socket;
  const named = [socket, forRun?.at(-1)].flatMap((one) => (one ? [{ socket: one }] : []));
  try {
    const own = config ? await ownServerSocket(config).catch(() => undefined) : undefined;
    const usual = [...new Set([own, defaultSocket(findHome())])];
    return [...named, ...usual.flatMap((one) => (one ? [{ socket: one, anyFolder: true }] : []))];
  } catch (error) {
    if (named.length === 0) throw error;
    return named;
  }
}

/** One at least. `given` has the flags --socket and --config. */
export async function findServers(given: Given, all = true): Promise<Found[]> {
  const places = await placesToLook(given);
  for (const place of places) {
    const found = await serversAt(place, all);
    if (found.length > 0) return found;
  }
  const where = printable(places[0].socket);
  throw new UserError(`no server answers on ${where}; \`quicify run\` starts one, and -u names another`);
}
