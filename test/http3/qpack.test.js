import assert from "node:assert/strict";
import { test } from "node:test";
import { Http3Error } from "#src/http3/errors";
import { Decoder } from "#src/http3/qpack/decoder";
import { Encoder } from "#src/http3/qpack/encoder";
import { huffmanDecode, huffmanEncode, huffmanLength } from "#src/http3/qpack/huffman";
import { Input, Output } from "#src/http3/qpack/primitives";
import { bytes, fc, mutated, property } from "../support/property.js";
import { hex, prefixed } from "./script.js";

function encode(encoder, id, fields, credit = Infinity) {
  const { bytes: buffer, start, end } = encoder.encode(id, { fields }, credit);
  return Buffer.from(buffer.subarray(start, end));
}

function toHuffman(text) {
  const coded = Buffer.alloc(huffmanLength(text));
  assert.equal(huffmanEncode(text, coded, 0), coded.length);
  return coded;
}

function fromHuffman(coded) {
  const into = Buffer.alloc(2 * coded.length);
  const length = huffmanDecode(coded, 0, coded.length, into);
  return length < 0 ? undefined : into.toString("latin1", 0, length);
}

test("the decoder follows the examples of RFC 9204 appendix B", () => {
  const decoder = new Decoder(220);
  const expect = (size, instructions) =>
    assert.deepEqual([decoder.table.size, decoder.output.take()], [size, hex(instructions)]);
  const AUTHORITY = [":authority", "www.example.com"];

  assert.deepEqual(decoder.decode(0, hex("0000 510b 2f69 6e64 6578 2e68 746d 6c")).fields, [
    ":path",
    "/index.html",
  ]);
  expect(0, "");

  decoder.receive(
    hex("3fbd01 c00f 7777 772e 6578 616d 706c 652e 636f 6d c10c 2f73 616d 706c 652f 7061 7468"),
  );
  assert.deepEqual(decoder.decode(4, hex("0381 10 11")).fields, [...AUTHORITY, ":path", "/sample/path"]);
  decoder.acknowledgeInsertions();
  expect(106, "84");

  decoder.receive(hex("4a63 7573 746f 6d2d 6b65 790c 6375 7374 6f6d 2d76 616c 7565"));
  decoder.acknowledgeInsertions();
  expect(160, "01");

  const delayed = hex("0500 80 c1 81");
  assert.equal(decoder.decode(8, delayed), "blocked");
  decoder.cancel(8);
  assert.deepEqual(decoder.receive(hex("02")), []);
  expect(217, "48");
  assert.deepEqual(decoder.decode(12, delayed).fields, [
    ...AUTHORITY,
    ":path",
    "/",
    "custom-key",
    "custom-value",
  ]);
  expect(217, "8c");

  decoder.receive(hex("810d 6375 7374 6f6d 2d76 616c 7565 32"));
  expect(215, "");
  assert.deepEqual(
    [decoder.table.at(0), decoder.table.at(4)],
    [undefined, { name: "custom-key", value: "custom-value2" }],
  );
});

test("the Required Insert Count and the base follow the examples of RFC 9204 section 4.5.1", () => {
  const filled = (capacity) => {
    const decoder = new Decoder(capacity);
    decoder.receive(Buffer.from(prefixed(0x20, 5, capacity)));
    for (let count = 1; count <= 10; count++) decoder.receive(Buffer.from([0xc0, 1, 0x2f + count]));
    return decoder;
  };
  // Entry 8, the ninth, is the newest that the section may name.
  assert.deepEqual(filled(100).decode(0, hex("0400 80")).fields, [":authority", "8"]);
  assert.deepEqual(filled(1000).decode(0, hex("0a82 81 11")).fields, [":authority", "4", ":authority", "7"]);
});

test("Huffman coding follows the examples of RFC 7541 appendix C", () => {
  const examples = {
    "www.example.com": "f1e3 c2e5 f23a 6ba0 ab90 f4ff",
    "no-cache": "a8eb 1064 9cbf",
    "custom-value": "25a8 49e9 5bb8 e8b4 bf",
    "Mon, 21 Oct 2013 20:13:21 GMT": "d07a be94 1054 d444 a820 0595 040b 8166 e082 a62d 1bff",
    "foo=ASDJKHQKBZXOQWEOPIUAXQWEOIU; max-age=3600; version=1":
      "94e7 821d d7f2 e6c7 b335 dfdf cd5b 3960 d5af 2708 7f36 72c1 ab27 0fb5 291f 9587 3160 65c0 03ed 4ee5 b106 3d50 07",
  };
  for (const [text, coded] of Object.entries(examples))
    assert.deepEqual([toHuffman(text), fromHuffman(hex(coded))], [hex(coded), text]);
});

test("a repeated field takes one byte, and an entry that is in use is never evicted", () => {
  const encoder = new Encoder();
  encoder.allow(256, 10);
  encode(encoder, 0, ["name", "x".repeat(90)]);
  assert.equal(encode(encoder, 4, ["name", "x".repeat(90)]).length, 3);
  for (let id = 8; id < 40; id += 4) encode(encoder, id, ["other", `${id}`.padEnd(90, "y")]);
  assert.equal(encoder.table.dropped, 0);
  encoder.receive(hex("80 44"));
  encode(encoder, 40, ["third", "z".repeat(90)]);
  assert.equal(encoder.table.dropped, 1);
});

