// What reaches the program, byte for byte, and what its answers become.
import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { trailersOf } from "quicify/http3";
import { DATA, frame, GET, headers, join, POST } from "../../http3/script.js";
import { until } from "../../support/processes.js";
import { bytes, fc, mutated, property } from "../../support/property.js";
import { ask2, front, rawProgram } from "./support.js";

const OK = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
const FORWARDING =
  "X-Forwarded-For: 127.0.0.1\r\nX-Forwarded-Proto: https\r\nForwarded: for=127.0.0.1;proto=https\r\n";

const program = rawProgram();
const site = await front({ after: (task) => test.after(task) }, program, {
  flags: ["--allow-anyone", "--early-data"],
});

beforeEach(() => {
  for (const { socket } of program.seen.splice(0)) socket.destroy();
  program.onText = () => {};
  return sleep(20);
});

/** Has the program answer each head, and then do `next` with its socket. */
function answering(response, next = () => {}) {
  program.onText = ({ socket, text }) =>
    text.endsWith("\r\n\r\n") && socket.write(response, "latin1", () => next(socket));
}

/** Writes bytes on a new request stream, and notes how the server ends it. */
function rawRequest({ quic }, ...parts) {
  const stream = quic.openStream();
  const seen = { stream };
  stream.handler = { onReset: (_, code) => Object.assign(seen, { code }) };
  stream.write(join(...parts));
  return seen;
}

const arrival = (pattern) =>
  until(() => program.seen.find(({ text }) => pattern.test(text)), `${pattern} at the program`);

test("a request is written as HTTP/1.1, and a client cannot pose as the proxy", async () => {
  const posing = [
    "x-forwarded-for",
    "x_forwarded_for",
    "x.forwarded.proto",
    "x-forwarded-host",
    "forwarded",
    "x-real-ip",
    "proxy",
    "content_length",
    "transfer_encoding",
  ];
  const fields = [
    ...Object.entries({ ...POST, ":path": "/a?b", te: "trailers" }),
    ["cookie", "a=1"],
    ["my-name", "\xe9"],
    ["cookie", "b=2"],
    ...posing.map((name) => [name, "1"]),
  ];
  const own = "Cookie: a=1; b=2\r\nMy-Name: \xe9\r\nContent-Length: 3\r\nConnection: keep-alive\r\n";
  rawRequest(await site.quic(), headers(fields), frame(DATA, "abc")).stream.end();
  assert.equal(
    (await arrival(/abc$/)).text,
    `POST /a?b HTTP/1.1\r\nHost: example.test\r\n${FORWARDING}${own}\r\nabc`,
  );

  ask2(site.http2(), { ":path": "/two", "x-forwarded-for": "192.0.2.1" });
  site.tls(
    "GET /one HTTP/1.1\r\nHost: a\r\nConnection: x-forwarded-for, secret\r\nSecret: 1\r\nX-Forwarded-For: 192.0.2.1\r\n\r\n",
  );
  const end = `${FORWARDING}Connection: keep-alive\r\n\r\n`;
  assert.equal((await arrival(/two/)).text, `GET /two HTTP/1.1\r\nHost: localhost:${site.port}\r\n${end}`);
  assert.equal((await arrival(/one/)).text, `GET /one HTTP/1.1\r\nHost: a\r\n${end}`);
});

