import assert from "node:assert/strict";
import { test } from "node:test";
import {
  GREETING_LENGTH,
  greeting,
  MAX_DATAGRAM,
  readFrames,
  readGreeting,
  writeFrames,
} from "#src/net/tunnel/framing";
import { bytes, fc, mutated, property } from "../support/property.js";

/** Reads a stream that arrives in pieces of these sizes. `rest` is undefined after an invalid length. */
function readInPieces(stream, sizes) {
  const datagrams = [];
  const taker = { onDatagram: (start, end) => datagrams.push(Buffer.from(stream.subarray(start, end))) };
  let start = 0;
  for (let end = 0, turn = 0; end < stream.length && start >= 0; turn++) {
    end = Math.min(end + sizes[turn % sizes.length], stream.length);
    start = readFrames(stream, start, end, taker);
  }
  return { datagrams, rest: start < 0 ? undefined : stream.length - start };
}

const framed = (datagram) => Buffer.concat([Uint8Array.of(datagram.length >> 8, datagram.length), datagram]);
const pieces = fc.array(fc.integer({ min: 1, max: 5000 }), { minLength: 1 });

test("the bytes on the wire are those of the manual", () => {
  assert.equal(Buffer.from(greeting("client", 1)).toString("hex"), "0071756963696679010a");
  assert.equal(Buffer.from(greeting("listener", 1)).toString("hex"), "0074756e6e656c73010a");
  const buffer = Buffer.alloc(32, "abcde");
  assert.equal(buffer.toString("latin1", 16, writeFrames(buffer, 5, 3, 16)), "\0\x03abc\0\x02de");
});

test("a length of zero, or above the limit, is invalid before its bytes arrive", () => {
  const rest = (length) => readInPieces(Uint8Array.of(length >> 8, length), [1]).rest;
  assert.deepEqual([0, 1, MAX_DATAGRAM, MAX_DATAGRAM + 1].map(rest), [undefined, 2, 2, undefined]);
});

property(
  "a batch reads back as its datagrams, however TCP cuts it",
  [bytes(20_000, 1), fc.integer({ min: 1, max: MAX_DATAGRAM }), pieces],
  (batch, size, sizes) => {
    const buffer = Buffer.alloc(4 * batch.length);
    buffer.set(batch);
    const stream = buffer.subarray(batch.length, writeFrames(buffer, batch.length, size, batch.length));
    const { datagrams, rest } = readInPieces(stream, sizes);
    assert.equal(rest, 0);
    assert.ok(Buffer.concat(datagrams).equals(batch));
    assert.ok(datagrams.slice(0, -1).every(({ length }) => length === size));
  },
  { runs: 50 },
);

property(
  "a damaged stream gives only frames that are in it, and the same ones however it is cut",
  [mutated(fc.array(bytes(40, 1)).map((datagrams) => Buffer.concat(datagrams.map(framed)))), pieces],
  (stream, sizes) => {
    const found = readInPieces(stream, sizes);
    assert.deepEqual(found, readInPieces(stream, [1]));
    const again = Buffer.concat(found.datagrams.map(framed));
    assert.ok(again.equals(stream.subarray(0, again.length)));
    assert.ok(found.rest === undefined || found.rest === stream.length - again.length);
  },
);

property(
  "only a greeting reads as one, and what is foreign stays so",
  [mutated(fc.integer({ min: 0, max: 255 }).map((version) => greeting("client", version)))],
  (start) => {
    const verdicts = Array.from(start, (_, at) => readGreeting("client", start.subarray(0, at + 1)));
    const decided = verdicts.filter((verdict) => verdict !== "incomplete");
    assert.ok(new Set(decided).size <= 1);
    assert.ok(start.length < GREETING_LENGTH || decided.length > 0);
    if (typeof decided[0] !== "number") return;
    assert.ok(decided[0] > 0);
    assert.deepEqual(start.subarray(0, GREETING_LENGTH), greeting("client", decided[0]));
  },
);
