import assert from "node:assert/strict";
import { closeAll, errno, native, Take, TakeState } from "#server/local/native";
import { fc, property } from "../../support/property.js";

function withPair(use) {
  const ends = new Int32Array(2);
  assert.equal(native.pairOpenAccepted(new Uint8Array(72), ends), 0);
  native.pairSkip(ends[0], 1);
  try {
    use(...ends);
  } finally {
    closeAll([...ends]);
  }
}

const size = fc.oneof(
  fc.integer({ min: 1, max: 4 }),
  fc.integer({ min: 28, max: 36 }),
  fc.integer({ min: 8180, max: 8200 }),
);
const writes = fc.array(fc.record({ size, urgent: fc.nat(5).map((n) => n === 0), drain: fc.boolean() }), {
  maxLength: 30,
  size: "max",
});

property(
  "every byte is taken once, urgent ones are marked, and one is always left in the pair",
  [writes, fc.array(size, { minLength: 1 })],
  (steps, rooms) =>
    withPair((program, server) => {
      const source = Uint8Array.from({ length: 30 * 8200 }, (_, i) => i % 251);
      const sink = new Uint8Array(source.length + 2 * 8200);
      const state = Int32Array.of(1, 0);
      const [marks, found] = [[], []];
      let [written, taken, turn] = [0, 0, 0];
      const drain = () => {
        do {
          const [first, second] = [rooms[turn++ % rooms.length], rooms[turn++ % rooms.length]];
          taken += native.pairTake(
            server,
            sink,
            Int32Array.of(taken, first, taken + first, second),
            2,
            state,
          );
          if (state[TakeState.Flags] & Take.Urgent) found.push(taken);
          assert.ok(native.localQueued(server, 0) >= 1);
        } while (state[TakeState.Flags] & Take.More);
        assert.equal(taken, written);
      };

      for (const step of steps) {
        written += native.pairGive(
          program,
          source,
          Int32Array.of(written, step.size),
          1,
          Number(step.urgent),
        );
        if (step.urgent) {
          marks.push(written - 1);
          state[TakeState.Flags] |= Take.Long;
        }
        if (step.urgent || step.drain) drain();
      }
      drain();
      assert.deepEqual(found, marks);
      assert.equal(Buffer.compare(sink.subarray(0, taken), source.subarray(0, written)), 0);
      native.localShutdown(program, 1);
      assert.equal(native.pairTake(server, sink, Int32Array.of(0, 1), 1, state), 0);
    }),
  { runs: 60 },
);

const edge = fc.constantFrom(-(2 ** 31), -1, 0, 1, 2, 3, 4, 63, 64, 65, 128, 129, 2 ** 31 - 1);
const anything = fc.oneof(
  edge,
  fc.constantFrom(undefined, null, 0.5, Number.NaN, 2 ** 53, "", "::1", "x".repeat(200), {}),
  fc.constantFrom(0, 1, 16, 24, 64, 72, 200).map((length) => new Uint8Array(length)),
  fc.array(edge, { maxLength: 6 }).map((values) => Int32Array.from(values)),
);
// These take a descriptor first. The rest would make sockets that the test could not find to close.
const CALLS = [
  ...["localAccept", "localCredentials", "localSend", "localReceive", "localShutdown", "localSetOption"],
  ...["localGetOption", "localQueued", "localHungUp", "localExamine", "localConnect"],
  ...["pairTake", "pairGive", "pairSkip", "pairIsClosed", "pairSetOutcome"],
];

property(
  "wrong arguments throw, and a bad descriptor gives EBADF",
  [fc.constantFrom(...CALLS), fc.array(anything, { maxLength: 5 })],
  (name, rest) => {
    try {
      const result = native[name](-1, ...rest);
      if (!["localHungUp", "pairIsClosed", "pairSkip"].includes(name)) assert.equal(result, -errno.EBADF);
    } catch (error) {
      assert.ok(error instanceof TypeError || error instanceof RangeError, error);
    }
  },
  { runs: 3000 },
);

property(
  "no span reaches outside its memory",
  [fc.array(edge, { maxLength: 6 }), edge, edge],
  (values, count, held) =>
    withPair((program, server) => {
      const whole = new Uint8Array(192);
      const memory = whole.subarray(64, 128);
      native.pairGive(program, new Uint8Array(500).fill(1), Int32Array.of(0, 500), 1, 0);
      try {
        native.pairTake(server, memory, Int32Array.from(values), count, Int32Array.of(held, 0));
      } catch (error) {
        assert.ok(error instanceof RangeError, error);
      }
      memory.fill(0);
      assert.ok(whole.every((byte) => byte === 0));
    }),
  { runs: 1000 },
);
