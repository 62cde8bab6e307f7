// The quick case. `npm run test:install` tries every way to install, and other versions of Node.
import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { needsNamespaces } from "../support/netns.js";
import { ROOT, run } from "../support/processes.js";
import { assertWorks, install, pack, snapshot } from "./install.js";

test(
  "the tarball builds itself at first use, names a missing compiler, and works",
  needsNamespaces("git", "nc"),
  async (t) => {
    const source = await snapshot(t);
    fs.symlinkSync(path.join(ROOT, "node_modules"), path.join(source, "node_modules"));
    const { bin } = await install(t, await pack(t, source), { flags: ["--ignore-scripts"] });
    const quicify = [path.join(bin, "quicify"), "--version"];

    const refused = await run(t, quicify, { env: { CC: "no-such-compiler" }, check: false });
    assert.deepEqual([refused.status, refused.stdout], [1, ""]);
    assert.match(refused.stderr, /cannot run the C compiler "no-such-compiler". Install one/);

    // Optimising would only make this test slower.
    assert.match((await run(t, quicify, { env: { CFLAGS: "-O0 -g0" } })).stdout, /^quicify [\d.]+\n$/);
    await assertWorks(t, bin);
  },
);
