import assert from "node:assert/strict";
import dgram from "node:dgram";
import dns from "node:dns/promises";
import { syncBuiltinESMExports } from "node:module";
import { test } from "node:test";
import { StreamCode } from "#server/peers/api";
import { reach } from "#server/reach";
import { dial as dialQuic } from "#src/net/index";
import { clientHandshake, serverHandshake } from "#src/tls/index";
import { dial, echo, finish, LOOPBACK, listen, openHub, outcome, watch } from "../../support/hubs.js";
import { atEnd, until } from "../../support/processes.js";

async function pair(t, serverFlags, clientFlags) {
  const server = await openHub(t, serverFlags);
  return { server, client: await openHub(t, clientFlags, server.home) };
}

/** A connection that is authenticated, but free to send anything. */
function rawConnection(t, hub, remote, alpn = "quicify/1") {
  return new Promise((onReady, onClose) => {
    const handshake = clientHandshake({ ...hub.security.clientOptions(remote), alpn: [alpn] });
    const connection = dialQuic(remote, { handshake, handler: { onReady, onClose } });
    atEnd(t, () => connection.close());
  });
}

test("sockets to one destination share a connection, and show the client's TCP port", async (t) => {
  const { server, client } = await pair(t);
  const { address, arrivals } = listen(server);
  const ports = [1, 40_001, 65_535];
  const sockets = await Promise.all(
    ports.map((port) => dial(client, address, { local: { host: "0.0.0.0", port } })),
  );
  assert.deepEqual(await Promise.all(sockets.map((one, i) => finish(one, `m${i}`))), ["m0", "m1", "m2"]);
  const expected = ports.map((port) => ({ host: LOOPBACK, port }));
  assert.deepEqual(
    arrivals.map(({ remote }) => remote),
    expected,
  );
  assert.deepEqual(
    sockets.map(({ channel }) => channel.local),
    expected,
  );
  assert.deepEqual(client.connections.handshakes, { full: 1, resumed: 0, early: 0 });
  assert.equal(client.connections.channels.length, 0);
});

test("another source address or server name takes another connection", async (t) => {
  const { server, client } = await pair(t);
  const { address, arrivals } = listen(server);
  for (const request of [{}, { local: { host: "127.0.0.9", port: 5 } }, { serverName: "a.example" }]) {
    assert.equal(await outcome(client, address, request), "ok");
  }
  assert.equal(client.connections.all.size, 3);
  assert.deepEqual(arrivals[1].remote, { host: "127.0.0.9", port: 5 });
});

test("a dial waits for the listener's answer, and may be refused or given up", async (t) => {
  const { server, client } = await pair(t);
  const { address, arrivals } = listen(server, {}, () => {});
  const refused = dial(client, address);
  const abandoned = client.dial(
    { remote: address, local: address },
    { onConnected: assert.fail, onFailed: assert.fail },
  );
  await until(() => arrivals.length === 2, "both arrivals");
  abandoned.cancel();
  arrivals[0].refuse();
  assert.equal((await refused).failure.kind, "no-listener");
  await until(() => server.connections.channels.length === 0, "the streams' end");
  assert.equal(arrivals[1].accept(), undefined);
});

test("a program that accepts and aborts at once gives a connect, then a reset", async (t) => {
  const { server, client } = await pair(t);
  const { address } = listen(server, {}, (incoming) => incoming.accept().abort());
  const seen = await dial(client, address);
  await until(() => seen.closed, "the end");
  assert.equal(seen.reset, StreamCode.Abort);
});

test("the notice of an urgent byte arrives before the byte, in both directions", async (t) => {
  const { server, client } = await pair(t);
  let accepted;
  const { address } = listen(server, {}, (incoming) => {
    accepted = watch(incoming.accept());
  });
  const dialled = await dial(client, address);
  for (const [from, to] of [
    [dialled, accepted],
    [accepted, dialled],
  ]) {
    from.stream.write(Buffer.from("abc"));
    await new Promise((ready) => from.channel.markUrgent(ready));
    assert.deepEqual(to.urgent, [from.stream.bytesWritten]);
    from.stream.write(Buffer.from("!"));
    await until(() => to.text === "abc!", "the urgent byte");
    assert.equal(to.urgent[0], to.stream.bytesRead - 1);
  }
});

