// The addon's socket functions, with arguments of every shape. A wrong one must throw, never crash or write astray.
import assert from "node:assert/strict";
import fs from "node:fs";
import { after, test } from "node:test";
import { loadAddon } from "#src/addon/load";
import { toWords, Word } from "#src/net/route-words";
import { fc, property } from "../support/property.js";

const addon = loadAddon();
const SLOT = 1 << 16;
const GUARD = 0x55;

// The socket sends only to itself.
const address = toWords({ host: "127.0.0.1", port: 0 });
const socket = addon.udpBind(address, 0);
addon.udpPrepare(socket, address, 1 << 20, 1);
after(() => fs.closeSync(socket));

const junk = fc.oneof(
  fc.constantFrom(undefined, null, "1", 1n, {}, [], Number.NaN, 0.5, 2 ** 31, Infinity),
  fc.constantFrom(Float64Array, Uint16Array, ArrayBuffer).map((Kind) => new Kind(64)),
);
const size = fc.oneof(
  fc.integer({ min: -2, max: 3000 }),
  fc.constantFrom(SLOT - 1, SLOT, 2 ** 31 - 1, -(2 ** 31)),
);

/** A view in the middle of a larger array, and a check that all around it is untouched. */
function guarded(Kind, length) {
  const whole = new Kind(length + 128).fill(GUARD);
  const intact = () =>
    [...whole.subarray(0, 64), ...whole.subarray(64 + length)].every((value) => value === GUARD);
  return { view: whole.subarray(64, 64 + length), intact };
}

/** Undefined if the arguments were refused. */
function attempt(name, ...values) {
  try {
    return addon[name](...values);
  } catch (error) {
    assert.ok(error instanceof TypeError || error instanceof RangeError, error);
    return undefined;
  }
}

const words = () => new Int32Array(Word.Count);
const SOUND_CALLS = {
  udpBind: () => [toWords({ host: "127.0.0.1", port: 0 }), 0],
  udpSource: () => [address.slice()],
  udpPrepare: () => [-1, words(), 0, 0],
  udpReceive: () => [-1, new Uint8Array(SLOT), words(), 0],
  udpSend: () => [-1, new Uint8Array(10), 10, 10, address, 0],
  releaseMemory: () => [new Uint8Array(10)],
  routeWatchDrain: () => [-1],
};

property(
  "an argument of the wrong type is refused, wherever it stands",
  [fc.constantFrom(...Object.keys(SOUND_CALLS)), fc.nat(), junk],
  (name, position, wrong) => {
    const values = SOUND_CALLS[name]();
    values[position % values.length] = wrong;
    assert.throws(() => addon[name](...values), { name: /^(Type|Range)Error$/ });
  },
  { runs: 500 },
);

test("an array too short for an address is refused", () => {
  for (const name of ["udpBind", "udpSource"])
    assert.throws(() => addon[name](new Int32Array(5), 0), RangeError);
  assert.throws(() => addon.udpPrepare(socket, new Int32Array(5), 0, 0), RangeError);
  assert.throws(() => addon.udpSend(socket, new Uint8Array(1), 1, 1, address.subarray(0, -1), 0), RangeError);
});

test("the reactor refuses a short array, a missing callback, and use before it has started", () => {
  assert.throws(() => addon.reactorStart(new Int32Array(511), () => {}), RangeError);
  assert.throws(() => addon.reactorStart(new Int32Array(512), undefined), RangeError);
  assert.throws(() => addon.reactorControl(1, socket, 1), RangeError);
  assert.throws(() => addon.reactorHold(1), RangeError);
});

property(
  "udpSend sends only from within its buffer, and udpReceive writes only within its own",
  [
    fc.nat(3000),
    size,
    size,
    fc.constantFrom(0, 2, 16, 18),
    fc.constantFrom(0, SLOT - 1, SLOT, 2 * SLOT),
    fc.nat(20 * Word.Count),
  ],
  (held, length, segment, flags, room, wordCount) => {
    const sent = attempt(
      "udpSend",
      socket,
      guarded(Uint8Array, held).view.fill(1),
      length,
      segment,
      address,
      flags,
    );
    assert.ok(sent === undefined || (length <= held && sent <= length));
    const buffer = guarded(Uint8Array, room);
    const messages = guarded(Int32Array, wordCount % 2 ? wordCount : Word.Count);
    const count = attempt("udpReceive", socket, buffer.view, messages.view, 0) ?? 0;
    assert.ok(buffer.intact() && messages.intact());
    for (let i = 0; i < count; i++) {
      const datagram = buffer.view.subarray(i * SLOT, i * SLOT + messages.view[i * Word.Count + Word.Length]);
      assert.ok(datagram.every((byte) => byte === 1));
    }
  },
);

property("releaseMemory clears nothing outside its view", [fc.nat(20_000)], (length) => {
  const { view, intact } = guarded(Uint8Array, length);
  addon.releaseMemory(view);
  assert.ok(intact());
});
