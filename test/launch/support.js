// Programs and circumstances that the launcher's tests share.
import fs from "node:fs";
import path from "node:path";
import { compileFile } from "../support/compile.js";
import { tempFolder } from "../support/processes.js";

export const SYSCALL = ["--hook", "syscall"];
export const WITHOUT_LIBC = ["-static", "-nostdlib", "-fno-stack-protector"];

export const source = (name) => path.join(import.meta.dirname, "programs", name);

export const compile = (t, name, flags = []) =>
  compileFile(t, source(`${name}.c`), ["-D_GNU_SOURCE", "-O1", ...flags]);

export function executable(t, name, content) {
  const file = path.join(tempFolder(t), name);
  fs.writeFileSync(file, content, { mode: 0o755 });
  return file;
}

/** A prefix under which the launcher finds this Yama scope, in a mount namespace, and lacks CAP_SYS_PTRACE. */
export function underYama(scope) {
  const script = `mount -t tmpfs none /proc/sys/kernel && mkdir /proc/sys/kernel/yama &&
    echo ${scope} >/proc/sys/kernel/yama/ptrace_scope && exec "$@"`;
  return ["unshare", "--mount", "bash", "-pc", script, "bash", "setpriv", "--bounding-set=-sys_ptrace"];
}

/** The live processes whose environment has this entry, each as `{ pid, name }`. */
export function processesWith(entry) {
  return fs.readdirSync("/proc").flatMap((pid) => {
    try {
      const read = (name) => fs.readFileSync(`/proc/${pid}/${name}`, "utf8");
      if (!/^\d+$/.test(pid) || !read("environ").split("\0").includes(entry)) return [];
      return [{ pid: Number(pid), name: read("comm").trim(), command: read("cmdline").split("\0") }];
    } catch {
      // It has just ended.
      return [];
    }
  });
}

export const supervisorsOf = (host) =>
  processesWith(`QUICIFY_HOME=${host.home}`).filter(({ name }) => name === "quicify-syscall");

export function stateOf(pid) {
  return /\) (\w)/.exec(fs.readFileSync(`/proc/${pid}/stat`, "utf8"))[1];
}

/** The prefix under which a command's standard error is a pipe, and not the socket that Node gives a child. */
export const ERRORS_BY_PIPE = [
  "bash",
  "-o",
  "pipefail",
  "-pc",
  '{ "$@" 2>&1 >&3 3>&- | cat >&2; } 3>&1',
  "bash",
];

/** Builds a file of `programs/` where every user can run it. */
export async function compilePublic(t, name, flags) {
  const output = await compile(t, name, flags);
  fs.chmodSync(path.dirname(output), 0o755);
  return output;
}
