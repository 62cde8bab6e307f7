// `npm run test:install`: every way to install, on each version of Node. It needs the registry, and minutes.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { namespace, needsNamespaces } from "../support/netns.js";
import { run, tempFolder } from "../support/processes.js";
import { assertWorks, install, pack, snapshot } from "./install.js";

const NODE_VERSIONS = ["20.19.0", "22", "24", "26"];
const options = needsNamespaces("git", "nc", "setpriv");
const source = await snapshot(test);
const tarball = await pack(test, source);

for (const [name, specifier] of Object.entries({ tarball, git: `git+file://${source}` })) {
  for (const global of [false, true]) {
    test(`from ${name}, ${global ? "global" : "local"}`, options, async (t) => {
      await assertWorks(t, (await install(t, specifier, { global })).bin);
    });
  }
}

test("an install without a compiler says so", async (t) => {
  const { status, stderr } = await install(t, tarball, { env: { CC: "no-such-compiler" }, check: false });
  assert.notEqual(status, 0);
  assert.match(stderr, /cannot run the C compiler/);
});

for (const version of NODE_VERSIONS) {
  test(`on Node ${version}`, options, async (t) => {
    const node = await install(t, `node@${version}`);
    const env = { PATH: `${node.bin}:${process.env.PATH}` };
    assert.ok((await run(t, ["node", "--version"], { env })).stdout.startsWith(`v${version}`));
    const { bin } = await install(t, tarball, { global: true, env });
    await assertWorks(t, `${bin}:${node.bin}`);
  });
}

test("npm start in a fresh clone, as a user with no rights", options, async (t) => {
  const folder = tempFolder(t);
  await run(t, ["git", "clone", "-q", source, folder]);
  // That user has no npm configuration, so it gets the packages that packing has fetched.
  fs.cpSync(path.join(source, "node_modules"), path.join(folder, "node_modules"), {
    recursive: true,
    verbatimSymlinks: true,
  });
  await run(t, ["chown", "-R", "65534:65534", folder]);
  const nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"];
  const { stdout } = await (await namespace(t)).run([...nobody, "npm", "start"], {
    cwd: folder,
    env: { HOME: folder },
  });
  assert.match(stdout, /went over QUIC/);
});
