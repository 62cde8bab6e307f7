// Each error that RFC 9114, RFC 9204 and RFC 9218 require, and each of our limits, with a scripted peer.
import assert from "node:assert/strict";
import { test } from "node:test";
import {
  CANCEL_PUSH,
  CONTROL,
  DATA,
  DECODER,
  ENCODER,
  frame,
  GET,
  GOAWAY,
  HEADERS,
  headers,
  hex,
  insertion,
  lines,
  MAX_PUSH_ID,
  OK,
  POST,
  PRIORITY_UPDATE,
  PUSH,
  PUSH_PROMISE,
  prefixed,
  Script,
  SETTINGS,
} from "./script.js";

const CODES = {
  H3_GENERAL_PROTOCOL_ERROR: 0x101,
  H3_STREAM_CREATION_ERROR: 0x103,
  H3_CLOSED_CRITICAL_STREAM: 0x104,
  H3_FRAME_UNEXPECTED: 0x105,
  H3_FRAME_ERROR: 0x106,
  H3_EXCESSIVE_LOAD: 0x107,
  H3_ID_ERROR: 0x108,
  H3_SETTINGS_ERROR: 0x109,
  H3_MISSING_SETTINGS: 0x10a,
  H3_REQUEST_INCOMPLETE: 0x10d,
  H3_MESSAGE_ERROR: 0x10e,
  QPACK_DECOMPRESSION_FAILED: 0x200,
  QPACK_ENCODER_STREAM_ERROR: 0x201,
  QPACK_DECODER_STREAM_ERROR: 0x202,
};
const BOTH = ["server", "client"];
const BARE = { settings: null };
const capacity = (bytes) => prefixed(0x20, 5, bytes);

const onControl =
  (...parts) =>
  (script) =>
    script.control.write(...parts);
const onUni =
  (...parts) =>
  (script) =>
    script.uni(...parts);
const beforeHead =
  (...parts) =>
  (script) =>
    script.message()[0].end(...parts);
const afterHead =
  (...parts) =>
  (script) => {
    const [raw, head] = script.message();
    return raw.end(headers(head), ...parts);
  };
const section = (...parts) => beforeHead(frame(HEADERS, ...parts));
const withTable = (instructions, act) => (script) => {
  script.uni(ENCODER, ...instructions);
  act(script.run());
};
const ONE_ENTRY = [capacity(100), insertion("a", "b")];
const EVICTED = [capacity(40), insertion("a", "b"), insertion("c", "d")];

function critical(name, type) {
  const open = (script) => (type === CONTROL ? script.control : script.uni(type));
  const reset = (script) => {
    const { stream } = open(script);
    script.run();
    stream.reset(0x100);
  };
  return [
    [`the ${name} stream ends`, BOTH, (script) => open(script).end()],
    [`the ${name} stream is reset`, BOTH, reset],
    [
      `it is asked to stop its ${name} stream`,
      BOTH,
      (script) => script.theirs(type).stream.stopSending(0x100),
    ],
  ];
}

