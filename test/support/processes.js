// Child processes, servers and temporary folders that are removed when their test ends.
import { spawn } from "node:child_process";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const QUICIFY = path.join(ROOT, "scripts/quicify");
const PATIENCE = 60_000;

const cleanUps = new WeakMap();
/** What must not outlive this process, even if a signal ends it in the middle of a test. */
const leftovers = new Set();

process.on("exit", () => {
  for (const remove of [...leftovers].reverse()) remove();
});

/** Only for those who start children, since a handler keeps a signal from ending a test that spins. */
function exitOnSignals() {
  for (const signal of ["SIGHUP", "SIGINT", "SIGTERM"]) {
    if (process.listenerCount(signal) > 0) continue;
    process.on(signal, () => process.exit(128 + os.constants.signals[signal]));
  }
}

/** Runs `task` when the test ends, the latest first. `t` is anything with an `after` method. */
export function atEnd(t, task) {
  if (!cleanUps.has(t)) {
    const tasks = [];
    cleanUps.set(t, tasks);
    t.after(async () => {
      while (tasks.length > 0) await tasks.pop()();
    });
  }
  cleanUps.get(t).push(task);
}

function removeAtEnd(t, remove) {
  leftovers.add(remove);
  atEnd(t, () => leftovers.delete(remove) && remove());
}

export function tempFolder(t) {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), "quicify-"));
  removeAtEnd(t, () => fs.rmSync(folder, { recursive: true, force: true, maxRetries: 3 }));
  return folder;
}

/** Polls until `check` gives something truthy, and returns that. `what` may be a function. */
export async function until(check, what, patience = PATIENCE) {
  const deadline = Date.now() + patience;
  for (let pause = 10; ; pause = Math.min(pause * 1.5, 200)) {
    const found = await check();
    if (found) return found;
    if (Date.now() > deadline) {
      throw new Error(`gave up waiting for ${typeof what === "function" ? what() : what}`);
    }
    await sleep(pause);
  }
}

/**
 * Starts a program in a process group of its own, which is killed when the test ends. Standard input stays
 * open unless `input` is given. The result has `child`, `pid`, `stdout` and `stderr` so far, `exited` (a
 * promise of `{ status, signal, stdout, stderr }`), `waitFor(pattern)` on either output, and `stop(signal)`.
 */
export function start(t, argv, { env, cwd, input } = {}) {
  exitOnSignals();
  const child = spawn(argv[0], argv.slice(1).map(String), {
    cwd,
    env: { ...process.env, ...env },
    detached: true,
  });
  let ended = false;
  const running = {
    child,
    pid: child.pid,
    stdout: "",
    stderr: "",
    exited: new Promise((resolve) => {
      child.on("error", (error) => {
        running.stderr += error.message;
      });
      child.on("close", (status, signal) => {
        ended = true;
        resolve({ status, signal, stdout: running.stdout, stderr: running.stderr });
      });
    }),
    describe: () => `${argv.join(" ")}\n${running.stdout.slice(-4000)}${running.stderr.slice(-4000)}`,
    waitFor: (pattern) =>
      until(
        () => {
          const found = pattern.exec(running.stdout) ?? pattern.exec(running.stderr);
          if (!found && ended) throw new Error(`ended without ${pattern}: ${running.describe()}`);
          return found;
        },
        () => `${pattern} from ${running.describe()}`,
      ),
    stop(signal = "SIGTERM") {
      child.kill(signal);
      return running.exited;
    },
  };
  for (const name of ["stdout", "stderr"]) {
    child[name].setEncoding("utf8").on("data", (text) => {
      running[name] += text;
    });
  }
  // A program may end without reading its input; its status tells the test what it needs.
  child.stdin.on("error", () => {});
  if (input !== undefined) child.stdin.end(input);
  removeAtEnd(t, () => {
    try {
      if (!ended) process.kill(-child.pid, "SIGKILL");
    } catch (error) {
      if (error.code !== "ESRCH") throw error;
    }
    for (const stream of child.stdio) stream.destroy();
  });
  return running;
}

/** Runs a program to its end. Unless `check` is false, any status but 0 throws with the output. */
export async function run(t, argv, { check = true, timeout = 2 * PATIENCE, input = "", ...options } = {}) {
  const running = start(t, argv, { input, ...options });
  const late = new Promise((_, reject) => {
    const timer = setTimeout(() => reject(new Error(`took too long: ${running.describe()}`)), timeout);
    running.exited.then(() => clearTimeout(timer));
  });
  const result = await Promise.race([running.exited, late]);
  if (check && result.status !== 0) {
    throw new Error(`ended with ${result.status ?? result.signal}: ${running.describe()}`);
  }
  return result;
}

/**
 * One machine's quicify: a home of its own, and a socket path, inside `netns` if one is given.
 * `hooked` gives the command line that runs a program against its server; `run` and `start` use it.
 */
export function host(t, { netns, env: extra } = {}) {
  const home = tempFolder(t);
  const socket = path.join(home, "q.sock");
  const enter = netns?.enter ?? [];
  const withHome = (options = {}) => ({ ...options, env: { QUICIFY_HOME: home, ...extra, ...options.env } });
  const launcher = path.join(ROOT, "scripts/launch-app-with-hook.sh");
  const self = {
    home,
    socket,
    netns,
    /** The running server, as `start` gives it. Its log is its `stderr`. */
    server: undefined,
    hooked: (argv, flags = []) => [...enter, launcher, socket, ...flags, "--", ...argv],
    start: (argv, options = {}) => start(t, self.hooked(argv, options.flags), withHome(options)),
    run: (argv, options = {}) => run(t, self.hooked(argv, options.flags), withHome(options)),
    quicify: (args, options) => run(t, [...enter, QUICIFY, ...args], withHome(options)),
    startQuicify: (args, options) => start(t, [...enter, QUICIFY, ...args], withHome(options)),
    id: async () => (await self.quicify(["id"])).stdout.trim(),
    trust: async (other, ...args) => self.quicify(["trust", "add", await other.id(), ...args]),
    async startServer(flags = []) {
      const stale = fs.statSync(socket, { throwIfNoEntry: false })?.ctimeMs;
      const script = path.join(ROOT, "scripts/launch-quic-server.sh");
      const server = start(t, [...enter, script, socket, ...flags], withHome());
      self.server = server;
      await until(
        () => {
          if (server.child.exitCode !== null) throw new Error(`the server ended: ${server.describe()}`);
          return ![undefined, stale].includes(fs.statSync(socket, { throwIfNoEntry: false })?.ctimeMs);
        },
        () => `the socket of ${server.describe()}`,
      );
      return server;
    },
  };
  return self;
}

/** A `host` whose server is up, with these server `flags`. */
export async function servingHost(t, { flags, ...options } = {}) {
  const created = host(t, options);
  await created.startServer(flags);
  return created;
}
