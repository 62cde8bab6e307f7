// What a well-behaved peer may do, and what it gets back.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { ClientConnection } from "#src/http3/client";
import { Decoder } from "#src/http3/qpack/decoder";
import { ServerConnection } from "#src/http3/server";
import { ticketKeeper } from "#src/tls/index";
import { MiB, Simulator } from "../quic/support/simulator.js";
import {
  CONTROL,
  DATA,
  DECODER,
  ENCODER,
  frame,
  GET,
  GOAWAY,
  HEAD_OF_GET,
  HEADERS,
  headers,
  hex,
  insertion,
  join,
  lines,
  literal,
  MAX_PUSH_ID,
  OK,
  POST,
  PRIORITY_UPDATE,
  prefixed,
  record,
  Script,
  SETTINGS,
} from "./script.js";

const answer = (exchange) => {
  exchange.respond(200);
  exchange.end();
};

test("unknown frames, settings and streams are ignored, and so are streams that end before their type", () => {
  const script = new Script("server", {
    settings: [0x21, 7, 2n ** 62n - 2n, 1, 2n ** 62n - 33n, 1],
    onRequest: answer,
  });
  script.control.write(frame(0x21, "x".repeat(100_000)), frame(MAX_PUSH_ID, 4), frame(GOAWAY, 1));
  const unknown = script.uni(0x21, "x");
  script.uni().end();
  script.uni([0x40]).end();
  script.uni([0x40]).stream.reset(7);
  const raw = script
    .bidi()
    .end(
      frame(0x21),
      headers(POST),
      frame(DATA),
      frame(DATA, "a"),
      frame(0x40, "x"),
      frame(DATA, "b"),
      headers({ sum: "1" }),
      frame(0x21),
    );
  const [{ body, trailers, ended }] = script.run().requests;
  assert.deepEqual([`${body}`, trailers.fields, ended], ["ab", ["sum", "1"], true]);
  assert.deepEqual(
    [raw.frames, unknown.stopCode, script.closedWith],
    [[{ type: HEADERS, payload: hex("0000d9") }], 0x103, undefined],
  );
});

test("a request may come byte by byte", () => {
  const script = new Script("server");
  const raw = script.bidi();
  for (const byte of join(headers({ ...POST, long: "x".repeat(70) }), frame(DATA, "abc"))) {
    raw.write([byte]);
    script.run(5);
  }
  raw.end();
  const [{ head, body, ended }] = script.run().requests;
  assert.deepEqual([head.fields, `${body}`, ended], [["long", "x".repeat(70)], "abc", true]);
});

test("cookies are joined, Host stands in for the authority, and the never-indexed mark is kept", () => {
  const script = new Script("server");
  const fields = [
    [":method", "GET"],
    [":scheme", "https"],
    [":path", "/"],
    ["cookie", "a=1"],
    ["host", "[::1]:8"],
    ["te", "trailers"],
    ["cookie", "b=2"],
  ];
  script.bidi(frame(HEADERS, [0, 0], lines(fields), literal("key", "k", 0x30)));
  const [{ head }] = script.run().requests;
  assert.deepEqual(
    [head.authority, head.fields, head.sensitive],
    ["[::1]:8", ["cookie", "a=1; b=2", "te", "trailers", "key", "k"], new Set(["key"])],
  );
});

test("a blocked request holds up no other, and is acknowledged once its entry has come", () => {
  const script = new Script("server", { onRequest: answer });
  const blocked = script.bidi().end(frame(HEADERS, [2, 0], lines(GET), [0x80]));
  script.bidi().end(headers(GET));
  assert.deepEqual(
    script.run().requests.map(({ exchange }) => exchange.stream.id),
    [4],
  );
  script.uni(ENCODER, prefixed(0x20, 5, 100), insertion("a", "b"), insertion("c", "d"));
  assert.deepEqual(script.run().requests[1].head.fields, ["a", "b"]);
  assert.ok(blocked.stream.complete);
  const instructions = [...script.theirs(DECODER).received.subarray(1)];
  assert.deepEqual(
    instructions.filter((byte) => !(byte & 0x40)),
    [0x80, 0x01],
  );
});

