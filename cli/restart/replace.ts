// Stops one server and starts its successor. The old one's keeper brings the listeners across.
import { spawn, spawnSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { findHome, serverLog } from "../../server/config/paths.js";
import { openToAppend, withLock } from "../../server/config/write.js";
import { codeOf, UserError } from "../../server/errors.js";
import { nativePath, printable } from "../../src/core.js";
import { type Found, serversAt } from "../find-servers.js";
import { releaseOf } from "../version.js";
import { type Origin, originOf } from "./origin.js";

const POLL = 50;
const START_PATIENCE = 60_000;
const LISTENER_PATIENCE = 5000;

/** The launcher frees Node of our limits, signal mask and hook, as for a server that `run` starts. */
const commandOf = (...flags: string[]): [string, string[]] => [
  nativePath("quicify-launch"),
  ["--become-node", process.execPath, path.resolve(import.meta.dirname, "../main.js"), "server", ...flags],
];

async function until<Result>(look: () => Result | Promise<Result>, patience: number): Promise<Result> {
  const deadline = performance.now() + patience;
  for (;;) {
    const result = await look();
    if (result || performance.now() > deadline) return result;
    await sleep(POLL);
  }
}

/** One that has ended, but has not been waited for, has no command line. */
function isAlive({ pid }: Found): boolean {
  try {
    return fs.readFileSync(`/proc/${pid}/cmdline`).length > 0;
  } catch {
    return false;
  }
}

function signal(server: Found, name: NodeJS.Signals): void {
  try {
    if (isAlive(server)) process.kill(server.pid, name);
  } catch (error) {
    if (codeOf(error) !== "ESRCH") throw error;
  }
}

const servingAt = async ({ socket, hasPath }: Found): Promise<Found[]> =>
  (await serversAt({ socket }, !hasPath)).filter(
    (found) => !found.status.draining && found.hasPath === hasPath,
  );

async function stop(old: Found, now: boolean): Promise<void> {
  signal(old, "SIGTERM");
  const hasLeft = async (): Promise<boolean> => (await servingAt(old)).every(({ pid }) => pid !== old.pid);
  if (!(await until(hasLeft, START_PATIENCE))) throw new UserError(`server ${old.pid} does not stop`);
  if (!now) return;
  signal(old, "SIGTERM");
  await until(() => !isAlive(old), START_PATIENCE);
}

async function start(old: Found, { flags, env, cwd }: Origin, log: number): Promise<Found | undefined> {
  const child = spawn(...commandOf(...flags), { env, cwd, detached: true, stdio: ["ignore", log, log] });
  child.unref();
  const hasEnded = (): boolean => child.exitCode !== null || child.signalCode !== null;
  await until(async () => hasEnded() || (await servingAt(old)).length > 0, START_PATIENCE);
  return (await servingAt(old))[0];
}

async function replace(old: Found, origin: Origin, now: boolean): Promise<Found> {
  const { env, cwd } = origin;
  const home = findHome({ ...env, QUICIFY_HOME: env.QUICIFY_HOME && path.resolve(cwd, env.QUICIFY_HOME) });
  const logFile = origin.log ?? serverLog(home);
  const log = openToAppend(logFile);
  await stop(old, now);
  const overlaps = isAlive(old);
  let next = await start(old, origin, log);
  if (!next && overlaps) {
    // The old one holds its --metrics port until it ends.
    console.log(`The new server cannot start beside server ${old.pid}, and waits for it to end.`);
    await until(() => !isAlive(old), Number.POSITIVE_INFINITY);
    next = await start(old, origin, log);
  }
  if (!next) throw new UserError(`the new server could not start. Its log is ${printable(logFile)}`);
  if (!origin.log) console.log(`The new server runs in the background, and logs to ${printable(logFile)}.`);
  return next;
}

/** After a logout has removed its folder, only its keeper has what the next server needs. */
async function replaceThroughKeeper(old: Found, origin: Origin, now: boolean): Promise<Found> {
  if (!origin.flags.includes("--on-demand"))
    throw new UserError(`the socket of server ${old.pid} is gone; stop it, and start it as it was started`);
  const known = (await servingAt(old)).map(({ pid }) => pid);
  await stop(old, now);
  const look = async (): Promise<Found | undefined> =>
    (await servingAt(old)).find(({ pid }) => !known.includes(pid));
  const next = await until(look, START_PATIENCE);
  if (!next) throw new UserError(`server ${old.pid} has stopped, and no other has taken its place`);
  return next;
}

export async function restartServer(old: Found, now: boolean): Promise<void> {
  const origin = originOf(old);
  const { env, cwd } = origin;
  const check = spawnSync(...commandOf("--check", ...origin.flags), { env, cwd, encoding: "utf8" });
  if (check.status !== 0) {
    const cause = check.error?.message ?? check.stderr.replace(/^quicify: /, "").trim();
    throw new UserError(`server ${old.pid} is left running, since a new one would fail: ${cause}`);
  }
  // Our own terminal may be on a socket of the old server.
  process.on("SIGHUP", () => {});
  // Launchers and the keeper take this lock before they start a server.
  const next = old.hasPath
    ? await withLock(`${old.socket}.start`, () => replace(old, origin, now))
    : await replaceThroughKeeper(old, origin, now);

  const missing = async (): Promise<string[]> => {
    const successor = (await servingAt(old)).find(({ pid }) => pid === next.pid);
    const back = new Set(successor?.status.listeners.map(({ address }) => address));
    return old.status.listeners.map(({ address }) => address).filter((address) => !back.has(address));
  };
  await until(async () => (await missing()).length === 0, LISTENER_PATIENCE);
  const describe = ({ pid, status }: Found): string => `${pid} (version ${printable(releaseOf(status))})`;
  console.log(`Server ${describe(next)} has replaced server ${describe(old)}.`);
  if (!isAlive(old)) return;
  console.log(
    `The old one ends with its open sockets, or at its --drain-timeout. To cut them now: kill ${old.pid}`,
  );
  const waiting = await missing();
  if (waiting.length > 0)
    console.log(`Until then these take no new connection: ${printable(waiting.join(", "), 400)}`);
}
