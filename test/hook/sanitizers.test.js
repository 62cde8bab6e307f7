// The differential cases again, with the hook, the keeper and the addon built under ASan and UBSan.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { namespace } from "../support/netns.js";
import { ROOT, run, tempFolder, until } from "../support/processes.js";
import { compareWithKernel } from "./differential.js";
import { needsPython } from "./support.js";

/** A copy of the installation, since the server finds its C parts beside its own files. */
async function sanitizedCopy(t) {
  const copy = tempFolder(t);
  fs.chmodSync(copy, 0o755);
  for (const name of ["dist", "scripts", "package.json"])
    fs.cpSync(path.join(ROOT, name), path.join(copy, name), { recursive: true });
  fs.symlinkSync(path.join(ROOT, "node_modules"), path.join(copy, "node_modules"));
  const env = { CFLAGS: "-O0 -fsanitize=address,undefined -fno-sanitize-recover=all" };
  const build = [
    process.execPath,
    path.join(ROOT, "scripts/build-native.js"),
    "--out",
    path.join(copy, "build"),
  ];
  await Promise.all(
    [
      ["addon.node", "server.node"],
      ["libquicify.so", "quicify-keeper"],
    ].map((targets) => run(t, [...build, ...targets], { env })),
  );
  return copy;
}

test("the hook is clean under AddressSanitizer and UBSan", needsPython(), async (t) => {
  const [copy, netns] = await Promise.all([sanitizedCopy(t), namespace(t)]);
  const runtime = (await run(t, ["cc", "-print-file-name=libasan.so"])).stdout.trim();
  const reports = tempFolder(t);
  // Neither Node nor Python frees its heap at exit.
  const options = `detect_leaks=0:log_path=${reports}/report`;
  const env = { ASAN_OPTIONS: options, UBSAN_OPTIONS: options, QUICIFY_HOME: tempFolder(t) };
  const socket = path.join(env.QUICIFY_HOME, "q.sock");

  const main = path.join(copy, "dist/cli/main.js");
  const server = netns.start(
    ["env", `LD_PRELOAD=${runtime}`, process.execPath, main, "server", "-u", socket],
    { env },
  );
  await until(() => fs.existsSync(socket), server.describe);
  const hook = [`LD_PRELOAD=${runtime} ${copy}/build/libquicify.so`, `QUICIFY_HOOK_SOCKET=${socket}`];
  const runHooked = (argv, more) => netns.run(["env", ...hook, ...argv], { env, ...more });
  await compareWithKernel(t, { netns, runHooked });

  assert.equal(server.child.exitCode, null, server.stderr);
  assert.deepEqual(
    fs.readdirSync(reports).map((name) => fs.readFileSync(path.join(reports, name), "utf8")),
    [],
  );
});
