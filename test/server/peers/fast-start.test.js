import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { StreamCode } from "#server/peers/api";
import { dial, finish, listen, openHub, outcome, watch } from "../../support/hubs.js";
import { until } from "../../support/processes.js";

/** A server, and a client that has been to it before its own restart. */
async function acquainted(t, serverFlags, clientFlags) {
  const server = await openHub(t, serverFlags);
  const free = listen(server);
  free.close();
  const listening = listen(server, { address: free.address });
  const earlier = await openHub(t, clientFlags, server.home);
  assert.equal(await outcome(earlier, listening.address), "ok");
  earlier.close();
  return { server, listening, client: await openHub(t, clientFlags, server.home) };
}

const sendAtOnce = (channel) => {
  const seen = Object.assign(watch(channel), { state: channel.stream.connection.state });
  channel.stream.write(Buffer.from("early "));
  return seen;
};

test("a ticket and a token on disk give resumption without Retry, across restarts of both sides", async (t) => {
  const { server, listening, client } = await acquainted(t, { retry: "always" });
  assert.equal(fs.statSync(path.join(client.home.state, "sessions.json")).mode & 0o777, 0o600);
  server.close();
  listen(await openHub(t, { retry: "always" }, server.home), { address: listening.address });
  const seen = await dial(client, listening.address);
  assert.equal(await finish(seen), "hello");
  assert.deepEqual(client.connections.handshakes, { full: 0, resumed: 1, early: 0 });
  assert.equal(seen.stream.connection.stats().retried, false);
});

test("a damaged session file costs a full handshake and a log line", async (t) => {
  const { listening, client } = await acquainted(t);
  fs.writeFileSync(path.join(client.home.state, "sessions.json"), '{"version":9}');
  const again = await openHub(t, {}, client.home);
  assert.equal(await outcome(again, listening.address), "ok");
  assert.equal(again.connections.handshakes.full, 1);
  assert.match(again.lines[0].cause, /not of version 1/);
});

test("with --early-data the header rides in 0-RTT, and no byte of a program does", async (t) => {
  const { listening, client } = await acquainted(t, { earlyData: true }, { earlyData: true });
  const seen = await dial(client, listening.address, {}, sendAtOnce);
  assert.equal(await finish(seen), "early hello");
  assert.equal(client.connections.handshakes.early, 1);
  assert.equal(seen.stream.connection.stats().earlyBytes, 4);
});

for (const earlyData of [true, false]) {
  test(`a fast open returns before the handshake, to a server that ${earlyData ? "takes" : "declines"} 0-RTT`, async (t) => {
    const { server, listening, client } = await acquainted(t, { earlyData: true });
    server.security.keyring.current.settings = { ...server.settings, earlyData };
    const seen = await dial(client, listening.address, { fastOpen: true }, sendAtOnce);
    assert.equal(seen.state, "handshaking");
    assert.equal(await finish(seen), "early hello");
    assert.equal(seen.stream.connection.handshake.summary.earlyData, earlyData);
    assert.equal(listening.arrivals.length, 2);
  });
}

test("0-RTT from an address that no token vouches for waits for the handshake", async (t) => {
  const { server, listening, client } = await acquainted(t, { earlyData: true });
  client.sessions.take(`127.0.0.1:${listening.address.port}`);
  const states = [];
  listening.arrivals.push = () => states.push([...server.connections.all].at(-1).connection.state);
  assert.equal(
    await finish(await dial(client, listening.address, { fastOpen: true }, sendAtOnce)),
    "early hello",
  );
  assert.equal(server.connections.handshakes.early, 1);
  assert.deepEqual(states, ["ready"]);
});

for (const [ending, leave] of Object.entries({
  "wants no reply": ({ stream }) => stream.stopSending(StreamCode.Abort),
  "closes its connection": ({ stream }) => stream.connection.close(),
})) {
  test(`a fast open that sends all and ${ending} is delivered from the backlog`, async (t) => {
    const server = await openHub(t);
    const { address, arrivals } = listen(server, {}, () => {});
    await dial(server, address, { probe: true });
    const seen = await dial(server, address, { fastOpen: true }, sendAtOnce);
    seen.stream.end();
    await until(() => seen.stream.unacknowledged === 0, "the acknowledgement");
    leave(seen);
    await until(() => arrivals[0].missed, "the news");
    const accepted = watch(arrivals[0].accept());
    await until(() => accepted.closed, "the end");
    assert.deepEqual([accepted.text, accepted.stream.complete], ["early ", true]);
  });
}

test("a fast open waits for a stranger, and learns of a known peer's refusal as a reset", async (t) => {
  const server = await openHub(t);
  const { address } = listen(server, {}, (incoming) => incoming.refuse());
  assert.equal(await outcome(server, address, { fastOpen: true }), "no-listener");
  const seen = await dial(server, address, { fastOpen: true });
  await until(() => seen.closed, "the refusal");
  assert.equal(seen.reset, StreamCode.Refused);
});
