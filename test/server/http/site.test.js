// A site as a whole: bulk, the TCP port, trust and the drain.
import assert from "node:assert/strict";
import { createHash, createPublicKey, randomBytes } from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { createClient } from "quicify/http3";
import { idOfKey } from "#server/trust/id";
import { HEAD_OF_GET } from "../../http3/script.js";
import { freePort } from "../../interop/support/peers.js";
import { selfSigned, writeIdentity } from "../../support/certificates.js";
import { needs } from "../../support/needs.js";
import { host, run, tempFolder, until } from "../../support/processes.js";
import { ask2, front, identity } from "./support.js";

const MiB = 2 ** 20;
const sum = (bytes) => createHash("sha256").update(new Uint8Array(bytes)).digest("hex");
const hello = () => http.createServer((_request, response) => response.end("hello"));

test("large bodies pass both ways in each version of HTTP", needs("curl"), async (t) => {
  const echo = http.createServer(async (request, response) =>
    response.end(Buffer.concat(await request.toArray())),
  );
  const site = await front(t, echo);
  const content = randomBytes(12 * MiB);
  assert.equal(
    sum(await (await site.fetch("/", { method: "POST", body: content })).arrayBuffer()),
    sum(content),
  );
  const file = `${tempFolder(t)}/echo`;
  for (const version of ["2", "1.1"]) {
    const flags = [
      `--http${version}`,
      "--cacert",
      writeIdentity(t, identity).certFile,
      "--data-binary",
      "@-",
      "-o",
      file,
    ];
    const { stdout } = await run(
      t,
      ["curl", "-sS", ...flags, "-w", "%{http_version} %header{alt-svc}", site.origin],
      { input: content },
    );
    assert.equal(stdout, `${version} h3=":${site.port}"; ma=86400`);
    assert.equal((await run(t, ["sha256sum", file])).stdout.split(" ")[0], sum(content));
  }
});

test("a reader that stops holds the writer back, in either direction", async (t) => {
  const written = { down: 0, up: 0 };
  const program = http.createServer((_request, response) => {
    const more = () => {
      do written.down += 65_536;
      while (response.write(Buffer.alloc(65_536)));
    };
    response.on("drain", more);
    more();
  });
  const site = await front(t, program);
  const pull = (controller) => {
    written.up += 65_536;
    controller.enqueue(new Uint8Array(65_536));
  };
  const response = await site.fetch("/", {
    method: "POST",
    body: new ReadableStream({ pull }),
    duplex: "half",
  });
  for (let before; before !== written.down + written.up; await sleep(300)) {
    before = written.down + written.up;
    assert.ok(before < 100 * MiB, JSON.stringify(written));
  }
  await response.body.cancel();
});

test("clients that read nothing stay within their peer's memory, and others are served", async (t) => {
  const content = Buffer.alloc(8 * MiB);
  const program = http.createServer(({ url }, response) => response.end(url === "/" ? "hello" : content));
  const site = await front(t, program, { flags: ["--max-peer-memory", "1M", "--allow-anyone"] });
  const [connection, session] = [await site.quic(), site.http2()];
  for (let count = 0; count < 60; count++) {
    const exchange = connection.request({ ...HEAD_OF_GET, path: "/large" });
    exchange.pause();
    exchange.end();
    session.request({ ":path": "/large" }).on("error", () => {});
  }
  await until(() => connection.error && session.destroyed, "the cuts");
  await site.forward.waitFor(/raise --max-peer-memory.*closed an HTTP connection/);
  assert.equal(await (await site.fetch("/")).text(), "hello");
});