test("a malformed request never reaches the program", async () => {
  const connection = await site.quic();
  const length = (value) => headers({ ...POST, "content-length": value });
  const requests = [
    [headers({ ...GET, a: "b\r\nc: d" })],
    [headers({ ...GET, a: "b\0" })],
    [headers({ ...GET, ":path": "/ HTTP/1.1\r\n\r\nGET /" })],
    [headers({ ...POST, "transfer-encoding": "chunked" }), frame(DATA, "0\r\n\r\n")],
    [headers({ ...GET, connection: "close" })],
    [length("0"), frame(DATA, "GET / HTTP/1.1\r\n\r\n")],
    [length("1"), frame(DATA, "a"), frame(DATA, "b")],
    [length("5"), frame(DATA, "abc")],
  ].map((parts) => rawRequest(connection, ...parts));
  for (const { stream } of requests) stream.end();
  await until(() => requests.every(({ code }) => code === 0x10e), "the refusals");
  const others = [
    { ":method": "CONNECT", ":authority": "a:1" },
    { ...GET, ":method": "head" },
    { ...GET, ":scheme": "http" },
  ];
  for (const { stream } of others.map((fields) => rawRequest(connection, headers(fields)))) {
    stream.end();
    await until(() => stream.complete, "the answer");
  }
  const overTcp = [
    "GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n",
    "GET / HTTP/1.1\r\nHost: a/b\r\n\r\n",
    "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
    "GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n",
  ].map((request) => site.tls(request));
  await until(
    () => overTcp.every(({ text }) => /^HTTP\/1.1 (400|501)/.test(text)),
    () => overTcp.map(({ text }) => text),
  );
  await sleep(300);
  assert.deepEqual(program.seen, []);
});

test("a request that is spoilt or cut after it has begun never arrives whole", async () => {
  const connection = await site.quic();
  const head = (path, fields) => headers({ ...POST, ":path": path, ...fields });
  const [long, cut, chunked] = [
    rawRequest(connection, head("/long", { "content-length": "3" }), frame(DATA, "abc")),
    rawRequest(connection, head("/cut", { "content-length": "3" }), frame(DATA, "abc")),
    rawRequest(connection, head("/chunked"), frame(DATA, "abc")),
  ];
  const two = site
    .http2()
    .request({ ":method": "POST", ":path": "/two" })
    .on("error", () => {});
  two.write("abc");
  const one = site.tls("POST /one HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n");
  const seen = await Promise.all(
    ["long", "cut", "chunked", "two", "one"].map((name) => arrival(new RegExp(`/${name} .*ab`, "s"))),
  );
  long.stream.write(frame(DATA, "d"));
  cut.stream.reset(0x100);
  chunked.stream.reset(0x100);
  // This sends RST_STREAM with NO_ERROR, and no END_STREAM.
  two.destroy();
  one.end();
  await until(
    () => seen.every(({ ending }) => ending),
    () => seen.map(({ ending }) => ending),
  );
  const bodies = seen.map(({ text }) => text.slice(text.indexOf("\r\n\r\n") + 4));
  assert.deepEqual(bodies, ["ab", "ab", ...Array(3).fill("3\r\nabc\r\n")]);
});

test("pipelined requests reach the program one after another, and too many end the connection", async () => {
  const request = (path) => `POST ${path} HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx`;
  const client = site.tls(request("/first") + request("/second"));
  const first = await arrival(/first/);
  await sleep(150);
  assert.ok(!program.seen.some(({ text }) => text.includes("second")));
  first.socket.write(OK);
  (await arrival(/second.*x$/s)).socket.write(OK);
  await until(
    () => /^(HTTP\/1.1 200.*?ok){2}$/s.test(client.text),
    () => client.text,
  );

  const upgrade = "GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";
  const floods = [site.tls(request("/").repeat(100)), site.tls(request("/") + upgrade)];
  await until(() => floods.every(({ destroyed }) => destroyed), "the ends");
  assert.equal(site.forward.child.exitCode, null);
});

test("content in tiny frames arrives whole", async () => {
  const text = "0123456789".repeat(500);
  const frames = [...text].map((digit) => frame(DATA, digit));
  rawRequest(await site.quic(), headers({ ...POST, "content-length": "5000" }), ...frames).stream.end();
  await arrival(new RegExp(`\r\n\r\n${text}$`));
});

test("only a safe request is passed on from 0-RTT, and it is marked", async () => {
  const resumption = {};
  const first = await site.quic(
    { onTicket: (ticket) => Object.assign(resumption, { ticket }) },
    { onToken: (token) => Object.assign(resumption, { token }) },
  );
  await until(() => resumption.ticket && resumption.token, "a ticket and a token");
  first.quic.close();
  const onEarlyData = (quic) => {
    for (const fields of [
      { ...GET, ":path": "/safe" },
      { ...POST, ":path": "/unsafe" },
    ])
      rawRequest({ quic }, headers(fields)).stream.end();
  };
  await site.quic({ ...resumption, earlyData: true }, { onEarlyData });
  assert.match((await arrival(/\/safe/)).text, /Early-Data: 1/);
  assert.doesNotMatch((await arrival(/\/unsafe/)).text, /Early-Data/);
});