/** By error: what happens, to which of our roles, the script, and its options. */
const CONNECTION_ERRORS = {
  H3_GENERAL_PROTOCOL_ERROR: [
    [
      "it may open only two unidirectional streams",
      ["server"],
      () => {},
      { ...BARE, transport: { maxStreamsUni: 2 } },
    ],
  ],
  H3_MISSING_SETTINGS: [
    ["the control stream starts with GOAWAY", BOTH, onUni(CONTROL, frame(GOAWAY, 0)), BARE],
    [
      "the control stream starts with an unknown frame",
      BOTH,
      onUni(CONTROL, frame(0x21), frame(SETTINGS)),
      BARE,
    ],
  ],
  H3_STREAM_CREATION_ERROR: [
    ["there is a second control stream", BOTH, onUni(CONTROL)],
    ["there is a second encoder stream", BOTH, (script) => [script.uni(ENCODER), script.uni(ENCODER)]],
    ["there is a second decoder stream", BOTH, (script) => [script.uni(DECODER), script.uni(DECODER)]],
    ["the client opens a push stream", ["server"], onUni(PUSH, 0)],
    ["the server opens a bidirectional stream", ["client"], (script) => script.bidi(headers(OK))],
  ],
  H3_CLOSED_CRITICAL_STREAM: [
    ...critical("control", CONTROL),
    ...critical("encoder", ENCODER),
    ...critical("decoder", DECODER),
  ],
  H3_FRAME_UNEXPECTED: [
    ...[DATA, HEADERS, SETTINGS, PUSH_PROMISE, 2, 6, 8, 9].map((type) => [
      `frame ${type} is on the control stream`,
      BOTH,
      onControl(frame(type)),
    ]),
    ...[CANCEL_PUSH, SETTINGS, GOAWAY, MAX_PUSH_ID, PRIORITY_UPDATE, PRIORITY_UPDATE + 1, 2, 6, 8, 9].map(
      (type) => [`frame ${type} is on a request stream`, BOTH, afterHead(frame(type, 0))],
    ),
    ...[MAX_PUSH_ID, PRIORITY_UPDATE, PRIORITY_UPDATE + 1].map((type) => [
      `the server sends frame ${type}`,
      ["client"],
      onControl(frame(type, 0)),
    ]),
    ["the client sends PUSH_PROMISE", ["server"], afterHead(frame(PUSH_PROMISE, 0, [0, 0]))],
    ["DATA comes before HEADERS", BOTH, beforeHead(frame(DATA, "x"))],
    [
      "DATA follows an informational response",
      ["client"],
      beforeHead(headers({ ":status": "103" }), frame(DATA, "x")),
    ],
    ["DATA follows the trailers", BOTH, afterHead(headers({ a: "b" }), frame(DATA, "x"))],
    ["HEADERS follow the trailers", BOTH, afterHead(headers({ a: "b" }), headers({ c: "d" }))],
  ],
  H3_FRAME_ERROR: [
    ["a stream ends within a frame's type", BOTH, afterHead([0x40])],
    ["a stream ends before a frame's length", BOTH, afterHead(DATA)],
    ["a stream ends within DATA", BOTH, afterHead(DATA, 5, "x")],
    ["a stream ends within HEADERS", BOTH, beforeHead(HEADERS, 5, [0, 0])],
    ["a stream ends within an unknown frame", BOTH, afterHead(0x21, 5, "x")],
    ["a setting has no value", BOTH, onUni(CONTROL, frame(SETTINGS, 6)), BARE],
    ["GOAWAY is empty", BOTH, onControl(frame(GOAWAY))],
    ["GOAWAY has a byte too many", BOTH, onControl(frame(GOAWAY, 0, 0))],
    ["GOAWAY is huge", BOTH, onControl(GOAWAY, 1e6)],
    ["CANCEL_PUSH is cut short", BOTH, onControl(frame(CANCEL_PUSH, [0x40]))],
    ["MAX_PUSH_ID has a byte too many", ["server"], onControl(frame(MAX_PUSH_ID, 0, 0))],
    ["PRIORITY_UPDATE is empty", ["server"], onControl(frame(PRIORITY_UPDATE))],
  ],
  H3_SETTINGS_ERROR: [
    ...[0, 2, 3, 4, 5].map((id) => [
      `setting ${id} is sent`,
      BOTH,
      onUni(CONTROL, frame(SETTINGS, id, 1)),
      BARE,
    ]),
    ["a setting comes twice", BOTH, onUni(CONTROL, frame(SETTINGS, 6, 1000, 6, 1000)), BARE],
  ],
  H3_ID_ERROR: [
    ["the server opens a push stream", ["client"], onUni(PUSH, 0)],
    ["the server promises a push", ["client"], beforeHead(frame(PUSH_PROMISE, 0, [0, 0], lines(GET)))],
    ["a push is cancelled", BOTH, onControl(frame(CANCEL_PUSH, 0))],
    [
      "an allowed push that was not promised is cancelled",
      ["server"],
      onControl(frame(MAX_PUSH_ID, 8), frame(CANCEL_PUSH, 0)),
    ],
    ["MAX_PUSH_ID falls", ["server"], onControl(frame(MAX_PUSH_ID, 8), frame(MAX_PUSH_ID, 7))],
    ["GOAWAY names no request stream", ["client"], onControl(frame(GOAWAY, 2))],
    [
      "GOAWAY rises",
      BOTH,
      (script) => [script.message(), script.control.write(frame(GOAWAY, 4), frame(GOAWAY, 8))],
    ],
    ["PRIORITY_UPDATE names no request stream", ["server"], onControl(frame(PRIORITY_UPDATE, 2, "u=1"))],
    [
      "PRIORITY_UPDATE names a stream beyond the limit",
      ["server"],
      onControl(frame(PRIORITY_UPDATE, 4 * 256, "u=1")),
    ],
    ["PRIORITY_UPDATE names a push", ["server"], onControl(frame(PRIORITY_UPDATE + 1, 0, "u=1"))],
  ],
  H3_EXCESSIVE_LOAD: [
    ["SETTINGS is larger than 4096 bytes", BOTH, onUni(CONTROL, SETTINGS, 4097), BARE],
    ["PRIORITY_UPDATE is larger than 4096 bytes", ["server"], onControl(PRIORITY_UPDATE, 4097)],
  ],
  QPACK_DECOMPRESSION_FAILED: [
    ["a section is empty", BOTH, section()],
    ["a section ends within a string", BOTH, section(hex("0000 51 05 2f"))],
    ["a field is past the static table", BOTH, section([0, 0], prefixed(0xc0, 6, 99))],
    ["a name is past the static table", BOTH, section([0, 0], prefixed(0x50, 4, 99), [0])],
    ["the Required Insert Count is out of range", BOTH, section(prefixed(0, 8, 1025), [0])],
    ["the Required Insert Count would be negative", BOTH, section(prefixed(0, 8, 1024), [0])],
    ["the Required Insert Count encodes zero as one", BOTH, section([1, 0])],
    ["the base is negative", BOTH, withTable(ONE_ENTRY, section(hex("0281")))],
    ["a section that requires nothing names an entry", BOTH, withTable(ONE_ENTRY, section(hex("0001 80")))],
    [
      "a field is past the Required Insert Count",
      BOTH,
      withTable([...ONE_ENTRY, [0]], section(hex("0200 10"))),
    ],
    [
      "a name is past the Required Insert Count",
      BOTH,
      withTable([...ONE_ENTRY, [0]], section(hex("0200 00 00"))),
    ],
    ["a field is before the table's start", BOTH, withTable(ONE_ENTRY, section(hex("0200 81")))],
    ["a field was evicted", BOTH, withTable(EVICTED, section(hex("0300 81")))],
    ["a name was evicted", BOTH, withTable(EVICTED, section(hex("0300 41 00")))],
    ["Huffman padding has a zero", BOTH, section(hex("0000 51 81 18"))],
    ["Huffman padding is a whole byte", BOTH, section(hex("0000 51 82 1fff"))],
    ["a Huffman string holds its end symbol", BOTH, section(hex("0000 51 84 ffffffff"))],
    [
      "101 streams are blocked",
      BOTH,
      (script) => Array.from({ length: 101 }, () => section(hex("0200 80"))(script)),
    ],
  ],
  QPACK_ENCODER_STREAM_ERROR: [
    ["the capacity exceeds the setting", BOTH, onUni(ENCODER, capacity(16_385))],
    ["an entry comes before any capacity", BOTH, onUni(ENCODER, insertion("a", "b"))],
    ["an entry is larger than the table", BOTH, onUni(ENCODER, capacity(33), insertion("a", "b"))],
    [
      "an insertion is past the static table",
      BOTH,
      onUni(ENCODER, capacity(100), prefixed(0xc0, 6, 99), [0]),
    ],
    ["an insertion names an evicted entry", BOTH, onUni(ENCODER, ...EVICTED, hex("81 00"))],
    ["a duplicate names an evicted entry", BOTH, onUni(ENCODER, ...EVICTED, [1])],
    ["an insertion's Huffman code is invalid", BOTH, onUni(ENCODER, capacity(100), hex("c0 81 18"))],
    ["an instruction's integer is too long", BOTH, onUni(ENCODER, hex("3f 80808080808080808000"))],
    ["an instruction's string is too long", BOTH, onUni(ENCODER, capacity(100), [0xc0], prefixed(0, 7, 1e6))],
  ],
  QPACK_DECODER_STREAM_ERROR: [
    ["a section that was not sent is acknowledged", BOTH, onUni(DECODER, [0x80])],
    ["an increment is zero", BOTH, onUni(DECODER, [0])],
    ["an increment counts entries that were not sent", BOTH, onUni(DECODER, [1])],
    ["an instruction's integer is too long", BOTH, onUni(DECODER, hex("7f 80808080808080808000"))],
  ],
};