test("a response that is all there waits for its entry, though its stream is over", () => {
  const script = new Script("client");
  const seen = script.ask();
  seen.raw.end(frame(HEADERS, [2, 0], lines(OK), [0x80]));
  script.run().uni(ENCODER, prefixed(0x20, 5, 100), insertion("a", "b"));
  script.run();
  assert.deepEqual(
    [seen.responses[0].fields, seen.ended, script.subject.exchanges.size],
    [["a", "b"], true, 0],
  );
});

test("a blocked stream that is reset is cancelled, and no longer counts as blocked", () => {
  const script = new Script("server");
  for (let count = 0; count < 120; count++) {
    const { stream } = script.bidi(frame(HEADERS, hex("0200 80")));
    script.run(10);
    stream.reset(0x10c);
  }
  assert.equal(script.run().closedWith, undefined);
  assert.deepEqual(script.theirs(DECODER).received.subarray(0, 3), hex("03 40 44"));
  assert.equal(script.subject.exchanges.size, 0);
});

test("the table is used only if the peer allows one, and a section is no larger than it allows", () => {
  for (const [settings, usesTable] of [
    [[6, 300], false],
    [[1, 4096, 7, 10, 6, 300], true],
  ]) {
    const script = new Script("client", { settings }).run();
    const { raw } = script.ask({ fields: ["a", "b"] });
    assert.deepEqual(
      [raw.frames[0].payload[0] > 0, script.theirs(ENCODER).received.length > 1],
      [usesTable, usesTable],
    );
    assert.throws(() => script.ask({ fields: ["a", "b".repeat(200)] }), /no more than 300 bytes/);
  }
});

test("we send no malformed message", () => {
  const client = new Script("client");
  assert.throws(() => client.ask({ fields: ["a", "b\r\n"] }), /forbidden character/);
  assert.throws(() => client.ask({ fields: ["content-length", "1"] }), /shorter/);
  const server = new Script("server");
  server.bidi().end(headers(GET));
  const [{ exchange }] = server.run().requests;
  assert.throws(() => exchange.respond(200, { fields: ["connection", "close"] }), /forbids/);
  assert.throws(() => exchange.respond(101), /status/);
  exchange.respond(200, { fields: ["content-length", "1"] });
  assert.throws(() => exchange.write(Buffer.from("ab")), /longer/);
});

test("a client gets informational responses, and no content for HEAD whatever its length", () => {
  const script = new Script("client");
  const seen = script.ask({ method: "HEAD" });
  seen.raw.end(headers({ ":status": "103", link: "</a>" }), headers({ ...OK, "content-length": "9" }));
  script.run();
  assert.deepEqual([seen.responses.map(({ status }) => status), seen.ended], [[103, 200], true]);
});

test("an early response stops the request, and is kept", () => {
  const server = new Script("server", { onRequest: answer });
  const raw = server.bidi(headers(POST));
  server.run();
  assert.deepEqual([raw.stopCode, raw.resetCode, raw.stream.complete], [0x100, undefined, true]);

  const client = new Script("client");
  const seen = client.ask({ method: "POST" }, { end: false });
  seen.raw.stream.stopSending(0x100);
  client.run();
  seen.raw.end(headers(OK), frame(DATA, "no"));
  client.run();
  assert.deepEqual([seen.stopped, `${seen.body}`, seen.ended, seen.error], [true, "no", true, undefined]);
});

test("a message that is cut is an error, and never an end", () => {
  for (const cut of [({ stream }) => stream.reset(0x100), ({ stream }) => stream.connection.close(0x100)]) {
    const server = new Script("server");
    const request = server.bidi(headers(POST), frame(DATA, "a"));
    const client = new Script("client");
    const response = client.ask();
    response.raw.write(headers(OK), frame(DATA, "a"));
    for (const [script, raw] of [
      [server, request],
      [client, response.raw],
    ]) {
      script.run();
      cut(raw);
      script.run();
    }
    for (const { ended, error } of [server.requests[0], response]) assert.ok(!ended && error);
  }
});

test("a whole response can still be read after the connection has closed", () => {
  const script = new Script("client");
  const seen = script.ask();
  seen.exchange.pause();
  seen.raw.end(headers(OK), frame(DATA, "all"));
  script.run().quic.close(0x100);
  script.run();
  seen.exchange.resume();
  assert.deepEqual([`${seen.body}`, seen.ended, seen.error], ["all", true, undefined]);
});