test("a streamed request is chunked, with its trailers", async () => {
  const { stream } = rawRequest(await site.quic(), headers(POST), frame(DATA, "abc"));
  await arrival(/Transfer-Encoding: chunked.*abc/s);
  stream.write(headers({ sum: "1", "x-forwarded-for": "192.0.2.1" }));
  stream.end();
  await arrival(/\r\n\r\n3\r\nabc\r\n0\r\nSum: 1\r\n\r\n$/);
});

test("a response loses the fields of its connection, and keeps hints, cookies and trailers", async () => {
  const fields = `Connection: private\r\nPrivate: 1\r\nKeep-Alive: timeout=5\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\nLocation: http://localhost:${site.port}/b/\r\n`;
  answering(
    `HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 201 Made\r\n${fields}Transfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nSum: 1\r\n\r\n`,
  );
  const hints = [];
  const response = await site.fetch("/", {
    onInformational: (status, found) => hints.push(status, found.get("link")),
  });
  assert.deepEqual(
    [...response.headers],
    [
      ["location", `${site.origin}/b/`],
      ["set-cookie", "a=1"],
      ["set-cookie", "b=2"],
    ],
  );
  assert.deepEqual(
    [response.status, await response.text(), hints, [...(await trailersOf(response))]],
    [201, "ok", [103, "</a>"], [["sum", "1"]]],
  );

  const { headers: found, text, trailers } = await ask2(site.http2(), { ":path": "/" });
  assert.deepEqual(
    [found["set-cookie"], found.private, text, trailers.sum],
    [["a=1", "b=2"], undefined, "ok", "1"],
  );
});

test("responses without content, and one that ends with its connection, are whole", async () => {
  const session = site.http2();
  const cases = [
    ["HEAD", "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n", 200, ""],
    ["GET", "HTTP/1.1 304 Same\r\nContent-Length: 9\r\n\r\n", 304, ""],
    ["GET", "HTTP/1.1 204 None\r\n\r\n", 204, ""],
    ["GET", "HTTP/1.0 200 OK\r\n\r\nold", 200, "old"],
  ];
  for (const [method, response, status, text] of cases) {
    answering(response, (socket) => text && socket.end());
    const three = await site.fetch("/", { method });
    const two = await ask2(session, { ":method": method, ":path": "/" });
    assert.deepEqual(
      [three.status, await three.text(), two.headers[":status"], two.text, two.code],
      [status, text, status, text, 0],
    );
  }
});

test("a response that is cut is cut for the client too", async () => {
  const cases = [
    ["HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart", "end"],
    ["HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\npart\r\n", "end"],
    ["HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\npart\r\nzz\r\n", "end"],
    ["HTTP/1.0 200 OK\r\n\r\npart", "resetAndDestroy"],
  ];
  for (const [response, ending] of cases) {
    for (const pause of [0, 30]) {
      answering(response, (socket) => (pause ? setTimeout(() => socket[ending](), pause) : socket[ending]()));
      const three = await site
        .fetch("/")
        .then(async (found) => `${found.status} ${await found.text()}`)
        .catch(() => "cut");
      assert.match(three, /^(cut|502)/, response);
      const two = await ask2(site.http2(), { ":path": "/" });
      assert.ok(two.code !== 0 || two.headers[":status"] === 502, response);
      const one = site.tls("GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n");
      await until(() => one.destroyed, "the end");
      assert.doesNotMatch(one.text, /\r\n0\r\n\r\n$/);
    }
  }
});