for (const [code, cases] of Object.entries(CONNECTION_ERRORS)) {
  for (const [what, roles, act, options] of cases) {
    test(`${code} closes the connection when ${what}`, () => {
      for (const role of roles) {
        const script = new Script(role, options);
        act(script);
        const { kind, application, code: found } = script.run().closedWith ?? {};
        assert.deepEqual([role, kind, application, found], [role, "peer", true, CODES[code]]);
      }
    });
  }
}

const without = (fields, name) => Object.entries(fields).filter(([other]) => other !== name);
const plus = (fields, ...pairs) => [...Object.entries(fields), ...pairs];
const BAD_FIELDS = [
  ["Upper", "x"],
  ["", "x"],
  ["a b", "x"],
  ["a:b", "x"],
  ["a\r\nb", "x"],
  ["\xe9", "x"],
  ["a", "x\ry"],
  ["a", "x\ny"],
  ["a", "x\n"],
  ["a", "x\0y"],
  ["a", "x\x7f"],
  ["a", " x"],
  ["a", "x\t"],
  ["connection", "close"],
  ["keep-alive", "5"],
  ["proxy-connection", "close"],
  ["transfer-encoding", "chunked"],
  ["upgrade", "websocket"],
  ["te", "gzip"],
  [":unknown", "x"],
];
const BAD_LENGTHS = ["", "-1", "+1", "1, 1", "0x1", "1".repeat(20)].map((value) => ["content-length", value]);
const BAD_HEADS = {
  server: [
    ...[":method", ":scheme", ":authority", ":path"].flatMap((name) => [
      without(GET, name),
      { ...GET, [name]: "" },
      plus(GET, [name, GET[name]]),
    ]),
    ...["a", "*", "/a b", "/a\r\nb", "/a#b", "https://other.test/"].map((path) => ({
      ...GET,
      ":path": path,
    })),
    ...["user@example.test", "a b", "a/b", "a:b"].map((authority) => ({ ...GET, ":authority": authority })),
    { ...GET, ":method": "GET /" },
    { ...GET, host: "other.test" },
    [...without(GET, ":authority"), ["host", ""]],
    plus(GET, ["host", "example.test"], ["host", "example.test"]),
    { a: "b", ...GET },
    { ...GET, ...OK },
    { ...GET, ":protocol": "websocket" },
    { ...GET, ":method": "CONNECT" },
    { ":method": "CONNECT" },
  ],
  client: [
    {},
    { a: "b", ...OK },
    { ...OK, ":path": "/" },
    plus(OK, [":status", "200"]),
    { ...OK, te: "trailers" },
    ...["", "99", "099", "101", "2000", "2e2", "200 "].map((status) => ({ ":status": status })),
  ],
};

