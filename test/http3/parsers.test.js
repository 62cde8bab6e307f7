// Properties of the parsers for frames, messages and priorities.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Http3Error } from "#src/http3/errors";
import { readRequest, readResponse } from "#src/http3/message";
import { formatPriority, parsePriority } from "#src/http3/priority";
import { bytes, fc, mutated, property } from "../support/property.js";
import {
  CONTROL,
  DATA,
  frame,
  GET,
  GOAWAY,
  headers,
  join,
  MAX_PUSH_ID,
  OK,
  POST,
  PRIORITY_UPDATE,
  Script,
  SETTINGS,
} from "./script.js";

test("a priority is read as a dictionary, and what is unknown or out of range is ignored", () => {
  const cases = {
    "": "u=3",
    " u=0 ": "u=0",
    "u=5, i": "u=5, i",
    "i=?1,u=1,\ti=?0": "u=1",
    "u=1, u=8": "u=3",
    "u=1.0, i=1": "u=3",
    "u=-1": "u=3",
    'x="u=1, i", u=2;p=1;q, y=(1 a;b :YQ==:);z': "u=2",
    "u=1,": undefined,
    "U=1": undefined,
    "u=1 i": undefined,
    "u=": undefined,
    'x="': undefined,
    "u=1;": undefined,
  };
  for (const [text, expected] of Object.entries(cases)) {
    const found = parsePriority(text);
    assert.equal(found && formatPriority(found), expected, text);
  }
});

const textOf = (array) => Buffer.from(array).toString("latin1");
const damagedText = (...texts) =>
  fc.oneof(
    fc.constantFrom(...texts),
    mutated(fc.constantFrom(...texts).map((text) => join(text))).map(textOf),
  );
const dictionary = fc.array(
  fc.constantFrom("u", "i", "=", "1", "7", "?0", ",", " ", ";", "(", ")", '"', "\\", ":", "a", ".", "-"),
  { maxLength: 300, size: "max" },
);

property(
  "any text is no priority, or one in range that reads back",
  [
    fc.oneof(
      damagedText("u=5, i", 'a=(1 "b");c, u=1'),
      dictionary.map((parts) => parts.join("")),
    ),
  ],
  (text) => {
    const found = parsePriority(text);
    if (found) assert.deepEqual(parsePriority(formatPriority(found)), found);
  },
);

const extra = fc.array(
  fc.tuple(
    damagedText("a", "cookie", "host", "te", "content-length", ":path"),
    damagedText("1", "trailers", "example.test", "a b"),
  ),
  { maxLength: 3 },
);
const head = (valid) =>
  fc.tuple(
    fc.tuple(
      ...Object.entries(valid).map(([name, value]) =>
        fc.tuple(fc.constant(name), fc.oneof(fc.constant(value), damagedText(value))),
      ),
    ),
    extra,
  );

property(
  "a head is malformed, or is one message when written as HTTP/1.1",
  [fc.oneof(head({ ...GET, ":path": "/a?b" }), head(OK))],
  (parts) => {
    const fields = parts.flat(2);
    let found;
    try {
      found = (fields[0] === ":status" ? readResponse : readRequest)({ fields });
    } catch (error) {
      assert.ok(error instanceof Http3Error && error.code === 0x10e, error);
      return;
    }
    const { method = "", path = "", authority = "" } = found;
    for (const word of [method, path, authority]) assert.doesNotMatch(word, /[^!-~\x80-\xff]/);
    for (const [index, text] of found.fields.entries()) {
      assert.ok(![..."\0\r\n"].some((character) => text.includes(character)));
      if (index % 2 === 0) assert.doesNotMatch(text, /^$|[\s:A-Z]/);
    }
  },
);

const content = fc.array(fc.tuple(fc.constantFrom(DATA, DATA, 0x21), bytes(100)), { maxLength: 5 });
const settings = join(
  CONTROL,
  frame(SETTINGS, 1, 100, 7, 1, 6, 1000),
  frame(MAX_PUSH_ID, 3),
  frame(PRIORITY_UPDATE, 0, "u=1"),
  frame(GOAWAY, 8),
);

function deliver(script, raw, all, piece) {
  for (let at = 0; at < all.length; at += piece) {
    raw.write(all.subarray(at, at + piece));
    script.run(3);
  }
}

function close({ quic, sim }) {
  quic.close();
  sim.run(10);
}

property(
  "a message's content is that of its DATA frames, wherever the stream is cut",
  [content, fc.integer({ min: 1, max: 60 })],
  (frames, piece) => {
    const script = new Script("server");
    const raw = script.bidi();
    deliver(script, raw, join(headers(POST), ...frames.map((parts) => frame(...parts))), piece);
    raw.end();
    const [{ body, ended }] = script.run().requests;
    assert.deepEqual(
      [body, ended],
      [join(...frames.flatMap(([type, payload]) => (type === DATA ? [payload] : []))), true],
    );
    close(script);
  },
  { runs: 20 },
);

const damaged = (valid) => fc.oneof(fc.constant(valid), mutated(fc.constant(valid)), bytes(30));
const rest = [frame(DATA, "ab"), frame(0x21, "x"), frame(DATA, "c"), headers({ a: "b" })];
const streams = (role, valid, control) =>
  fc.tuple(
    fc.constant(role),
    damaged(control),
    damaged(join(headers({ ...valid, "content-length": "3" }), ...rest)),
  );

property(
  "damaged streams end in an HTTP/3 error or a valid message, and leave nothing behind",
  [
    fc.oneof(
      streams("server", POST, settings),
      streams("client", OK, join(CONTROL, frame(SETTINGS, 1, 100), frame(GOAWAY, 8))),
    ),
    fc.integer({ min: 1, max: 200 }),
  ],
  ([role, control, message], piece) => {
    const script = new Script(role, { settings: null });
    const asked = role === "client" ? script.ask() : undefined;
    const raw = asked?.raw ?? script.bidi();
    deliver(script, script.uni(), control, piece);
    deliver(script, raw, message, piece);
    raw.end();
    const { closedWith, subject, requests } = script.run();
    if (closedWith) assert.ok(closedWith.application && closedWith.code >= 0x100, closedWith);
    close(script);
    for (const seen of asked ? [asked] : requests) {
      const { length } = seen.head ?? seen.responses.at(-1) ?? {};
      assert.ok(seen.ended || seen.error);
      if (seen.ended && length >= 0) assert.equal(seen.body.length, length);
    }
    assert.equal(subject.exchanges.size, 0);
  },
  { runs: 40 },
);
