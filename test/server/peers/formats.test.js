import assert from "node:assert/strict";
import { test } from "node:test";
import { UserError } from "#server/errors";
import { StreamCode } from "#server/peers/api";
import { parseSessions } from "#server/peers/sessions";
import { decodeHeader, decodeNotice, encodeHeader, encodeNotice } from "#server/peers/wire";
import { SharedKeys } from "#server/trust/psk-file";
import { bytes, fc, mutated, property } from "../../support/property.js";

const hex = (message) => Buffer.from(message).toString("hex");
const header = fc.record({ probe: fc.boolean(), port: fc.nat(65_535) }, { noNullPrototype: true });
const notice = fc.oneof(
  fc.constant({ kind: "retire" }),
  fc
    .tuple(fc.maxSafeNat(), fc.maxSafeNat())
    .map(([streamId, offset]) => ({ kind: "urgent", streamId, offset })),
);
const damaged = (text) => mutated(fc.constant(Buffer.from(text))).map((raw) => Buffer.from(raw).toString());

test("the messages have the layout that docs/wire.md gives", () => {
  assert.equal(hex(encodeHeader({ probe: false, port: 40_000 })), "01009c40");
  assert.equal(hex(encodeHeader({ probe: true, port: 0 })), "01010000");
  assert.equal(hex(encodeNotice({ kind: "retire" })), "02");
  assert.equal(
    hex(encodeNotice({ kind: "urgent", streamId: 4, offset: 258 })),
    "0100000000000000040000000000000102",
  );
});

property("a header reads back", [header], (value) =>
  assert.deepEqual(decodeHeader(encodeHeader(value)), value),
);

property(
  "bytes are one exact header, or are refused",
  [fc.oneof(bytes(6), mutated(header.map(encodeHeader)))],
  (raw) => {
    const found = decodeHeader(raw);
    if (typeof found === "number") assert.ok([StreamCode.Malformed, StreamCode.Unsupported].includes(found));
    else assert.equal(hex(encodeHeader(found)), hex(raw));
  },
);

property("a notice reads back", [notice], (value) =>
  assert.deepEqual(decodeNotice(encodeNotice(value)), value),
);

property(
  "bytes are one exact notice, or are ignored",
  [fc.oneof(bytes(20), mutated(notice.map(encodeNotice)))],
  (raw) => {
    const found = decodeNotice(raw);
    if (found) assert.equal(hex(encodeNotice(found)), hex(raw));
  },
);

const KEY = "ab".repeat(32);

property(
  "a file of keys is read whole, or its fault is placed",
  [damaged(`version 1\nlab ${KEY} 10.0.0.0/8 # x\n`)],
  (text) => {
    try {
      for (const { key } of new SharedKeys("keys", text).all) assert.ok(key.length >= 32);
    } catch (error) {
      assert.ok(error instanceof UserError, error);
      assert.match(error.message, /^keys:\d+: /);
    }
  },
);

test("a short or repeated key is refused without being shown", () => {
  assert.throws(
    () => new SharedKeys("keys", `version 1\nlab ${KEY} db.example`),
    /keys:2: a host name needs/,
  );
  const lines = [`${KEY} lab`, `${KEY} ${KEY}`, `lab ${KEY} ${KEY}`, `lab=${KEY} ${KEY}`, `version ${KEY}`];
  for (const line of [...lines, `lab ${KEY} ${KEY.slice(1)}`, `lab ${KEY} 10.0.0.1,${KEY}`]) {
    assert.throws(
      () => new SharedKeys("keys", line),
      ({ message }) => /^keys:1: /.test(message) && !message.includes(KEY.slice(0, 10)),
    );
  }
  assert.throws(() => new SharedKeys("keys", "lab abcd"), /keys:1: expected a name, then 64/);
  assert.throws(() => new SharedKeys("keys", `lab ${KEY}\nlab ${KEY}`), /keys:2: an earlier line/);
});

property(
  "saved sessions are well formed, or refused",
  [damaged('{"version":1,"entries":[["a","AA==",5]]}')],
  (text) => {
    let entries = [];
    try {
      entries = parseSessions(text);
    } catch (error) {
      assert.ok(!(error instanceof TypeError), error);
    }
    for (const entry of entries)
      assert.deepEqual(
        entry.map((item) => typeof item),
        ["string", "string", "number"],
      );
  },
);