const latin1 = (maxLength) => bytes(maxLength).map((array) => Buffer.from(array).toString("latin1"));

property("any bytes survive Huffman coding", [latin1(200)], (text) =>
  assert.equal(fromHuffman(toHuffman(text)), text),
);

property(
  "whatever decodes as Huffman code is that text's one coding",
  [fc.oneof(bytes(40), mutated(latin1(40).map(toHuffman)))],
  (coded) => {
    const text = fromHuffman(coded);
    if (text !== undefined) assert.deepEqual(toHuffman(text), Buffer.from(coded));
  },
);

property(
  "an integer is written as the RFC says, and reads back",
  [fc.maxSafeNat(), fc.nat(53), fc.integer({ min: 3, max: 8 })],
  (large, shift, bits) => {
    const value = Math.floor(large / 2 ** shift);
    const written = new Output().integer(0, bits, value).take();
    assert.deepEqual([...written], prefixed(0, bits, value));
    assert.equal(new Input(0x200).open(written, written.length).integer(bits), value);
  },
);

const field = fc.tuple(
  fc.oneof(fc.constantFrom(":path", "date", "cookie", "content-type", "x", "y"), latin1(8)),
  fc.oneof(
    { weight: 3, arbitrary: fc.constantFrom("", "/", "text/css", "a", "b".repeat(40), "c".repeat(25)) },
    { weight: 1, arbitrary: latin1(60) },
  ),
);
const fieldList = fc.array(field, { maxLength: 6 }).map((pairs) => pairs.flat());
const step = fc.record({
  kind: fc.constantFrom("send", "send", "instructions", "feedback", "section", "section", "cancel"),
  fields: fieldList,
  number: fc.nat(200),
});

property(
  "sections decode as they were sent, however the three kinds of stream are delayed, cut up or cancelled",
  [fc.constantFrom(0, 64, 200, 500, 4096), fc.nat(3), fc.array(step, { maxLength: 150, size: "max" })],
  (capacity, blocked, steps) => {
    const [encoder, decoder] = [new Encoder(), new Decoder(capacity, blocked)];
    encoder.allow(capacity, blocked);
    const [instructions, feedback, streams, cancelled] = [[], [], new Map(), new Set()];
    const read = (id) => {
      const [first] = streams.get(id);
      const section = decoder.decode(id, first.encoded);
      if (section === "blocked") return;
      assert.deepEqual(section.fields, first.fields);
      if (streams.get(id).shift() && streams.get(id).length === 0) streams.delete(id);
    };
    for (const [index, { kind, fields, number }] of steps.entries()) {
      const chosen = [...streams.keys()][number % streams.size];
      if (kind === "send") {
        const id = number % 3 === 0 && chosen !== undefined && !cancelled.has(chosen) ? chosen : 4 * index;
        streams.set(id, [
          ...(streams.get(id) ?? []),
          { fields, encoded: encode(encoder, id, fields, 2 * number) },
        ]);
        assert.ok(encoder.output.at <= 2 * number);
        instructions.push(...encoder.output.take());
      } else if (kind === "instructions") {
        decoder.receive(Buffer.from(instructions.splice(0, number))).forEach(read);
        decoder.acknowledgeInsertions();
      } else if (kind === "feedback") encoder.receive(Buffer.from(feedback.splice(0, number % 8)));
      else if (chosen === undefined) continue;
      else if (kind === "section") read(chosen);
      else {
        decoder.cancel(chosen);
        cancelled.add(chosen);
        streams.delete(chosen);
      }
      feedback.push(...decoder.output.take());
    }
    decoder.receive(Buffer.from(instructions)).forEach(read);
    for (const id of streams.keys()) for (let left = streams.get(id).length; left > 0; left--) read(id);
    assert.equal(streams.size, 0);
  },
  { runs: 100 },
);

const conversation = fieldList.chain((fields) => {
  const encoder = new Encoder();
  encoder.allow(300, 1);
  const section = encode(encoder, 0, fields);
  const damaged = (valid) => fc.oneof(fc.constant(valid), mutated(fc.constant(valid)), bytes(30));
  return fc.tuple(
    fc.constant(fields),
    damaged(Buffer.from(encoder.output.take())),
    damaged(section),
    damaged(hex("80 44")),
  );
});

function outcome(action) {
  try {
    return action();
  } catch (error) {
    assert.ok(error instanceof Http3Error, error);
    return error.code;
  }
}

property(
  "damaged instructions and sections give a QPACK error or a result, wherever they are cut",
  [conversation, fc.integer({ min: 1, max: 9 })],
  ([fields, instructions, section, feedback], piece) => {
    const run = (size) => {
      const [encoder, decoder] = [new Encoder(), new Decoder(300, 1)];
      const feed = (to, all) => {
        for (let at = 0; at < all.length; at += size) to.receive(Buffer.from(all.subarray(at, at + size)));
      };
      encoder.allow(300, 1);
      encode(encoder, 0, fields);
      const results = [
        outcome(() => feed(decoder, instructions)),
        outcome(() => decoder.decode(0, Buffer.from(section))),
        outcome(() => feed(encoder, feedback)),
      ];
      assert.ok(decoder.table.size <= 300);
      assert.ok([undefined, 0x201].includes(results[0]) && [undefined, 0x202].includes(results[2]));
      assert.ok(typeof results[1] !== "number" || results[1] === 0x200);
      return results;
    };
    assert.deepEqual(run(piece), run(1e6));
  },
);
