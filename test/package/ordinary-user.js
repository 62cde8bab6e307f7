// Commands as a user with no rights would type them, on a machine whose Node is root's and that has no compiler.
import fs from "node:fs";
import path from "node:path";
import { run, tempFolder } from "../support/processes.js";

const NOBODY = 65_534;
const COMPILER = /(^|-)(cc|c89|c99|gcc|g\+\+|c\+\+|cpp|clang|tcc|as|ld|make)(-[\d.]+|-gcc)?$/;

function pathWithoutCompiler(t) {
  const folder = tempFolder(t);
  fs.chmodSync(folder, 0o755);
  const programs = new Map(fs.readdirSync("/usr/bin").map((name) => [name, `/usr/bin/${name}`]));
  for (const name of ["node", "npm"]) programs.set(name, path.join(path.dirname(process.execPath), name));
  for (const [name, file] of programs)
    if (!COMPILER.test(name)) fs.symlinkSync(file, path.join(folder, name));
  return folder;
}

/** `sh` and `start` run a script in the user's home. With `asRoot` it is as under `sudo -E`. */
export async function ordinaryUser(t, netns, tarball) {
  const home = tempFolder(t);
  fs.copyFileSync(tarball, path.join(home, path.basename(tarball)));
  fs.mkdirSync(path.join(home, "run"), 0o700);
  await run(t, ["chown", "-R", `${NOBODY}:${NOBODY}`, home]);
  const env = [`HOME=${home}`, `PATH=${pathWithoutCompiler(t)}`, `XDG_RUNTIME_DIR=${home}/run`];
  const argv = (script, asRoot) => [
    ...(asRoot ? [] : ["setpriv", `--reuid=${NOBODY}`, `--regid=${NOBODY}`, "--clear-groups"]),
    ...["env", "-i", ...env, "bash", "-ec", script],
  ];
  return {
    home,
    sh: (script, { asRoot, ...options } = {}) => netns.run(argv(script, asRoot), { cwd: home, ...options }),
    start: (script, options) => netns.start(argv(script), { cwd: home, ...options }),
  };
}
