// Properties of the small parsers and of the sets that hold what they parse.
import assert from "node:assert/strict";
import { hostBytes, hostFromBytes } from "#src/quic/address";
import { Ranges } from "#src/quic/ranges";
import { Reader, Writer } from "#src/quic/wire/codec";
import { expandNumber, parseLongHeader } from "#src/quic/wire/header";
import { rememberedLimits, ticketContextFor } from "#src/quic/wire/ticket-context";
import { bytes, fc, mutated, property } from "../../support/property.js";
import { varint } from "../support/frames.js";
import { strangerInitial } from "../support/initials.js";
import { Random } from "../support/random.js";

const nearEdge = fc
  .tuple(fc.constantFrom(6n, 14n, 30n, 31n, 32n, 53n, 54n, 60n, 62n), fc.bigInt({ min: -3n, max: 3n }))
  .map(([bits, step]) => BigInt.asUintN(62, 2n ** bits + step));
const anyVarint = fc.oneof(nearEdge, fc.bigInt({ min: 0n, max: 2n ** 62n - 1n }));

property(
  "a varint is exact up to 2^53, and above that never reads as less than it is",
  [anyVarint],
  (value) => {
    const encoded = varint(value);
    const read = new Reader(encoded).varint();
    assert.ok(BigInt(read) >= value);
    assert.throws(() => new Reader(encoded.subarray(0, -1)).varint(), { name: "QuicError" });
    if (value > 2n ** 53n) return;
    assert.equal(BigInt(read), value);
    assert.deepEqual(Buffer.from(new Writer(new Uint8Array(8)).varint(read).written()), encoded);
  },
);

property(
  "a packet number within half a window of the expected one is recovered",
  [
    fc.integer({ min: -1, max: 2 ** 48 }),
    fc.integer({ min: 1, max: 4 }),
    fc.double({ min: -0.499, max: 0.5, noNaN: true }),
  ],
  (largest, length, distance) => {
    const number = Math.max(0, largest + 1 + Math.trunc(distance * 256 ** length));
    assert.equal(expandNumber(number % 256 ** length, length, largest), number);
  },
);

const initial = fc.nat().map((seed) => strangerInitial(new Random(seed), { size: 70, token: "token" }));

property(
  "a long header is refused, or lies within its datagram",
  [fc.oneof(mutated(initial), bytes(80))],
  (datagram) => {
    const surrounded = Buffer.concat([Buffer.alloc(7, 0xff), datagram, Buffer.alloc(300, 0x01)]);
    const header = parseLongHeader(surrounded, 7, 7 + datagram.length);
    assert.ok(
      !header ||
        (header.numberOffset > 7 && header.numberOffset <= header.end && header.end <= 7 + datagram.length),
    );
  },
);

property(
  "a damaged ticket context is refused or read, and never throws",
  [mutated(fc.nat().map((initialMaxData) => ticketContextFor({ initialMaxData }, 1)))],
  (context) => assert.ok((rememberedLimits(context, 1)?.initialMaxData ?? 0) >= 0),
);

const sparse = (length) =>
  fc.array(fc.constantFrom(0, 0, 0, 1, 0xab), { minLength: length, maxLength: length });

property("an address survives the trip through text", [fc.oneof(sparse(4), sparse(16))], (address) => {
  assert.deepEqual([...hostBytes(hostFromBytes(Uint8Array.from(address)))], address);
});

property(
  "Ranges agrees with a plain set",
  [fc.array(fc.tuple(fc.boolean(), fc.nat(60), fc.nat(12)), { maxLength: 40, size: "max" })],
  (steps) => {
    const ranges = new Ranges();
    const plain = new Set();
    for (const [adding, start, length] of steps) {
      const numbers = Array.from({ length }, (_, i) => start + i);
      if (adding) ranges.add(start, start + length);
      else
        assert.equal(
          ranges.remove(start, start + length),
          numbers.filter((number) => plain.has(number)).length,
        );
      for (const number of numbers) plain[adding ? "add" : "delete"](number);
      for (let number = 0; number < 75; number++) assert.equal(ranges.has(number), plain.has(number));
      assert.equal(ranges.count, [...plain].filter((number) => !plain.has(number - 1)).length);
    }
  },
);