test("a bad header or notice costs only its own stream", async (t) => {
  const { server, client } = await pair(t);
  const { address, arrivals } = listen(server);
  const connection = await rawConnection(t, client, address);
  const answerTo = (...message) =>
    new Promise((resolve) => {
      const stream = connection.openStream();
      stream.handler = {
        onReset: (_, code) => resolve(code),
        onReadable: () => stream.readable && resolve("accepted"),
      };
      stream.write(Uint8Array.from(message));
      stream.end();
    });
  for (const junk of [[9], [1, 2, 3], new Array(4000).fill(1)]) {
    const stream = connection.openStream(true);
    stream.write(Uint8Array.from(junk));
    stream.end();
  }
  assert.equal(await answerTo(2, 0, 0, 1), StreamCode.Unsupported);
  assert.equal(await answerTo(1, 7, 0, 1), StreamCode.Unsupported);
  assert.equal(await answerTo(1, 0), StreamCode.Malformed);
  assert.equal(await answerTo(), StreamCode.Malformed);
  assert.equal(await answerTo(1, 1, 0, 0), "accepted");
  assert.equal(arrivals.length, 0);
  assert.equal(await answerTo(1, 0, 0, 1), "accepted");
  assert.equal(arrivals.length, 1);
});

test("the peer's stream limit is no limit on sockets", async (t) => {
  const { server, client } = await pair(t);
  server.transport = { ...server.transport, maxStreamsBidi: 4 };
  const { address } = listen(server);
  const sockets = await Promise.all(Array.from({ length: 30 }, () => dial(client, address)));
  for (const socket of sockets) assert.equal(await finish(socket), "hello");
});

/** Dials sockets whose reader never reads, and fills each as far as it will go. */
async function stall(client, address, count) {
  const block = Buffer.alloc(1 << 16);
  const fill = (channel) => {
    const seen = watch(channel);
    channel.handler.onWritable = () => {
      while (channel.stream.write(block) > 0);
    };
    channel.handler.onWritable();
    return seen;
  };
  const request = { local: { host: "0.0.0.0", port: 1 } };
  const sockets = [];
  while (sockets.length < count) {
    const seen = await dial(client, address, request, fill);
    await until(
      () => seen.closed || seen.stream.bytesAcknowledged === seen.stream.sendLimit,
      "a full window",
    );
    sockets.push(seen);
  }
  return sockets;
}

/** Echoes, but reads only a first few bytes from port 1. */
function stallPortOne(incoming) {
  const channel = incoming.accept();
  if (incoming.remote.port !== 1) return echo(channel);
  const { stream } = channel;
  channel.handler = { onReadable: () => stream.bytesRead < 20_000 && stream.consume(stream.readable) };
}

for (const limit of ["maxConnectionBuffer", "maxPeerMemory", "maxMemory"]) {
  test(`windows shrink to stay within ${limit}, and no socket is reset or held up`, async (t) => {
    const { server, client } = await pair(t, { [limit]: "2M" });
    const { address } = listen(server, {}, stallPortOne);
    const healthy = await dial(client, address);
    await stall(client, address, 24);
    for (const { connection } of server.connections.all) assert.ok(connection.bufferFill < 0.8);
    const held = server.connections.channels.reduce((sum, channel) => sum + channel.held, 0);
    // A connection that is crowded passes new sockets to another, which has a buffer of its own.
    assert.ok(held > 2 ** 19 && (limit === "maxConnectionBuffer" || held < 2 ** 21), `${held}`);
    assert.deepEqual([await finish(healthy), await outcome(client, address)], ["hello", "ok"]);
    assert.equal(server.connections.shed, 0);
  });
}

for (const limit of ["maxPeerMemory", "maxMemory"]) {
  test(`when credit that was granted passes ${limit}, the largest holders are reset, and the rest live on`, async (t) => {
    const { server, client } = await pair(t);
    const { address } = listen(server, {}, stallPortOne);
    const small = await dial(client, address);
    const large = await stall(client, address, 5);
    server.settings = { ...server.settings, [limit]: 2 ** 20 };
    await until(() => large.filter(({ closed }) => closed).length >= 3, "three resets");
    assert.ok(large.some(({ closed }) => !closed));
    assert.equal(await finish(small), "hello");
    assert.ok(server.lines.some(({ mend }) => /^raise --max-/.test(mend)));
  });
}

test("a port outlives its listener for its sockets' sake, and can be listened on again", async (t) => {
  const { server, client } = await pair(t);
  const first = listen(server);
  const { address } = first;
  const survivor = await dial(client, address);
  assert.throws(() => listen(server, { address }), { code: "EADDRINUSE" });
  first.close();
  assert.equal(await outcome(client, address), "no-listener");
  const second = listen(server, { address });
  assert.equal(await outcome(client, address), "ok");
  second.close();
  assert.equal(await finish(survivor), "hello");
  await until(() => server.ports.all.size === 0, "the port's release");
  assert.equal(await outcome(client, address), "port-closed");
});

