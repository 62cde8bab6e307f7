// Every flag, setting and option has an effect that a test sees, or an excuse. docs/testing.md says how to add one.
//
// A probe is [value, observe, without, with]. `observe` is called twice, with `{}` and with `{ [name]: value }`, and
// must see the two stated results. A witness is a test that fails when the flag is parsed and then ignored.
import assert from "node:assert/strict";
import { test } from "node:test";
import { DEFAULT_SETTINGS } from "#src/core";
import { EXCUSES } from "./excuses.js";
import { everyFlag, libraryOptions } from "./inventory.js";
import { ENGINE_PROBES } from "./probes-engine.js";
import { SOCKET_PROBES } from "./probes-sockets.js";
import { TLS_PROBES } from "./probes-tls.js";
import { mayWitness, readWitnesses, testsIn } from "./witnesses.js";

const PROBES = { ...ENGINE_PROBES, ...TLS_PROBES, ...SOCKET_PROBES };

for (const [name, [value, observe, without, changed]] of Object.entries(PROBES)) {
  test(`${name} has an effect`, async (t) => {
    assert.notDeepEqual(without, changed);
    const key = name.split(".")[1];
    await t.test("without", async (inner) => assert.deepEqual(await observe({}, inner), without));
    await t.test("with", async (inner) => assert.deepEqual(await observe({ [key]: value }, inner), changed));
  });
}

test("every option of the library has a probe or an excuse, and every flag a witness or an excuse", async () => {
  const [options, flags] = [libraryOptions(), [...(await everyFlag()).keys()]];
  assert.deepEqual(
    Object.keys(DEFAULT_SETTINGS).filter((name) => !options.includes(`Settings.${name}`)),
    [],
  );
  const excused = (name) => EXCUSES[name] ?? EXCUSES[name.replace(/\.\w+$/, ".*")];
  const unshown = (names, shown) => names.filter((name) => !shown[name] && !excused(name));
  assert.deepEqual(unshown(options, PROBES), [], "add a probe to test/effects/probes-*.js");
  assert.deepEqual(
    unshown(flags, readWitnesses()),
    [],
    "write a test, then: node test/effects/audit.js 'COMMAND --FLAG'",
  );
});

test("no list has a name that is gone, an excuse that is not needed, or a witness that is gone", async () => {
  const witnesses = readWitnesses();
  const names = [...libraryOptions(), ...(await everyFlag()).keys()];
  const known = new Set(names.flatMap((name) => [name, name.replace(/\.\w+$/, ".*")]));
  assert.deepEqual(
    Object.keys({ ...PROBES, ...witnesses, ...EXCUSES }).filter((name) => !known.has(name)),
    [],
  );
  assert.deepEqual(
    Object.keys(EXCUSES).filter((name) => PROBES[name] || witnesses[name]),
    [],
  );
  const gone = Object.entries(witnesses).filter(
    ([name, [file, title]]) =>
      !mayWitness(name, [file, title]) || !testsIn(file).some((one) => one.title === title),
  );
  assert.deepEqual(gone, [], "node test/effects/audit.js 'COMMAND --FLAG' finds another");
});
