// The TCP side of tunnels on loopback: strangers at a listener's port, what a client may meet, and the flags.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { closeSync } from "node:fs";
import net from "node:net";
import { test } from "node:test";
import { readValues } from "#server/config/flags";
import { checkRunSettings } from "#server/config/plan";
import { RUN_FLAGS } from "#server/config/settings";
import { proxy } from "#server/config/tunnel";
import { connectTunnel } from "#src/net/tunnel/connect";
import { greeting } from "#src/net/tunnel/framing";
import { alive, dial, LOOPBACK, listen, openHub, outcome, trust } from "../support/hubs.js";
import { atEnd, until } from "../support/processes.js";

async function tcpServer(t, onConnection = () => {}) {
  const server = net.createServer((socket) => {
    atEnd(t, () => socket.destroy());
    onConnection(socket.on("error", () => {}));
  });
  await once(server.listen(0, LOOPBACK), "listening");
  atEnd(t, () => server.close());
  return server;
}

async function freePort(t) {
  const server = await tcpServer(t);
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** A listener that `closed`, a UDP port that nothing has, stands for. So only the tunnel leads there. */
async function tunnelled(t, hub) {
  const port = await freePort(t);
  const listening = listen(hub, { tunnel: { port, held: false } });
  return {
    ...listening,
    port,
    closed: { host: LOOPBACK, port: await freePort(t) },
    request: { tunnel: { port } },
  };
}

function stranger(t, port, localAddress = LOOPBACK) {
  const socket = net.connect({ port, host: LOOPBACK, localAddress }).on("error", () => {});
  atEnd(t, () => socket.destroy());
  return socket.resume();
}

const gone = (socket) => until(() => socket.destroyed, "the stranger's end");

test("trust is as on UDP, at both ends", async (t) => {
  const [client, server] = [await openHub(t), await openHub(t)];
  const { closed, request, arrivals } = await tunnelled(t, server);
  assert.equal(await outcome(client, closed, request), "we-distrust");
  await trust(client, server);
  assert.equal(await outcome(client, closed, request), "they-distrust");
  assert.equal(arrivals.length, 0);
  await trust(server, client);
  assert.equal(await outcome(client, closed, request), "ok");
  assert.equal(await outcome(client, closed), "port-closed", "a socket without the flag takes no tunnel");
});

test("a client with our own key is held to its entry, since a local address may be a proxy's", async (t) => {
  const hub = await openHub(t);
  const { address, closed, request } = await tunnelled(t, hub);
  await trust(hub, hub, { ports: [[1, 1]] });
  assert.equal(await outcome(hub, address), "ok");
  assert.equal(await outcome(hub, closed, request), "they-distrust");
});

test("a tunnel leads only to a listener that takes one", async (t) => {
  const hub = await openHub(t);
  const { address, closed, request } = await tunnelled(t, hub);
  listen(hub, { address, alpn: "other" });
  assert.equal(await outcome(hub, address, { alpn: "other" }), "ok");
  assert.equal(await outcome(hub, closed, { ...request, alpn: "other" }), "incompatible");
});

test("a closed listener's TCP port stays for its sockets, until a program wants it", async (t) => {
  const hub = await openHub(t);
  const { closed, request, close, port } = await tunnelled(t, hub);
  assert.throws(
    () => listen(hub, { tunnel: { port, held: false } }),
    /cannot take tunnels on TCP.*--tunnel-port/,
  );
  const socket = await dial(hub, closed, request);
  close();
  socket.stream.connection.route.conduit.close("reset");
  assert.ok(await alive(socket));
  hub.releaseTcp(port);
  assert.equal((await once(stranger(t, port), "error"))[0].code, "ECONNREFUSED");
  assert.ok(await alive(socket));
});

test("what waits in a stalled tunnel is not sent again", async (t) => {
  const hub = await openHub(t);
  const { closed, port } = await tunnelled(t, hub);
  const ends = [];
  const relay = await tcpServer(t, (near) => {
    ends.push(near, stranger(t, port));
    near.pipe(ends[1]).pipe(near);
  });
  const socket = await dial(hub, closed, { tunnel: { port: relay.address().port } });
  const { connection } = socket.stream;
  await until(() => connection.stats().bytesInFlight === 0, "quiet");
  ends[0].unpipe().pause();
  const length = socket.stream.write(Buffer.alloc(16_000, "x"));
  await until(() => connection.trouble === "silent", "three probe timeouts");
  assert.ok(connection.stats().bytesInFlight < length + 1500, "the probes carried data");
  ends[0].pipe(ends[1]);
  await until(() => socket.text.length === length, "the echo");
  assert.equal(connection.stats().packetsLost, 0);
});

test("a slow tunnel is kept, although its queue holds up the tests of the path", async (t) => {
  const hub = await openHub(t);
  const { closed, port } = await tunnelled(t, hub);
  let [tunnels, allowed, queued] = [0, Infinity, 0];
  const relay = await tcpServer(t, (near) => {
    tunnels++;
    let queue = Buffer.alloc(0);
    near.pipe(stranger(t, port)).on("data", (bytes) => (queue = Buffer.concat([queue, bytes])));
    const timer = setInterval(() => {
      near.write(queue.subarray(0, allowed));
      queue = queue.subarray(allowed);
      queued = queue.length;
    }, 50);
    atEnd(t, () => clearInterval(timer));
  });
  const socket = await dial(hub, closed, { tunnel: { port: relay.address().port } });
  const { connection } = socket.stream;
  await until(() => connection.stats().bytesInFlight === 0, "quiet");
  allowed = 0;
  const length = socket.stream.write(Buffer.alloc(24_000, "x"));
  await until(() => queued > length, "a queue of four seconds");
  allowed = 300;
  connection.testPath();
  await until(() => socket.text.length === length, "the echo");
  allowed = Infinity;
  await until(() => !connection.pathFailed, "a test to pass");
  assert.equal(tunnels, 1);
});

test("a destination that needed the tunnel is remembered, until UDP works there", async (t) => {
  const hub = await openHub(t);
  const { closed, request } = await tunnelled(t, hub);
  const expected = () => hub.tunnels.optionsFor(closed, request.tunnel, () => {}).expected;
  assert.equal(expected(), undefined);
  assert.equal(await outcome(hub, closed, request), "ok");
  assert.equal(expected(), true);
  listen(hub, { address: closed });
  assert.equal(await outcome(hub, closed, { tunnel: { port: await freePort(t) } }), "ok");
  assert.equal(expected(), undefined);
});

test("junk, and a stranger's endless frames, end that connection alone", async (t) => {
  const hub = await openHub(t);
  const { closed, request, port, arrivals } = await tunnelled(t, hub);
  const socket = await dial(hub, closed, request);
  const frames = Array.from({ length: 2000 }, () =>
    Buffer.concat([Uint8Array.of(4, 176), randomBytes(1200)]),
  );
  const junk = [
    "GET / HTTP/1.0\r\n\r\n",
    greeting("client", 0),
    Buffer.concat([greeting("client", 1), Uint8Array.of(0, 0)]),
    Buffer.concat([greeting("client", 1), Uint8Array.of(255, 255)]),
    Buffer.concat([greeting("client", 1), ...frames]),
  ];
  for (const bytes of junk) {
    const other = stranger(t, port);
    other.write(bytes);
    await gone(other);
  }
  assert.deepEqual([hub.tunnels.failed.in, arrivals.length], [junk.length, 1]);
  assert.ok(await alive(socket));
});

test("a later version is answered with ours, and half a frame is counted as memory", async (t) => {
  const hub = await openHub(t);
  const other = stranger(t, (await tunnelled(t, hub)).port);
  other.write(Buffer.concat([greeting("client", 9), Uint8Array.of(16, 0), Buffer.alloc(998)]));
  assert.deepEqual((await once(other, "data"))[0], Buffer.from(greeting("listener", 1)));
  await until(() => hub.connections.memory.held === 1000, "the charge");
  other.destroy();
  await until(() => hub.connections.memory.held === 0, "its return");
});

test("silent strangers go in time, and a crowd of them pushes out only its own", async (t) => {
  const hub = await openHub(t);
  const { closed, request, port } = await tunnelled(t, hub);
  const lone = stranger(t, port, "127.0.0.3");
  await once(lone, "connect");
  const crowd = [];
  while (crowd.length < 1100) {
    crowd.push(stranger(t, port, "127.0.0.2"));
    await once(crowd.at(-1), "connect");
  }
  await until(() => crowd.filter(({ destroyed }) => !destroyed).length < 1024, "the oldest to go");
  const socket = await dial(hub, closed, request);
  assert.ok(!lone.destroyed);
  const real = performance.now.bind(performance);
  performance.now = () => real() + 10_000;
  await Promise.all([lone, crowd.at(-1)].map(gone));
  assert.ok(await alive(socket));
});

test("whatever a proxy or a port answers, the failure is named", async (t) => {
  const attempt = async (answer, direct = false) => {
    const server = await tcpServer(t, (socket) =>
      socket.once("data", (request) => answer(socket, `${request}`)),
    );
    const address = { host: LOOPBACK, port: server.address().port };
    const target = direct
      ? { address }
      : { address: { host: "2001:db8::1", port: 443 }, proxy: { ...address, credentials: "me:pä" } };
    return connectTunnel(target, new AbortController().signal).then(
      (fd) => closeSync(fd) ?? "ok",
      ({ fault, message }) => `${fault}: ${message}`,
    );
  };
  const says = (text) => (socket) => socket.write(text);
  const inPieces = async (socket, request) => {
    assert.match(
      request,
      /^CONNECT \[2001:db8::1\]:443 HTTP\/1.1\r\n.*proxy-authorization: Basic bWU6cMOk\r\n/is,
    );
    socket.setNoDelay().once("data", () => socket.write(greeting("listener", 1)));
    for (const piece of "HTTP/1.0 200 OK\r\nVia: x\r\n\r\n")
      await new Promise((next) => socket.write(piece, () => setTimeout(next, 2)));
  };
  assert.equal(await attempt(inPieces), "ok");
  assert.match(await attempt(says("HTTP/1.1 407 Who\r\n\r\n")), /^password: .* 407 Who/);
  assert.match(await attempt(says("HTTP/1.1 401 Who\r\n\r\n")), /^password: .* 401 Who/);
  assert.match(await attempt(says("HTTP/1.1 503 No\r\nContent-Length: 99\r\n\r\n")), /^proxy: .* 503 No/);
  assert.match(await attempt(says("SSH-2.0-x\r\n")), /^proxy: .*not valid HTTP/);
  assert.match(await attempt(says(`HTTP/1.1 200 OK\r\nX: ${"x".repeat(1e5)}`)), /^proxy: .*not valid HTTP/);
  assert.match(await attempt((socket) => socket.end()), /^proxy: .*closed the connection/);
  assert.match(await attempt(says("HTTP/1.1 200 OK\r\n\r\n220 mail\r\n")), /^foreign: .*another protocol/);
  assert.match(await attempt((socket) => socket.end("HTTP/1.1 200 OK\r\n\r\n")), /^foreign: .*closed/);
  assert.match(await attempt(says(greeting("listener", 2)), true), /^foreign: .*version 2/);
  assert.match(await attempt((socket) => socket.end(), true), /^foreign: .*closed/);
  assert.match(await attempt((socket, heard) => socket.write(heard), true), /^foreign: .*another protocol/);
});

test("a flag that would do nothing is refused, and no error shows a password", () => {
  const check = (given) => () => checkRunSettings(readValues(RUN_FLAGS, given));
  assert.throws(check({ proxy: ["proxy.test:3128"] }), /--proxy needs --fallback tunnel/);
  assert.throws(check({ tunnelPort: ["1=2"] }), /--tunnel-port needs --also-tunnel or --fallback tunnel/);
  assert.throws(check({ alsoTcp: ["true"], alsoTunnel: ["true"] }), /needs another port/);
  for (const url of [
    "https://me:word@proxy.test",
    "me:word/x@proxy.test",
    "me:word%@a",
    "me:word@a:99999",
    "",
  ]) {
    assert.throws(
      check({ proxy: [url] }),
      ({ message }) => /^--proxy: /.test(message) && !/word[/%@]/.test(message),
    );
  }
  const { host, port, credentials } = proxy.parse("HTTP://me:a%40b@[::1]/");
  assert.deepEqual([host, port, credentials], ["::1", 80, "me:a@b"]);
});