/** The subject resets the stream alone, and its handler never hears of a whole message. */
function assertStreamError(script, code, parts, { isSeen = false } = {}) {
  const before = script.requests.length;
  const asked =
    script.subject.quic.role === "client" ? script.ask({ method: "POST" }, { end: false }) : undefined;
  const raw = (asked?.raw ?? script.bidi()).end(...parts);
  script.run();
  const seen = asked ?? script.requests[before];
  const label = JSON.stringify(`${parts}`.slice(0, 300));
  assert.equal(raw.resetCode, CODES[code], label);
  assert.equal(script.closedWith, undefined, label);
  assert.equal(
    asked ? asked.responses.some(({ status }) => status >= 200) : seen !== undefined,
    isSeen,
    label,
  );
  if (seen) assert.deepEqual([seen.ended, seen.error.code], [false, CODES[code]], label);
}

for (const [role, valid] of [
  ["server", POST],
  ["client", OK],
]) {
  test(`the ${role} refuses each malformed head`, () => {
    const script = new Script(role);
    const heads = [...BAD_HEADS[role], ...[...BAD_FIELDS, ...BAD_LENGTHS].map((pair) => plus(valid, pair))];
    heads.push(plus(valid, ["content-length", "0"], ["content-length", "1"]));
    for (const head of heads) assertStreamError(script, "H3_MESSAGE_ERROR", [headers(head)]);
  });

  test(`the ${role} refuses malformed trailers, a second message, and content that belies its length`, () => {
    const script = new Script(role);
    const three = headers({ ...valid, "content-length": "3" });
    const messages = [
      ...BAD_FIELDS.map((pair) => [headers(valid), headers([pair])]),
      [headers(valid), headers(valid)],
      [three],
      [three, frame(DATA, "ab")],
      [three, frame(DATA, "ab"), headers({ a: "b" })],
      [three, frame(DATA, "abcd")],
      [three, frame(DATA, "abc"), frame(DATA, "d")],
    ];
    for (const parts of messages) assertStreamError(script, "H3_MESSAGE_ERROR", parts, { isSeen: true });
  });

  test(`the ${role} gives up only the stream for a value that it cannot decode, or for huge trailers`, () => {
    const script = new Script(role);
    assertStreamError(script, "QPACK_DECOMPRESSION_FAILED", [
      frame(HEADERS, hex("0000 ff 80808080808080808000")),
    ]);
    assertStreamError(script, "H3_EXCESSIVE_LOAD", [headers(valid), HEADERS, 65_537], { isSeen: true });
  });
}

