import assert from "node:assert/strict";
import { test } from "node:test";
import { namespace, needsNamespaces } from "../support/netns.js";
import { ROOT } from "../support/processes.js";

test("npm start carries an exchange over QUIC", needsNamespaces(), async (t) => {
  const netns = await namespace(t);
  const { stdout } = await netns.run(["npm", "start"], { cwd: ROOT });
  assert.match(stdout, /940000 bytes arrived intact[\s\S]*QUIC version 1 Initial[\s\S]*went over QUIC/);
  // The demonstration's own attempt at plain TCP is the only one, and nothing accepted it.
  assert.deepEqual(
    ["ActiveOpens", "PassiveOpens"].map((name) => netns.counter("Tcp", name)),
    [1, 0],
  );
});
