// A site's quotas, its timers and a client that moves. It runs in the test's process, which ages it by hand.
import assert from "node:assert/strict";
import dgram from "node:dgram";
import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import { test } from "node:test";
import { createClient } from "quicify/http3";
import { forwardFromQuic } from "#server/forward/index";
import { reactor } from "#src/stack";
import { HEAD_OF_GET, record } from "../../http3/script.js";
import { freePort } from "../../interop/support/peers.js";
import { writeIdentity } from "../../support/certificates.js";
import { openHub } from "../../support/hubs.js";
import { atEnd, until } from "../../support/processes.js";
import { ask2, clientsOf, identity } from "./support.js";

const HOST = "127.0.0.1";

/** Its program says who the client is, at once. It never answers /wait. */
async function open(t) {
  const seen = [];
  const program = http.createServer((request, response) => {
    seen.push(request);
    if (request.url !== "/wait") response.end(request.headers["x-forwarded-for"]);
  });
  await once(program.listen(0, HOST).unref(), "listening");
  const { certFile, keyFile } = writeIdentity(t, identity);
  const port = await freePort(HOST);
  const hub = await openHub(t, { cert: certFile, key: keyFile, allowAnyone: port });
  // A forwarder expects a process of its own.
  t.mock.method(reactor, "lead", () => {});
  const target = { host: HOST, port: program.address().port };
  const forwarder = await forwardFromQuic(hub, { host: HOST, port }, target, { http3: true });
  atEnd(t, () => {
    forwarder.close();
    program.closeAllConnections();
  });
  const { site } = forwarder;
  let ahead = 0;
  const pass = (seconds) => {
    for (const last = ahead + seconds; ahead < last; ahead++)
      for (const visitor of site.visitors) visitor.age(performance.now() + 1000 * (ahead + 1));
  };
  clearInterval(site.timer);
  return { ...clientsOf(t, port), site, seen, pass };
}

const others = Array.from({ length: 4 * 4096 }, (_, index) => `192.0.2.${index % 4}`);

test("requests beyond the quota of an address or of the port get 503, until one ends", async (t) => {
  const { site, seen, fetch, http2 } = await open(t);
  const statuses = async () => [
    (await fetch("/")).status,
    (await ask2(http2(), { ":path": "/" })).headers[":status"],
  ];
  for (const hosts of [Array(4095).fill(HOST), others.slice(1)]) {
    assert.ok(hosts.every((host) => site.enter(host)));
    const aborter = new AbortController();
    const last = assert.rejects(fetch("/wait", { signal: aborter.signal }));
    await until(() => seen.at(-1)?.url === "/wait", "the last request that fits");
    assert.deepEqual(await statuses(), [503, 503]);
    aborter.abort();
    await last;
    await until(() => seen.at(-1).socket.destroyed, "its end");
    assert.deepEqual(await statuses(), [200, 200]);
    for (const host of hosts) site.leave(host);
  }
});

test("TCP connections beyond the quota are closed, until one ends", async (t) => {
  const { site, port, tls, http2 } = await open(t);
  for (let count = 1; count < 4096; count++) assert.ok(site.tcpConnections.take(HOST));
  const last = tls("");
  await once(last, "secureConnect");
  await once(net.connect(port, HOST).resume(), "close");
  last.destroy();
  await until(() => site.visitors.size === 0, "its end");
  assert.equal((await ask2(http2(), { ":path": "/" })).text, HOST);
});

test("a connection is closed after 60 s without a request, and never during one", async (t) => {
  const { site, seen, pass, quic, http2, tls } = await open(t);
  const idle = [await quic(), http2(), tls("GET / HTTP/1.1\r\nHo")];
  const busy = [await quic(), http2(), tls("GET /wait HTTP/1.1\r\nHost: a\r\n\r\n")];
  busy[0].request({ ...HEAD_OF_GET, path: "/wait" }).end();
  ask2(busy[1], { ":path": "/wait" });
  await until(() => site.visitors.size === 6 && seen.length === 3, "the clients");
  const closed = (clients) => clients.map((client) => Boolean(client.error ?? client.destroyed));
  const roundTrip = () => new Promise((resolve) => busy[1].ping(resolve));
  pass(50);
  await roundTrip();
  assert.deepEqual(closed(idle), [false, false, false]);
  pass(11);
  await until(() => closed(idle).every(Boolean), "the ends");
  assert.equal(idle[0].error.code, 0x100);
  pass(24 * 3600);
  await roundTrip();
  assert.deepEqual(closed(busy), [false, false, false]);
});

test("a request that stands still for 60 s gets 408, or the end of the answer that it has", async (t) => {
  const { site, seen, pass, quic } = await open(t);
  const connection = await quic();
  const unseen = record(connection.request(HEAD_OF_GET));
  const answered = record(connection.request({ ...HEAD_OF_GET, method: "POST" }));
  await until(() => answered.body.length > 0, "the answer");
  pass(60);
  assert.equal([...site.visitors][0].relays.size, 2);
  pass(1);
  await until(() => unseen.ended && answered.ended, "the ends");
  assert.deepEqual([unseen.responses[0].status, answered.responses[0].status, seen.length], [408, 200, 1]);
  await until(() => seen[0].socket.destroyed, "the end of the program's connection");
  assert.ok(!seen[0].complete);
});

test("a client that moves keeps its request, and the program sees its new address", async (t) => {
  const { port, seen, site } = await open(t);
  const bound = async (address) => {
    const socket = dgram.createSocket("udp4").unref();
    await once(socket.bind(0, address), "listening");
    return socket;
  };
  const [inside, before, after] = await Promise.all([HOST, "127.0.0.2", "127.0.0.3"].map(bound));
  let [outside, client] = [before];
  inside.on("message", (bytes, from) => {
    client = from;
    outside.send(bytes, port, HOST);
  });
  for (const socket of [before, after])
    socket.on("message", (bytes) => socket === outside && inside.send(bytes, client.port, HOST));
  const { fetch } = createClient({ ca: identity.cert });
  const get = async (path) => (await fetch(`https://localhost:${inside.address().port}${path}`)).text();

  const waiting = get("/wait");
  await until(() => seen.length === 1, "the request");
  assert.equal(await get("/"), "127.0.0.2");
  outside = after;
  await until(async () => (await get("/")) === "127.0.0.3", "the new address");
  seen[0].socket.write("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nlate");
  assert.deepEqual([await waiting, site.visitors.size], ["late", 1]);
  await until(() => site.requests.byHost.size === 0, "the quota of both addresses");
});
