// Property tests. They take one fixed seed and few runs, so that CI is quick and repeats exactly.
// `npm run fuzz` sets FUZZ_SEED and FUZZ_SECONDS to run the same properties on new inputs, for longer.
import { test } from "node:test";
import fc from "fast-check";

export { fc };

const seed = Number(process.env.FUZZ_SEED ?? 1);
const seconds = Number(process.env.FUZZ_SECONDS ?? 0);

/**
 * Registers a test that `predicate` holds for all values of the arbitraries. The predicate may be async, and
 * fails by throwing. `runs` is the count in CI; any other option goes to `test`, such as those of `needs`.
 *
 *   property("a varint reads back", [fc.nat()], (value) => assert.equal(read(write(value)), value));
 */
export function property(name, arbitraries, predicate, { runs = 200, ...options } = {}) {
  const length =
    seconds > 0
      ? { numRuns: Number.MAX_SAFE_INTEGER, interruptAfterTimeLimit: seconds * 1000 }
      : { numRuns: runs };
  const holds = fc.asyncProperty(...arbitraries, async (...values) => {
    await predicate(...values);
  });
  test(`property: ${name}`, options, async () => {
    const result = await fc.check(holds, { seed, ...length });
    if (!result.failed) return;
    throw new Error(`${fc.defaultReportMessage(result)}\nReplay with: npm run fuzz -- --seed ${seed} FILE`, {
      cause: result.errorInstance,
    });
  });
}

/** Byte arrays over the whole range of lengths; fast-check alone favours very short ones. */
export function bytes(maxLength, minLength = 0) {
  return fc.uint8Array({ minLength, maxLength, size: "max" });
}

/** Damaged copies of the valid messages that `valid` makes. They get further into a parser than noise does. */
export function mutated(valid) {
  const edit = fc.record({
    kind: fc.constantFrom("set", "set", "insert", "remove", "cut"),
    at: fc.nat(),
    value: fc.oneof(fc.nat(255), fc.constantFrom(0x00, 0x3f, 0x40, 0x7f, 0x80, 0xc0, 0xff)),
  });
  return fc.tuple(valid, fc.array(edit, { minLength: 1, maxLength: 4 })).map(([message, edits]) => {
    const result = [...message];
    for (const { kind, at, value } of edits) {
      const index = at % (result.length + 1);
      if (kind === "set") result[index] = value;
      else if (kind === "insert") result.splice(index, 0, value);
      else result.splice(index, kind === "remove" ? 1 : result.length);
    }
    return Uint8Array.from(result);
  });
}
