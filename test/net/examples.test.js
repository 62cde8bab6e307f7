import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { selfSigned, writeIdentity } from "../support/certificates.js";
import { ROOT, run } from "../support/processes.js";

for (const [name, output] of [
  ["echo", "hello over QUIC\n"],
  ["engine", "got hello\n"],
]) {
  test(`the example ${name}.js runs and exits`, async (t) => {
    const { certFile, keyFile } = writeIdentity(t, selfSigned());
    const { stdout } = await run(t, [
      process.execPath,
      path.join(ROOT, "examples", `${name}.js`),
      certFile,
      keyFile,
    ]);
    assert.equal(stdout, output);
  });
}

test("the manual shows the echo example as it is", () => {
  const read = (file) => fs.readFileSync(path.join(ROOT, file), "utf8");
  assert.ok(read("docs/library.md").includes(read("examples/echo.js")));
});