test("a server that goes away answers earlier requests, rejects later ones, and closes", () => {
  const script = new Script("server");
  const first = script.bidi().end(headers(GET));
  script.run().subject.shutDown();
  const second = script.bidi().end(headers(GET));
  script.run();
  assert.deepEqual(script.theirs(CONTROL).frames[1], { type: GOAWAY, payload: join(4) });
  assert.deepEqual([second.resetCode, script.requests.length, script.closedWith], [0x10b, 1, undefined]);
  answer(script.requests[0].exchange);
  assert.deepEqual([script.run().closedWith.code, first.stream.complete], [0x100, true]);
});

test("a client that is told to go away knows which requests were not processed", () => {
  const script = new Script("client");
  const [first, second] = [script.ask(), script.ask()];
  script.control.write(frame(GOAWAY, 4));
  script.run();
  assert.deepEqual(
    [first.error, second.error.code, script.subject.request(HEAD_OF_GET)],
    [undefined, 0x10b, undefined],
  );
  first.raw.end(headers(OK));
  assert.deepEqual([script.run().closedWith.code, first.ended], [0x100, true]);
});

test("priority comes from the request, from an update before or after it, and from the response", () => {
  const script = new Script("server");
  script.control.write(frame(PRIORITY_UPDATE, 4, "u=6"));
  script.run();
  for (let count = 0; count < 4; count++) script.bidi().end(headers({ ...GET, priority: "u=1, i" }));
  script.run().control.write(frame(PRIORITY_UPDATE, 8, "i"), frame(PRIORITY_UPDATE, 0, "not valid"));
  script.run().requests[3].exchange.respond(200, { fields: ["priority", "u=0"] });
  const found = script.requests.map(({ exchange }) => [
    exchange.stream.priority,
    exchange.priority.incremental,
  ]);
  assert.deepEqual(found, [
    [1, true],
    [6, false],
    [3, true],
    [0, true],
  ]);

  const client = new Script("client");
  client.ask().exchange.reprioritize({ urgency: 5, incremental: true });
  assert.deepEqual(client.run().theirs(CONTROL).frames[1], {
    type: PRIORITY_UPDATE,
    payload: join(0, "u=5, i"),
  });
});

test("responses go by urgency, then one after another, unless they are incremental", () => {
  const progressAtFirstEnd = (...priorities) => {
    const script = new Script("server");
    const streams = priorities.map((priority) => script.bidi().end(headers({ ...GET, priority })));
    script.run().sim.down.rate = 10;
    for (const { exchange } of script.requests) {
      exchange.respond(200);
      exchange.write(Buffer.alloc(30_000));
      exchange.end();
    }
    script.sim.until(() => streams.some(({ stream }) => stream.complete));
    return streams.map(({ received }) => received.length > 15_000);
  };
  assert.deepEqual(progressAtFirstEnd("u=3", "u=3", "u=3"), [true, false, false]);
  assert.deepEqual(progressAtFirstEnd("u=3", "u=1, i", "u=2"), [false, true, false]);
  assert.deepEqual(progressAtFirstEnd("i", "i", "i"), [true, true, true]);
});

test("of 0-RTT, only safe requests from a proven address are passed on before the handshake is complete", () => {
  for (const proven of [true, false]) {
    const script = new Script("server", { tls: { tickets: ticketKeeper(), earlyData: true } });
    let token;
    script.quic.handler.onToken = (given) => (token = given);
    script.subject.quic.sendToken();
    script.run().dial({
      tls: { ticket: script.dialled.tickets[0], earlyData: true },
      token: proven ? token : undefined,
    });
    script.quic.handler.onEarlyData = () => {
      script.uni(CONTROL, frame(SETTINGS));
      script.bidi().end(headers(POST), frame(DATA, "pay"));
      script.bidi().end(headers(GET));
    };
    script.run();
    assert.ok(script.quic.handshake.summary.earlyData);
    const seen = script.requests.map(({ head, exchange, body, ended }) => [
      head.method,
      exchange.early,
      `${body}`,
      ended,
    ]);
    const [get, post] = [
      ["GET", proven, "", true],
      ["POST", false, "pay", true],
    ];
    assert.deepEqual(seen, proven ? [get, post] : [post, get]);
  }
});

