// Programs and clients that bend the rules in ways that work over plain TCP.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ResponseHeads } from "#server/http/response-head";
import { responseFields } from "#server/http/translate";
import { needs } from "../../support/needs.js";
import { run, until } from "../../support/processes.js";
import { fc, mutated, property } from "../../support/property.js";
import { ask2, front, rawProgram } from "./support.js";

const program = rawProgram();
const site = await front({ after: (task) => test.after(task) }, program);
const answering = (response) => {
  program.onText = ({ socket }) => socket.writable && socket.end(response);
};

const IRREGULAR = [
  "HTTP/1.0 200 OK\nA: b c\n\no\nk",
  "HTTP/1.1 200 OK\r\nA: b c\n\r\no\nk",
  "HTTP/1.1 200 OK\r\nA: b\r\n \t c\r\n\r\no\nk",
  "HTTP/1.1 200 OK\r\nA \t: b c\r\n\r\no\nk",
  "HTTP/1.1 200 OK\r\nContent-Length: 3\r\nA: b c\r\ncontent-length:3\r\n\r\no\nk",
  "HTTP/1.1 100 Go on\n\nHTTP/1.1 103 Hint\r\n\r\nHTTP/1.1 200 OK\nA: b c\n\no\nk",
];

test("a head with bare LF, a folded line, a blank before a colon or a repeated length is served", async () => {
  for (const text of IRREGULAR) {
    answering(text);
    const response = await site.fetch("/");
    assert.deepEqual(
      [response.status, response.headers.get("a"), await response.text()],
      [200, "b c", "o\nk"],
    );
  }
  for (const field of ["A: b\rC: d", "A: b\0", "A b: c", "Transfer-Encoding : chunked\nContent-Length: 5"]) {
    answering(`HTTP/1.1 200 OK\n${field}\n\n0\r\n\r\n`);
    assert.equal((await site.fetch("/")).status, 502, field);
  }
});

function passed(bytes, size) {
  const heads = new ResponseHeads();
  heads.expect();
  let text = "";
  for (let at = 0; at < bytes.length; at += size)
    text += heads.pass(bytes.subarray(at, at + size)).toString("latin1");
  return text;
}

property(
  "a response reaches the parser the same wherever it is cut, and its content unchanged",
  [mutated(fc.constantFrom(...IRREGULAR).map((text) => Buffer.from(text))), fc.integer({ min: 1, max: 40 })],
  (start, size) => {
    const content = "\nA : b\n c\n\n";
    const bytes = Buffer.concat([start, Buffer.from(`\r\n\r\nHTTP/1.1 200 OK\r\n\r\n${content}`)]);
    const whole = passed(bytes, bytes.length);
    assert.equal(passed(bytes, size), whole);
    assert.ok(whole.endsWith(content));
  },
);

test("a program that says yes before it reads the content gets all of it", async () => {
  const content = Buffer.alloc(3e6, "x");
  const senders = [
    async () => (await site.fetch("/", { method: "POST", body: content })).text(),
    async () =>
      (await ask2(site.http2(), { ":method": "POST", ":path": "/", "content-length": 3e6 }, content)).text,
    async () => {
      const client = site.tls(`POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 3000000\r\n\r\n${content}`);
      await until(() => client.text.endsWith("ok"), "the answer");
      return "ok";
    },
  ];
  for (const version of ["1.1", "1.0"]) {
    for (const send of senders) {
      for (const { socket } of program.seen.splice(0)) socket.destroy();
      // This uses up a connection that the site may still keep.
      answering("HTTP/1.0 200 OK\r\n\r\n");
      await (await site.fetch("/")).text();
      let upload;
      program.onText = (connection) => {
        if (!upload) connection.socket.write(`HTTP/${version} 200 OK\r\nContent-Length: 2\r\n\r\nok`);
        upload = connection;
      };
      assert.equal(await send(), "ok");
      await until(
        () => upload.text.length > 3e6 && upload.text.endsWith(content),
        () => `${upload.text.length} bytes`,
      );
      if (version === "1.0") await until(() => upload.ending === "end", "the connection's end");
    }
  }
});

test("an HTTP/2 client is told when the rest of its content is not wanted", async () => {
  for (const response of ["200 OK\r\nContent-Length: 2\r\n\r\nno", "413 No\r\n\r\nno", "204 No\r\n\r\n"]) {
    answering(`HTTP/1.0 ${response}`);
    const stream = site.http2().request({ ":method": "POST", ":path": "/" });
    let text = "";
    stream.on("data", (chunk) => (text += chunk)).write(Buffer.alloc(100_000));
    await until(() => stream.closed, "the stream's end");
    assert.deepEqual([text, stream.rstCode], [response.split("\r\n\r\n")[1], 0]);
  }
});

test(
  "curl takes a 204 with a length and repeated fields in HTTP/2, and may speak HTTP/1.0",
  needs("curl"),
  async (t) => {
    const curl = async (flag) =>
      (await run(t, ["curl", "-sSki", flag, `https://127.0.0.1:${site.port}`])).stdout;
    const fields = "WWW-Authenticate: A\r\nWWW-Authenticate: B\r\nLocation: /a\r\nLocation: /a\r\n";
    answering(`HTTP/1.0 204 None\r\nContent-Length: 2\r\n${fields}\r\n`);
    assert.match(
      await curl("--http2"),
      /^HTTP\/2 204 \r\nwww-authenticate: A\r\nwww-authenticate: B\r\nlocation: \/a\r\n/,
    );
    answering("HTTP/1.0 200 OK\r\n\r\nold");
    assert.match(await curl("--http1.0"), /\r\n\r\nold$/);
  },
);

test("a redirect to the program's own port leads to the site", async () => {
  answering(`HTTP/1.0 301 Moved\r\nLocation: http://localhost:${program.address().port}/a/\r\n\r\n`);
  assert.equal((await site.fetch("/a", { redirect: "manual" })).headers.get("location"), `${site.origin}/a/`);
  for (const [location, authority, port, expected = location] of [
    ["http://a/B", "a:8443", 80, "https://a:8443/B"],
    ["HTTP://A:443?b", "a", 443, "https://a?b"],
    ["http://[::1]:81/", "[::1]", 81, "https://[::1]/"],
    ["http://a:82/", "a", 81],
    ["http://a/", "a:8443", 81],
    ["http://b:81/", "a", 81],
  ])
    assert.equal(responseFields(301, ["Location", location], authority, port)[1], expected);
});

test(
  "curl finishes an upload that was answered at once, whether or not the program stays",
  needs("curl"),
  async (t) => {
    const input = Buffer.alloc(5e6, "x");
    for (const response of [
      "200 OK\r\nContent-Length: 2\r\n\r\nok",
      "201 OK\r\nContent-Length: 0\r\n\r\n",
      "204 OK\r\n\r\n",
    ]) {
      let upload;
      program.onText = (connection) => {
        if (!upload) connection.socket.write(`HTTP/1.1 ${response}`);
        upload = connection;
      };
      const flags = ["-sSk", "--http2", "-m", "10", "--data-binary", "@-"];
      const { stdout } = await run(t, ["curl", ...flags, `https://127.0.0.1:${site.port}`], { input });
      assert.equal(stdout, response.split("\r\n\r\n")[1]);
      await until(() => upload.text.endsWith(input), "the whole upload");
      answering(`HTTP/1.0 ${response}`);
      assert.equal(
        (await run(t, ["curl", ...flags, `https://127.0.0.1:${site.port}`], { input })).stdout,
        stdout,
      );
    }
  },
);