test("an invalid answer, or none, is a 502 whose cause is logged", async () => {
  const invalid = [
    "SSH-2.0-OpenSSH\r\n",
    "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
    "HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n",
    "HTTP/1.1 101 Switching\r\n\r\n",
    "HTTP/1.1 099 Low\r\n\r\n",
    `HTTP/1.1 200 OK\r\nA: ${"a".repeat(70_000)}\r\n\r\n`,
    "",
  ];
  for (const response of invalid) {
    answering(response, (socket) => socket.end());
    assert.equal((await site.fetch("/")).status, 502, response.slice(0, 80));
  }
  await site.forward.waitFor(/the program failed an HTTP request/);
});

test("connections are kept alive, and only a request that may be repeated outlives a stale one", async () => {
  answering(OK);
  for (let count = 0; count < 3; count++) assert.equal(await (await site.fetch("/")).text(), "ok");
  assert.equal(program.seen.length, 1);
  const closeIfReused = ({ socket, text }) =>
    text.split("HTTP/1.1").length > 2 ? socket.end() : socket.write(OK);
  program.onText = closeIfReused;
  assert.equal((await site.fetch("/")).status, 200);
  assert.equal((await site.fetch("/", { method: "POST" })).status, 502);
  assert.equal(program.seen.length, 2);
});

test("bytes that follow a response are never taken for the next one", async () => {
  const stray = "HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nbad";
  for (const [response, next] of [
    [OK + stray, undefined],
    [OK, (socket) => setTimeout(() => socket.write(stray), 10)],
  ]) {
    answering(response, next);
    for (let count = 0; count < 2; count++) {
      assert.equal(await (await site.fetch("/")).text(), "ok");
      await sleep(60);
    }
  }
});

test("slow requests hold up no other, and a cancelled one resets its connection", async () => {
  const aborter = new AbortController();
  program.onText = ({ socket, text }) => text.includes("/quick") && socket.write(OK);
  const slow = Array.from({ length: 20 }, () =>
    assert.rejects(site.fetch("/slow", { signal: aborter.signal })),
  );
  assert.equal(await (await site.fetch("/quick")).text(), "ok");
  aborter.abort();
  await Promise.all(slow);
  await until(() => program.seen.filter(({ ending }) => ending === "ECONNRESET").length === 20, "the resets");
});

test("an early answer is delivered, though the program closes on the upload", async () => {
  program.onText = ({ socket }) => {
    socket
      .pause()
      .write("HTTP/1.1 413 Large\r\nContent-Length: 2\r\nConnection: close\r\n\r\nno", () =>
        socket.destroy(),
      );
  };
  const response = await site.fetch("/", { method: "POST", body: Buffer.alloc(20e6) });
  assert.deepEqual([response.status, await response.text()], [413, "no"]);
});

const REQUESTS = [
  "GET /a HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\n\r\nHEAD http://b/ HTTP/1.0\r\n\r\n",
  "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\nA: b\r\n\r\n",
  "GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\nearly",
  "CONNECT a:1 HTTP/1.1\r\nHost: a\r\n\r\n",
];
const RESPONSES = [
  OK,
  "HTTP/1.1 103 Hints\r\nLink: a\r\n\r\nHTTP/1.1 205 Reset\r\nTrailer: a\r\nEtag: 1\r\nEtag: 2\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\nA: b\r\n\r\n",
  "HTTP/1.1 101 Yes\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\nfirst",
  "HTTP/1.0 700 Odd\r\nHttp2-Settings: x\r\nLocation: http://a/\r\n\r\nrest",
];
const damaged = (texts) => {
  const valid = fc.constantFrom(...texts).map((text) => Buffer.from(text));
  return fc.oneof(valid, mutated(valid), mutated(valid), bytes(40, 1));
};

property(
  "whatever a client and the program say, every request is settled and the server lives",
  [damaged(REQUESTS), damaged(RESPONSES)],
  async (request, response) => {
    program.seen.length = 0;
    program.onText = ({ socket }) => socket.writable && socket.end(response);
    const [one, session] = [site.tls(Buffer.from(request)), site.http2()];
    const three = site.fetch("/", { redirect: "manual" }).then((found) => found.text());
    await Promise.allSettled([three, ask2(session, { ":path": "/" })]);
    one.destroy();
    session.destroy();
    assert.equal(site.forward.child.exitCode, null, site.forward.stderr.slice(-1500));
  },
  { runs: 30 },
);
