import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import dgram from "node:dgram";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { buffer, text } from "node:stream/consumers";
import { finished } from "node:stream/promises";
import { test } from "node:test";
import { connect, listen, loadEngine, ticketKeeper } from "quicify";
import { rebind } from "#src/net/index";
import { selfSigned } from "../support/certificates.js";
import { tempFolder, until } from "../support/processes.js";

const identity = selfSigned();
const alpn = ["test"];
const echo = (stream) => stream.pipe(stream);

async function start(t, onStream = echo, options = {}) {
  const server = await listen({
    host: "127.0.0.1",
    port: 0,
    alpn,
    credentials: identity.credentials,
    ...options,
  });
  server.on("session", (session) => session.on("stream", onStream));
  t.after(() => server.close());
  const dial = async (more = {}) => {
    const session = await connect({ ...server.address, alpn, verify: identity.pin, ...more });
    t.after(() => session.destroy());
    return session;
  };
  return { server, dial };
}

async function exchange(session, size) {
  const sent = randomBytes(size);
  const stream = await session.openStream();
  stream.end(sent);
  assert.ok(sent.equals(await buffer(stream)), "the echo differs");
}

for (const [name, host, dialled, options] of [
  ["IPv4", "127.0.0.1", "127.0.0.1", {}],
  ["IPv6", "::1", "::1", {}],
  ["a second IPv4 address of a dual-stack socket", "::", "127.0.0.7", {}],
  ["sockets without offload", "0.0.0.0", "127.0.0.1", { offload: false }],
]) {
  test(`bytes are echoed over ${name}, with ECN and a discovered MTU`, async (t) => {
    const { dial } = await start(t, echo, { host, ...options });
    const session = await dial({ host: dialled, ...options });
    await Promise.all([exchange(session, 3_000_000), exchange(session, 1), exchange(session, 0)]);
    assert.equal(session.remoteAddress.host, dialled);
    const { ecn, datagramSize } = session.connection.stats();
    assert.equal(ecn, "capable");
    assert.ok(datagramSize > 1400);
  });
}

test("the noble engine carries a connection to the OpenSSL one", async (t) => {
  const { dial } = await start(t);
  await exchange(await dial({ crypto: await loadEngine("noble") }), 100_000);
});

test("opening a stream waits for credit", async (t) => {
  const session = await (await start(t, echo, { settings: { maxStreamsBidi: 2 } })).dial();
  await Promise.all(Array.from({ length: 20 }, () => exchange(session, 1000)));
  assert.ok(session.connection.streamLimit(false) >= 20);
});

test("a server may speak first, and a stream may run one way", async (t) => {
  const { server, dial } = await start(t, (stream) => stream.end("banner").resume());
  server.on("session", async (session) => (await session.openStream({ unidirectional: true })).end("news"));
  const session = await dial();
  assert.equal(await text((await session.openStream()).resume()), "banner");
  const [news] = await once(session, "stream");
  assert.equal(news.writable, false);
  assert.equal(await text(news), "news");
});

test("a reset stream fails with the peer's code, and never ends cleanly", async (t) => {
  const session = await (await start(t, (stream) => stream.reset(42))).dial();
  await assert.rejects(text(await session.openStream()), { name: "StreamError", kind: "reset", code: 42 });
});

test("an answer can be read although the peer has stopped reading", async (t) => {
  const answer = (stream) => {
    stream.stream.stopSending(7);
    stream.end("enough");
  };
  const stream = await (await (await start(t, answer)).dial()).openStream();
  const chunks = [];
  stream.on("data", (chunk) => chunks.push(chunk)).write(Buffer.alloc(4_000_000));
  await assert.rejects(finished(stream), { kind: "stopped", code: 7 });
  assert.equal(Buffer.concat(chunks).toString(), "enough");
});

test("closing waits for the streams, and the peer's finish too", async (t) => {
  let served;
  const { server, dial } = await start(t, (stream) => {
    served = finished(echo(stream));
  });
  const accepted = once(server, "session");
  const session = await dial();
  const done = exchange(session, 500_000);
  await session.close(9, "bye");
  await Promise.all([done, served]);
  const { kind, code, reason } = await (await accepted)[0].closed;
  assert.deepEqual({ kind, code, reason }, { kind: "peer", code: 9, reason: "bye" });
});

test("a closed server cuts its streams, and frees its port", async (t) => {
  const { server, dial } = await start(t, () => server.close());
  await assert.rejects(text(await (await dial()).openStream()), { kind: "peer" });
  await assert.rejects(dial(), { kind: "refused" });
  await start(t, echo, server.address);
});

