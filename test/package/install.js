// Installs the working tree as a user would, far from the checkout.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { namespace } from "../support/netns.js";
import { ROOT, run, tempFolder, until } from "../support/processes.js";

/** Under `npm test`, these would point the inner npm back at the checkout. */
const OUTER_NPM = Object.keys(process.env).filter((name) =>
  /^npm_(package|lifecycle|config_(local_|global_)?prefix)/.test(name),
);
const NPM = [
  "env",
  ...OUTER_NPM.flatMap((name) => ["-u", name]),
  "npm",
  "--no-audit",
  "--no-fund",
  "--prefer-offline",
];

/** A repository whose one commit is the working tree. */
export async function snapshot(t) {
  const folder = tempFolder(t);
  const { stdout } = await run(t, ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"], {
    cwd: ROOT,
  });
  for (const file of stdout.split("\0").filter((name) => name && fs.existsSync(path.join(ROOT, name)))) {
    fs.cpSync(path.join(ROOT, file), path.join(folder, file));
  }
  const script =
    "git init -q && git add -A && git -c user.name=test -c user.email=test@localhost commit -qm snapshot";
  await run(t, ["sh", "-c", script], { cwd: folder });
  return folder;
}

export async function pack(t, source, env) {
  const folder = tempFolder(t);
  await run(t, [...NPM, "pack", "--pack-destination", folder], { cwd: source, env, timeout: 280_000 });
  return path.join(folder, fs.readdirSync(folder)[0]);
}

/** Gives npm's result, and `bin`: the folder that then holds the package's commands. */
export async function install(t, specifier, { global = false, flags = [], ...options } = {}) {
  const folder = path.join(tempFolder(t), global ? "global" : "local place");
  fs.mkdirSync(folder);
  const argv = [...NPM, "install", ...(global ? ["--global"] : []), "--prefix", folder, ...flags, specifier];
  const result = await run(t, argv, { cwd: folder, timeout: 280_000, ...options });
  return { ...result, folder, bin: path.join(folder, global ? "bin" : "node_modules/.bin") };
}

/** With no set-up, the quicify in `bin` carries nc's bytes, and no TCP segment is sent. */
export async function assertWorks(t, bin) {
  const netns = await namespace(t);
  const home = tempFolder(t);
  const options = {
    cwd: home,
    env: { QUICIFY_HOME: home, XDG_RUNTIME_DIR: home, PATH: `${bin}:${process.env.PATH}` },
  };
  const listener = netns.start(["quicify", "run", "--", "nc", "-l", "127.0.0.1", "7000"], {
    ...options,
    input: "",
  });
  await until(() => netns.hasPort(7000), listener.describe);
  await netns.run(["quicify", "run", "--", "nc", "-N", "127.0.0.1", "7000"], {
    ...options,
    input: "over QUIC\n",
  });
  assert.equal((await listener.exited).stdout, "over QUIC\n");
  netns.assertNoTcp();
  await netns.run(["quicify", "doctor"], options);
}