test("a field that must not be indexed is marked so on the wire, and stays out of the table", () => {
  const script = new Script("client", { settings: [1, 4096, 7, 10] }).run();
  const { raw } = script.ask({
    fields: ["authorization", "s3cret", "key", "s3cret", "cookie", "a=1"],
    sensitive: new Set(["key"]),
  });
  const decoder = new Decoder(4096);
  decoder.receive(script.theirs(ENCODER).received.subarray(1));
  assert.deepEqual(
    decoder.decode(0, raw.frames[0].payload).sensitive,
    new Set(["authorization", "key", "cookie"]),
  );
  assert.equal(decoder.table.inserted, 1);
});

test("many exchanges with changing fields arrive whole across a bad path, and a pause holds the sender back", () => {
  const sim = new Simulator({ seed: 3, trace: false, link: { rate: 100, delay: 10, queue: 50, loss: 0.05 } });
  const large = randomBytes(4 * MiB);
  const served = [];
  const onRequest = (exchange, { path, fields }) => {
    served.push(exchange);
    exchange.respond(200, { fields });
    exchange.write(path === "/large" ? large : Buffer.from(path));
    exchange.end({ fields: ["sum", path] });
  };
  sim.listen({ onConnection: (quic) => new ServerConnection(quic, { onRequest }) });
  const client = new ClientConnection(sim.connect().connection);
  sim.until(() => client.quic.state === "ready");
  const ask = (path, fields) => record(client.request({ ...HEAD_OF_GET, path, fields }), { path, fields });
  const slow = ask("/large", []);
  slow.exchange.end();
  slow.exchange.pause();
  const all = Array.from({ length: 600 }, (_, index) => {
    const seen = ask(`/${index}`, ["steady", "value", `name${index % 7}`, `${index % 150}`.repeat(100)]);
    seen.exchange.end();
    sim.run(2);
    return seen;
  });
  sim.until(() => all.every(({ ended }) => ended));
  for (const { head, responses, body, trailers } of all)
    assert.deepEqual(
      [responses[0].fields, `${body}`, trailers.fields],
      [head.fields, head.path, ["sum", head.path]],
    );
  assert.ok(client.control.encoder.table.dropped > 0 && client.control.decoder.table.dropped > 0);
  assert.ok(served.find(({ stream }) => stream.id === 0).stream.bytesWritten < MiB);
  slow.exchange.resume();
  sim.until(() => slow.ended);
  assert.ok(slow.body.equals(large));
});

test("a request of 0-RTT may use the settings that its client remembers, and they are sent unchanged", () => {
  const script = new Script("server", { tls: { tickets: ticketKeeper(), earlyData: true } }).run();
  // Tickets outlive an upgrade, so a change to these must also end their 0-RTT.
  const remembered = join(1, 16_384, 6, 65_536, 7, 100);
  const sent = () => script.theirs(CONTROL).frames[0].payload.subarray(0, remembered.length);
  assert.deepEqual(sent(), remembered);
  script.incoming = [];
  script.dial({ tls: { ticket: script.dialled.tickets[0], earlyData: true } });
  const value = "x".repeat(16_384 - 33);
  script.quic.handler.onEarlyData = () => {
    script.uni(CONTROL, frame(SETTINGS));
    for (let count = 0; count < 100; count++) script.bidi().end(frame(HEADERS, [2, 0], lines(GET), [0x80]));
    script.uni(ENCODER, prefixed(0x20, 5, 16_384), insertion("a", value));
  };
  script.run(200);
  assert.ok(script.quic.handshake.summary.earlyData);
  assert.deepEqual(sent(), remembered);
  assert.equal(script.requests.filter(({ head }) => head.fields[1] === value).length, 100);
});

test("an unknown error code ends only its stream, and only an unanswered request counts as rejected", () => {
  const script = new Script("client");
  const [unknown, answered, later] = [script.ask(), script.ask(), script.ask()];
  answered.raw.write(headers(OK));
  script.run();
  unknown.raw.stream.reset(0x1f * 9 + 0x21);
  answered.raw.stream.reset(0x10b);
  later.raw.end(headers(OK));
  script.run();
  for (const { error } of [unknown, answered]) assert.match(error.message, /cancelled/);
  assert.deepEqual([later.ended, script.closedWith], [true, undefined]);
});
