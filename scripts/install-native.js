// Fills build/ with the packed native parts if they load here, and compiles them if not. It is always build/, since
// running programs and linked ones name files there across an upgrade.
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";

const root = path.resolve(import.meta.dirname, "..");
const packed = path.join(root, "prebuilt", os.machine());
const build = path.join(root, "build");
const targets = fs
  .readdirSync(path.join(root, "scripts/targets"))
  .flatMap((name) => JSON.parse(fs.readFileSync(path.join(root, "scripts/targets", name), "utf8")));

/** Why a packed part cannot be used here, if it cannot. Every symbol is bound at once, so none can fail later. */
function obstacle({ output }) {
  const file = path.join(packed, output);
  if (!fs.existsSync(file)) return `${output} is not packed for ${os.machine()}`;
  try {
    if (output.endsWith(".node"))
      return void process.dlopen({ exports: {} }, file, os.constants.dlopen.RTLD_NOW);
  } catch (error) {
    return error.message;
  }
  // With these the loader only reports. LD_PRELOAD cannot quote a space, so it gets a relative name.
  const env = { LD_TRACE_LOADED_OBJECTS: "1", LD_BIND_NOW: "1", LD_WARN: "1" };
  const isLibrary = output.endsWith(".so");
  const { error, status, stdout, stderr } = spawnSync(isLibrary ? path.join(packed, "quicify-link") : file, {
    cwd: packed,
    env: isLibrary ? { ...env, LD_PRELOAD: `./${output}` } : env,
    encoding: "utf8",
  });
  if (error) return `${output} cannot be run: ${error.code}`;
  const complaint = /.*(not found|undefined symbol|cannot be preloaded).*/.exec(stdout + stderr)?.[0].trim();
  return complaint ?? (status === 0 ? undefined : `${output} cannot be run`);
}

/** A running program may have the old file mapped, so the new one replaces it by name. */
function adopt({ output }) {
  const draft = path.join(build, `${output}.${process.pid}`);
  fs.copyFileSync(path.join(packed, output), draft, fs.constants.COPYFILE_FICLONE);
  fs.chmodSync(draft, 0o755);
  fs.renameSync(draft, path.join(build, output));
}

function compile(list, stdio) {
  const script = path.join(root, "scripts/build-native.js");
  const argv = [script, "--force", ...list.map(({ output }) => output)];
  return spawnSync(process.execPath, argv, { stdio }).status ?? 1;
}

// Those who can read the package can use it, whatever the mask of whoever first runs it.
process.umask(~fs.statSync(root).mode & 0o777);
const fromSource = process.env.QUICIFY_BUILD_FROM_SOURCE === "1" || !fs.existsSync(path.dirname(packed));
const cause =
  fromSource ||
  targets
    .filter((target) => !target.needsHeader)
    .map(obstacle)
    .find(Boolean);
if (cause) {
  if (!fromSource)
    console.error(`quicify: the packed native parts do not load (${cause}), so they are compiled.`);
  process.exit(compile(targets, "inherit"));
}
fs.mkdirSync(build, { recursive: true });
const optional = targets.filter((target) => target.needsHeader && obstacle(target));
for (const target of targets) if (!optional.includes(target)) adopt(target);
// Without a compiler or their libraries these are left out, and what needs them says so.
if (optional.length > 0) compile(optional, "ignore");
