// How a running server was started, as /proc tells it. That works for every release.
import fs from "node:fs";
import { causeOf, UserError } from "../../server/errors.js";
import { printable } from "../../src/core.js";
import type { Found } from "../find-servers.js";

export interface Origin {
  /** The words after `quicify server`. */
  readonly flags: readonly string[];
  readonly env: NodeJS.ProcessEnv;
  readonly cwd: string;
  /** The file that it logs to, if it is one. */
  readonly log: string | undefined;
}

/** These describe one process, and not its settings. */
const NOT_HANDED_ON = ["QUICIFY_LEASE_FD", "JOURNAL_STREAM", "NOTIFY_SOCKET"];

function read({ pid, uid, status }: Found): Origin {
  const refuse = (why: string): never => {
    throw new UserError(`server ${status.pid} ${why}`);
  };
  if (uid !== process.geteuid?.()) refuse(`is user ${uid}'s; restart it as that user`);
  if (status.pid === 1) refuse("is its container's first process; restart the container");
  const proc = `/proc/${pid}`;
  const shares = (kind: string): boolean =>
    fs.readlinkSync(`${proc}/ns/${kind}`) === fs.readlinkSync(`/proc/self/ns/${kind}`);
  if (pid === 0) refuse("is in another container; restart it there");

  const list = (name: string): string[] =>
    fs.readFileSync(`${proc}/${name}`, "utf8").split("\0").slice(0, -1);
  const env = Object.fromEntries(list("environ").map((entry) => entry.split(/=(.*)/s, 2)));
  const words = list("cmdline");
  const flags = words.slice(words.findIndex((word) => word.endsWith("/cli/main.js")) + 2);
  // An on-demand server may have inherited the variable, and the process ID, from its launcher's unit.
  if (env.SYSTEMD_EXEC_PID === `${pid}` && !flags.includes("--on-demand")) {
    const group = fs.readFileSync(`${proc}/cgroup`, "utf8");
    const unit = printable(/([^/]+)\.service$/m.exec(group)?.[1] ?? "quicify");
    refuse(
      `is systemd's; use: ${/\/user@/.test(group) ? "systemctl --user" : "sudo systemctl"} restart ${unit}`,
    );
  }
  if (!["net", "pid", "user"].every(shares)) refuse("is in another namespace; restart it from there");
  if (!words.some((word, index) => word.endsWith("/cli/main.js") && words[index + 1] === "server"))
    refuse("was not started by `quicify server` or `quicify run`; restart it as it was started");
  for (const name of NOT_HANDED_ON) delete env[name];

  const [cwd, log] = ["cwd", "fd/2"].map((name) => fs.readlinkSync(`${proc}/${name}`));
  const isFile = fs.statSync(log, { throwIfNoEntry: false })?.isFile();
  return { flags, env, cwd: fs.existsSync(cwd) ? cwd : "/", log: isFile ? log : undefined };
}

/** Throws a UserError for a server that is not ours to replace. */
export function originOf(server: Found): Origin {
  try {
    return read(server);
  } catch (error) {
    if (error instanceof UserError) throw error;
    throw new UserError(`cannot see how server ${server.status.pid} was started: ${causeOf(error)}`);
  }
}
