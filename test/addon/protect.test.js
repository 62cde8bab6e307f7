import assert from "node:assert/strict";
import { test } from "node:test";
import v8 from "node:v8";
import vm from "node:vm";
import { loadAddon } from "#src/addon/load";
import { opensslEngine } from "#src/crypto/openssl";
import { until } from "../support/processes.js";
import { bytes, fc, property } from "../support/property.js";

const addon = loadAddon();
const AEAD = "aes-128-gcm";
const [KEY, IV] = [Buffer.alloc(16), Buffer.alloc(12)];

test("a key's native memory goes with dispose, or else with collection", async () => {
  v8.setFlagsFromString("--expose-gc");
  const collect = vm.runInNewContext("gc");
  const make = () => Array.from({ length: 200 }, () => opensslEngine.packetKey(AEAD, KEY, IV, "seal"));
  for (const key of make().slice(0, 150)) key.dispose();
  assert.equal(addon.countKeys(), 50);
  await until(() => collect() ?? addon.countKeys() === 0, "the keys to be collected");
});

test("a key that is disposed of never reaches the key that takes its place", () => {
  const old = opensslEngine.headerKey(AEAD, KEY);
  old.dispose();
  const successor = opensslEngine.headerKey(AEAD, KEY);
  old.dispose();
  const batch = [Buffer.alloc(21), Float64Array.of(0, 1, 21, 0), 1];
  assert.throws(() => old.unmask(...batch), /disposed/);
  successor.unmask(...batch);
  successor.dispose();
});

test("a key has one use and one length", () => {
  assert.throws(() => opensslEngine.packetKey(AEAD, IV, IV, "seal"), /key has the wrong length/);
  assert.throws(() => opensslEngine.packetKey(AEAD, KEY, KEY, "seal"), /IV has the wrong length/);
  const key = opensslEngine.packetKey(AEAD, KEY, IV, "seal");
  assert.throws(() => key.open(Buffer.alloc(21), Float64Array.of(0, 1, 21, 0), 0, 1), /another use/);
  key.dispose();
});

const cell = fc.oneof({ weight: 6, arbitrary: fc.integer({ min: -2, max: 70 }) }, fc.double());
const row = fc.oneof(
  fc.tuple(cell, cell, cell, cell),
  fc.tuple(fc.integer({ min: -1, max: 9 }), fc.nat(46), fc.integer({ min: 58, max: 66 }), cell),
);

property(
  "rows are used exactly when they lie inside the buffer, and nothing outside it is written",
  [fc.nat(2), fc.array(row, { minLength: 1, maxLength: 2 }), fc.nat(addon.ipsecMbInstructions(0) ? 1 : 0)],
  (family, list, ipsecMb) => {
    const key = Buffer.alloc(family === 0 ? 16 : 32);
    const handles = [0, 1, 2].map((use) =>
      addon.createKey(family, use, key, IV.subarray(use === 2 ? 12 : 0), ipsecMb),
    );
    const [sealing, opening, header] = handles;
    const memory = Buffer.alloc(192);
    const buffer = memory.subarray(64, 128);
    const rows = () => Float64Array.from(list.flat());
    const inside = list.every(
      ([start, at, end]) => start >= 0 && start + 1 <= at && at + 20 <= end && end <= 64,
    );
    const numbered = inside && list.every((one) => one[3] >= 0 && one[3] < 2 ** 62);
    for (const [valid, call] of [
      [numbered, () => addon.sealPackets(sealing, header, buffer, rows(), list.length)],
      [inside, () => addon.unmaskPackets(header, buffer, rows(), list.length)],
      [numbered, () => addon.openPackets(opening, buffer, rows(), 0, list.length)],
      [false, () => addon.openPackets(opening, buffer, rows(), 0, list.length + 1)],
      [false, () => addon.openPackets(opening, buffer, rows(), -1, 0)],
    ]) {
      if (valid) call();
      else assert.throws(call, RangeError);
    }
    assert.ok(memory.every((byte, index) => byte === 0 || (index >= 64 && index < 128)));
    for (const handle of handles) addon.destroyKey(handle);
  },
);

property(
  "arguments of any kind get an error and make no key",
  [
    fc.constantFrom("createKey", "destroyKey", "sealPackets", "unmaskPackets", "openPackets", "hmac"),
    fc.array(fc.oneof(cell, bytes(11, 1), fc.float64Array(), fc.anything()), { maxLength: 6 }),
  ],
  (name, args) => {
    assert.throws(
      () => addon[name](...args),
      (error) => error instanceof TypeError || error instanceof RangeError,
    );
    assert.equal(addon.countKeys(), 0);
  },
);