test("each failure to start names its cause", async (t) => {
  const { server, dial } = await start(t);
  const refused = once(server, "refused");
  await assert.rejects(dial({ alpn: ["other"] }), { kind: "peer", alert: 120 });
  assert.equal((await refused)[0].alert, 120);
  await assert.rejects(dial({ verify: selfSigned().pin }), { kind: "fault" });
  await assert.rejects(dial({ settings: { streamWindow: -1 } }), /streamWindow must be a whole number/);
  await assert.rejects(dial({ port: 70_000 }), /70000 is not a port/);
  await assert.rejects(start(t, echo, server.address), { code: "EADDRINUSE" });

  const silent = dgram.createSocket("udp4").bind(0, "127.0.0.1");
  t.after(() => silent.close());
  await once(silent, "listening");
  const { port } = silent.address();
  await assert.rejects(dial({ port, settings: { handshakeTimeout: 50 } }), { kind: "timeout" });
  await assert.rejects(dial({ port, signal: AbortSignal.timeout(20) }), { name: "TimeoutError" });
});

test("datagrams, tokens and tickets reach the client, and make 0-RTT", async (t) => {
  const { server, dial } = await start(t, echo, {
    tickets: ticketKeeper(),
    earlyData: true,
    retry: "always",
  });
  server.on("session", (session) => session.sendDatagram(Buffer.from("hi")));
  let ticket;
  const first = await dial({ onTicket: (bytes) => (ticket = bytes) });
  const [[datagram], [token]] = await Promise.all([once(first, "datagram"), once(first, "token")]);
  assert.equal(Buffer.from(datagram).toString(), "hi");
  await until(() => ticket, "a ticket");

  const second = await dial({ ticket, token, earlyData: true });
  await exchange(second, 2000);
  const { retried, earlyBytes } = second.connection.stats();
  assert.deepEqual(
    { retried, earlyBytes, early: second.tls.earlyData },
    { retried: false, earlyBytes: 2000, early: true },
  );
});

test("a client moves on request, again and again, during a transfer", async (t) => {
  const session = await (await start(t)).dial();
  for (let host = 2; host < 14; host++) {
    const transfer = exchange(session, 200_000);
    await until(
      () => rebind(session.connection, { host: `127.0.0.${host}`, port: 0 }),
      "a spare connection ID",
    );
    await until(() => session.localAddress.host === `127.0.0.${host}`, "the new path");
    await transfer;
  }
});

test("a client moves to the server's preferred address", async (t) => {
  const { server } = await start(t);
  const preferredAddress = { host: "127.0.0.9", port: server.address.port };
  const session = await (await start(t, echo, { preferredAddress })).dial();
  await until(() => session.remoteAddress.host === preferredAddress.host, "the preferred address");
  await exchange(session, 100_000);
});

test("QLOGDIR and SSLKEYLOGFILE are honoured", async (t) => {
  const folder = tempFolder(t);
  Object.assign(process.env, {
    QLOGDIR: path.join(folder, "qlog"),
    SSLKEYLOGFILE: path.join(folder, "keys"),
  });
  t.after(() => {
    delete process.env.QLOGDIR;
    delete process.env.SSLKEYLOGFILE;
  });
  const session = await (await start(t)).dial();
  await exchange(session, 10);
  await session.close();
  assert.match(
    fs.readFileSync(path.join(folder, "keys"), "utf8"),
    /^CLIENT_TRAFFIC_SECRET_0 \w{64} \w{64}$/m,
  );
  const name = fs.readdirSync(path.join(folder, "qlog")).find((file) => file.endsWith("_client.sqlog"));
  const records = fs
    .readFileSync(path.join(folder, "qlog", name), "utf8")
    .split("\x1e")
    .slice(1)
    .map((line) => JSON.parse(line));
  assert.ok(
    records.some(({ data }) =>
      data?.frames?.some((frame) => frame.frame_type === "stream" && frame.length === 10),
    ),
  );
});

test("options that would be ignored are refused by name", async () => {
  const server = { host: "127.0.0.1", port: 0, alpn: ["test"], credentials: selfSigned().credentials };
  for (const [options, message] of [
    [{ congestion: "cubic" }, /settings: { congestion }/],
    [{ retry: "sometimes" }, /retry must be/],
    [{ maxConnections: Number.NaN }, /maxConnections must be/],
    [{ maxHandshakes: "many" }, /maxHandshakes must be/],
    [{ socketBuffer: 2 ** 32 }, /socketBuffer must be/],
  ]) {
    await assert.rejects(listen({ ...server, ...options }), message);
  }
  await assert.rejects(connect({ ...server, verify() {}, idleTimeout: 5 }), /idleTimeout is a setting/);
});