test("a stream that ends with no head is incomplete as a request, and malformed as a response", () => {
  assertStreamError(new Script("server"), "H3_REQUEST_INCOMPLETE", [frame(0x21)]);
  assertStreamError(new Script("client"), "H3_MESSAGE_ERROR", [headers({ ":status": "103" })]);
});

test("a client refuses content in a 204, endless informational responses, and a huge head", () => {
  const script = new Script("client");
  assertStreamError(script, "H3_MESSAGE_ERROR", [headers({ ":status": "204" }), frame(DATA, "x")], {
    isSeen: true,
  });
  assertStreamError(script, "H3_EXCESSIVE_LOAD", Array(33).fill(headers({ ":status": "103" })));
  assertStreamError(script, "H3_EXCESSIVE_LOAD", [HEADERS, 65_537]);
});

test("a server answers 431 to a head that is too large, as sent or as decoded", () => {
  const script = new Script("server");
  script.uni(ENCODER, capacity(16_384), insertion("a", "x".repeat(10_000)));
  const streams = [
    script.bidi(HEADERS, 65_537),
    script.bidi(frame(HEADERS, [2, 0], lines(GET), Array(7).fill(0x80))),
  ];
  script.run();
  for (const { frames, stopCode, stream } of streams) {
    assert.deepEqual([frames.length, stopCode, stream.complete], [1, 0x100, true]);
    // A :status by its name's index, and "431".
    assert.deepEqual(frames[0].payload, hex("0000 5f09 03 343331"));
  }
  assert.deepEqual([script.requests, script.closedWith], [[], undefined]);
});

test("a client may cancel many requests, but not without end", () => {
  const script = new Script("server");
  const round = (pause) => {
    const streams = Array.from({ length: 200 }, () => script.bidi(headers(GET)));
    script.run(10);
    for (const { stream } of streams) stream.stopSending(0x10c);
    script.run(pause);
  };
  for (let count = 0; count < 12; count++) round(1100);
  assert.equal(script.closedWith, undefined);
  for (let count = 0; count < 20 && !script.closedWith; count++) round(50);
  assert.equal(script.closedWith?.code, CODES.H3_EXCESSIVE_LOAD);
});

test("instructions do not pile up for a peer that will not read them", () => {
  const script = new Script("server", { transport: { streamWindowUni: 1024 } });
  script.theirs(DECODER).deaf = true;
  script.uni(ENCODER, capacity(100), insertion("a", "b"));
  const { control } = script.run().subject;
  for (let id = 0; id < 400_000 && !script.subject.error; id += 4) {
    control.decoder.cancel(id);
    control.flush();
  }
  assert.equal(script.run().closedWith?.code, CODES.H3_EXCESSIVE_LOAD);
});