test("a WebSocket passes through the TCP port, and plain HTTP is sent to HTTPS", async (t) => {
  const program = hello().on("upgrade", (request, socket) => {
    if (request.url === "/no") socket.end("HTTP/1.1 404 None\r\nContent-Length: 2\r\n\r\nno");
    else
      socket
        .pipe(socket)
        .write(
          `HTTP/1.1 101 Yes\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nKey: ${request.headers.key}\r\n\r\nfirst `,
        );
  });
  const site = await front(t, program);
  const upgrade = (path) =>
    site.tls(
      `GET ${path} HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nKey: 7\r\n\r\n`,
    );
  const [yes, no] = [upgrade("/"), upgrade("/no")];
  await until(
    () => /^HTTP\/1.1 101.*key: 7\r\n\r\nfirst $/s.test(yes.text),
    () => yes.text,
  );
  const bulk = "x".repeat(MiB);
  yes.write(bulk);
  await until(() => yes.text.endsWith(`first ${bulk}`), "the echo");
  yes.end();
  await until(() => yes.destroyed && no.destroyed, "the ends");
  assert.match(no.text, /^HTTP\/1.1 404.*\r\n\r\nno$/s);

  const plain = net.connect(site.port, "127.0.0.1");
  plain.write("GET /a?b HTTP/1.1\r\nHost: example.test:8\r\n\r\n");
  assert.match(
    (await plain.toArray()).join(""),
    /^HTTP\/1.1 307.*location: https:\/\/example.test:8\/a\?b\r\n/s,
  );
  for (const junk of [Buffer.alloc(0), Buffer.of(0x16, 1, 2, 3, 4, 5), Buffer.alloc(100)]) {
    await once(net.connect(site.port, "127.0.0.1").end(junk).resume(), "close");
  }
  assert.equal(await (await site.fetch("/")).text(), "hello");
});

test("only trusted clients are served, a refusal names --allow-anyone, and a removal takes effect", async (t) => {
  let requests = 0;
  const site = await front(
    t,
    hello().on("request", () => requests++),
    { flags: [] },
  );
  await assert.rejects(site.fetch("/"), /certificate_required/);
  await site.forward.waitFor(/certificate.*--allow-anyone/);
  const member = selfSigned();
  const shown = { cert: member.cert, key: member.key };
  for (const options of [{}, shown]) {
    const { headers, text } = await ask2(site.http2(options), { ":path": "/" });
    assert.deepEqual([headers[":status"], headers["alt-svc"]], [403, undefined]);
    assert.match(text, new RegExp(`--allow-anyone=${site.port}`));
  }
  assert.equal(requests, 0);

  const id = idOfKey(createPublicKey(member.key));
  await site.machine.quicify(["trust", "add", id]);
  const client = createClient({ ca: identity.cert, credentials: member.credentials });
  assert.equal(
    await (await until(() => client.fetch(site.origin).catch(() => {}), "the trust")).text(),
    "hello",
  );
  const [session, connection] = [site.http2(shown), await site.quic({ credentials: member.credentials })];
  assert.equal((await ask2(session, { ":path": "/" })).text, "hello");
  await site.machine.quicify(["trust", "remove", id]);
  await until(() => session.destroyed && connection.error, "the connections' ends");
});

test("a drain lets requests finish, and a program that is down gives 502", async (t) => {
  const waiting = [];
  const program = http.createServer((_request, response) => waiting.push(response));
  const site = await front(t, program);
  const answers = [
    site.fetch("/").then((response) => response.text()),
    ask2(site.http2(), { ":path": "/" }).then(({ text }) => text),
  ];
  await until(() => waiting.length === 2, "the requests");
  program.close();
  assert.equal((await site.fetch("/")).status, 502);
  site.forward.child.kill("SIGTERM");
  await site.forward.waitFor(/"draining"/);
  for (const response of waiting) response.end("x".repeat(3 * MiB));
  assert.deepEqual(
    (await Promise.all(answers)).map(({ length }) => length),
    [3 * MiB, 3 * MiB],
  );
  assert.doesNotMatch((await site.forward.exited).stderr, /cutting/);
});

test("what --http3 cannot do is refused by name", async (t) => {
  const taken = net.createServer().listen(0, "127.0.0.1").unref();
  await once(taken, "listening");
  const refusal = async (...args) =>
    (await host(t).quicify(["forward", "from-quic", "--http3", ...args, 9], { check: false })).stderr;
  assert.match(await refusal(`127.0.0.1:${taken.address().port}`), /cannot listen on TCP/);
  const port = await freePort("127.0.0.1");
  for (const own of [port, `127.0.0.1:${port}`]) {
    const flags = ["forward", "from-quic", "--http3", own, port];
    assert.match(
      (await host(t).quicify(flags, { check: false })).stderr,
      /--http3 takes TCP port \d+ for HTTPS/,
    );
  }
  assert.match(await refusal("--alpn", "h3", "127.0.0.1:9"), /--http3 .* --alpn/);
});
