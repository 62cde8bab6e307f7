// Channels over a link that fails: TCP's options for one socket, and bytes that must arrive once at most.
import assert from "node:assert/strict";
import dgram from "node:dgram";
import { once } from "node:events";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { now } from "#src/net/index";
import { dial, finish, LOOPBACK, listen, openHub, watch } from "../../support/hubs.js";
import { atEnd, until } from "../../support/processes.js";

/** Two hubs with a relay between them, which passes nothing while `down` is set, and no answer while `deaf` is. */
async function linked(t, flags, onIncoming) {
  const server = await openHub(t, flags);
  const client = await openHub(t, flags, server.home);
  const free = listen(server);
  free.close();
  const { address } = listen(server, { address: free.address }, onIncoming);
  const relay = dgram.createSocket("udp4").bind(0, LOOPBACK);
  await once(relay, "listening");
  atEnd(t, () => relay.close());
  const link = { client, server, behind: address, address: { host: LOOPBACK, port: relay.address().port } };
  let clientPort;
  relay.on("message", (bytes, { port }) => {
    if (port !== address.port) clientPort = port;
    if (link.down || (link.deaf && port === address.port)) return;
    relay.send(bytes, port === address.port ? clientPort : address.port, LOOPBACK);
  });
  return link;
}

test("keep-alive and a user timeout end their own sockets in an outage, and no other", async (t) => {
  const link = await linked(t);
  const open = (options) => dial(link.client, link.address, { options });
  const kept = await open({ keepAlive: { idle: 200, interval: 200, count: 3 } });
  const [hurried, quiet, patient] = [await open(), await open({ userTimeout: 300 }), await open()];
  hurried.channel.configure({ userTimeout: 300 });
  await sleep(1000);
  assert.equal(kept.closed, undefined, "a peer that answers is not timed out");
  link.down = true;
  for (const { stream } of [hurried, patient]) stream.write(Buffer.from("query"));
  await until(() => kept.closed && hurried.closed, "both time-outs");
  assert.deepEqual([kept.error.kind, hurried.error.kind], ["timeout", "timeout"]);
  link.down = false;
  assert.deepEqual([await finish(quiet), await finish(patient, "!")], ["hello", "query!"]);
  await until(() => link.server.connections.channels.length === 0, "the peer to hear of the resets");
});

test("by default an idle socket outlasts any silence, and one with bytes to deliver 924 s", async (t) => {
  const link = await linked(t);
  const [idle, busy] = [await dial(link.client, link.address), await dial(link.client, link.address)];
  const [peer] = link.client.connections.all;
  assert.deepEqual([peer.connection.settings.idleTimeout, peer.connection.peerLimits.maxIdleTimeout], [0, 0]);
  link.down = true;
  busy.stream.write(Buffer.from("query"));
  await until(() => peer.connection.trouble === "silent", "the silence to show");
  const age = (seconds) => {
    for (let second = 0; second < seconds; second++) peer.age(now() + 1000);
  };
  age(920);
  assert.equal(busy.closed, undefined);
  age(12 * 3600);
  assert.equal(busy.error.kind, "timeout");
  link.down = false;
  assert.equal(await finish(idle), "hello");
});

test("small buffers keep a writer close to a reader that has stopped", async (t) => {
  let reader;
  const link = await linked(t, {}, (incoming) => {
    reader = incoming.accept();
    reader.configure({ receiveBuffer: 4096 });
  });
  const { stream } = await dial(link.client, link.address, { options: { sendBuffer: 2048 } });
  assert.equal(stream.writable, 2048);
  await until(() => {
    stream.write(Buffer.alloc(2048));
    if (reader.stream.bytesRead < 40_000) reader.stream.consume(reader.stream.readable);
    return reader.stream.bytesRead >= 40_000 && stream.bytesAcknowledged === stream.sendLimit;
  }, "a full window");
  assert.ok(stream.bytesWritten - reader.stream.bytesRead <= 4096 + 2048);
});

test("a stream is delivered once its FIN is acknowledged, and never by a reset", async (t) => {
  const link = await linked(t, {}, (incoming) => watch(incoming.accept()));
  const [ended, cut] = [await dial(link.client, link.address), await dial(link.client, link.address)];
  link.down = true;
  for (const { stream } of [ended, cut]) {
    stream.write(Buffer.from("last"));
    stream.end();
  }
  cut.channel.abort();
  assert.equal(ended.stream.delivered, false);
  link.down = false;
  await until(() => ended.stream.delivered && cut.closed, "both endings");
  assert.equal(cut.stream.delivered, false);
});

test("early bytes that a server took before it died are not given to its successor", async (t) => {
  const link = await linked(t, { earlyData: true });
  await finish(await dial(link.client, link.address));
  for (const peer of link.client.connections.all) peer.retire();
  link.deaf = true;
  const seen = await dial(link.client, link.address, { fastOpen: true });
  seen.stream.write(Buffer.from("pay"));
  await until(
    () => link.server.connections.channels.some(({ stream }) => stream.bytesRead === 7),
    "the bytes",
  );
  link.down = true;
  link.server.close();
  const successor = await openHub(t, { earlyData: true }, link.server.home);
  const { arrivals } = listen(successor, { address: link.behind });
  await sleep(50);
  link.down = link.deaf = false;
  await until(() => seen.closed || seen.text, "the outcome");
  assert.deepEqual([seen.reset, arrivals.length], [0, 0]);
});