test("listeners that share a port take turns, and a wildcard serves both families", async (t) => {
  const { server, client } = await pair(t);
  const first = listen(server, { address: { host: "::", port: 0 }, reusePort: true });
  const second = listen(server, { address: first.address, reusePort: true });
  for (const host of ["::1", LOOPBACK, "127.0.0.5", "::1"]) {
    assert.equal(await outcome(client, { host, port: first.address.port }), "ok");
  }
  assert.deepEqual(
    first.arrivals.map(({ local }) => local.host),
    ["::1", "127.0.0.5"],
  );
  assert.equal(second.arrivals.length, 2);
});

for (const alpn of ["echo", "none"]) {
  test(`plain mode with ALPN ${alpn}: a connection a socket, no header, and the server may speak first`, async (t) => {
    const { server, client } = await pair(t);
    const accepted = [];
    const { address } = listen(server, { alpn }, (incoming) => {
      accepted.push(watch(incoming.accept()));
      accepted.at(-1).stream.write(Buffer.from("220"));
    });
    const sockets = [await dial(client, address, { alpn }), await dial(client, address, { alpn })];
    await until(() => sockets.every(({ text }) => text === "220"), "the greetings");
    assert.deepEqual(
      sockets.map(({ stream }) => [stream.id, stream.bytesRead]),
      [
        [0, 3],
        [0, 3],
      ],
    );
    assert.deepEqual(await Promise.all([finish(sockets[0], "a"), finish(accepted[0], "b")]), ["220b", "a"]);
    assert.equal(await outcome(client, address), "incompatible");
    assert.equal(await outcome(client, address, { alpn: "other" }), "incompatible");
  });
}

test("whole connections are routed by ALPN on a bridge listener's port", async (t) => {
  const { server, client } = await pair(t);
  const { address } = listen(server);
  const factory = (host) =>
    serverHandshake({ ...server.security.serverOptions(address.port), alpn: ["x"] })(host);
  server.route({ address }, ["x"], factory);
  for (const alpn of ["x", "quicify/1"]) {
    assert.throws(() => server.route({ address }, [alpn], factory), { code: "EADDRINUSE" });
  }
  assert.equal((await rawConnection(t, client, address, "x")).handshake.summary.alpn, "x");
  assert.equal(await outcome(client, address), "ok");
});

test("past the maximum age new sockets take a new connection, and old ones live on", async (t) => {
  const { server, client } = await pair(t, { maxConnectionAge: "1ms" });
  const { address } = listen(server);
  const old = await dial(client, address);
  await until(() => [...client.connections.all][0].retired, "the notice");
  const young = await dial(client, address);
  assert.notEqual(young.stream.connection, old.stream.connection);
  assert.deepEqual([await finish(old), await finish(young)], ["hello", "hello"]);
});

test("a dial on a pooled connection that the peer has forgotten starts over", async (t) => {
  const { server, client } = await pair(t);
  const first = listen(server);
  assert.equal(await outcome(client, first.address), "ok");
  const successor = await openHub(t, {}, server.home);
  server.close();
  listen(successor, { address: first.address });
  // The news of the close is still on its way.
  assert.ok([...client.connections.all][0].usable);
  assert.equal(await outcome(client, first.address), "ok");
});

test("a name's silent first address costs a moment, and the program sees one connection", async (t) => {
  const { server, client } = await pair(t);
  const { address, arrivals } = listen(server);
  const silent = dgram.createSocket("udp4").bind(address.port, "127.0.0.2");
  atEnd(t, () => silent.close());
  const found = ["127.0.0.2", LOOPBACK].map((host) => ({ address: host, family: 4 }));
  const lookup = t.mock.method(dns, "lookup", async () => found);
  syncBuiltinESMExports();
  atEnd(t, () => {
    lookup.mock.restore();
    syncBuiltinESMExports();
  });
  let seen;
  const failure = await reach(client, { host: "peer.test", port: address.port }, {}, (channel) => {
    seen = watch(channel);
  });
  assert.deepEqual([failure, await finish(seen), arrivals.length], [undefined, "hello", 1]);
  assert.deepEqual(client.failures.recent(), [], "the first address was not waited out");
});
