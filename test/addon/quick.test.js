import assert from "node:assert/strict";
import { test } from "node:test";
import { native, SocketType } from "#server/local/native";

function pair(t) {
  const ends = new Int32Array(2);
  assert.equal(native.localSocketPair(SocketType.Stream, ends), 0);
  t.after(() => ends.map(native.localClose));
  return ends;
}

test("a quick call uses the arrays of this call, and not those of the last", (t) => {
  const [near, far] = pair(t);
  const spans = Int32Array.of(0, 2);
  for (const text of ["ab", "cd", "ef"]) native.pairGive(near, Buffer.from(text), spans, 1, 0);
  const into = Buffer.alloc(6);
  assert.equal(native.plainReceive(far, into, Int32Array.of(0, 6), 1), 6);
  assert.equal(into.toString(), "abcdef");
});

test("a quick call refuses what is missing, of the wrong type, or has lost its memory", (t) => {
  const [near] = pair(t);
  const [bytes, spans] = [new Uint8Array(4096), Int32Array.of(0, 4096)];
  assert.equal(native.pairGive(near, bytes, spans, 1, 0), 4096);
  for (const wrong of [undefined, null, 1, "text", spans, { length: 4096 }])
    assert.throws(() => native.pairGive(near, wrong, spans, 1, 0), TypeError);
  for (const wrong of [undefined, bytes, Number.NaN])
    assert.throws(() => native.pairGive(wrong, bytes, spans, 1, 0), TypeError);
  assert.equal(native.pairGive(near, bytes, spans, 1, 0), 4096);
  structuredClone(bytes, { transfer: [bytes.buffer] });
  assert.throws(() => native.pairGive(near, bytes, spans, 1, 0), /out of range/);
});
