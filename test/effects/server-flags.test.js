// Flags of the server that reach the wire: each is tried with and without, between two servers in this process.
import assert from "node:assert/strict";
import dgram from "node:dgram";
import { once } from "node:events";
import { test } from "node:test";
import { dial, finish, listen, openHub, saved, watch } from "../support/hubs.js";
import { atEnd, until } from "../support/processes.js";
import { udpBufferOf } from "./udp-buffer.js";

/** A socket between a plain client and a server with `flags`, whose program reads nothing unless it `echoes`. */
async function socketTo(t, flags, { echoes = false, clientFlags } = {}) {
  const hub = await openHub(t, flags);
  const client = await openHub(t, clientFlags, hub.home);
  const { address } = listen(hub, {}, echoes ? undefined : (incoming) => incoming.accept());
  const seen = await dial(client, address);
  const [far] = hub.connections.channels;
  return { hub, client, address, seen, far, near: seen.stream.connection, remote: far.stream.connection };
}

async function assertEffect(t, flags, look, expected, options) {
  const seen = [];
  for (const given of [{}, flags]) seen.push(await look(await socketTo(t, given, options)));
  assert.deepEqual(seen, expected);
}

/** Writes until the peer's credit is used up, or `most` bytes are through. Gives how many the peer then holds. */
async function heldOf({ seen: { stream }, far }, most = 100_000) {
  const bytes = Buffer.alloc(most);
  await until(() => {
    stream.write(bytes.subarray(stream.bytesWritten));
    far.stream.consume(Math.min(far.stream.readable, 20_000 - far.stream.bytesRead));
    return stream.bytesAcknowledged >= Math.min(most, stream.sendLimit) && far.stream.bytesRead === 20_000;
  }, "the credit to be used");
  return far.stream.readable;
}

/** The packets for each ACK that the server has asked of the client, once it has sent some of its own. */
async function askedOf({ near, remote }) {
  await until(() => remote.sendDatagram(Buffer.alloc(1)) && remote.stats().packetsSent > 12, "some packets");
  return near.core.application.received.threshold + 1;
}

test("server --retry always sends a Retry", (t) =>
  assertEffect(t, { retry: "always" }, ({ near }) => near.stats().retried, [false, true]));

test("server --cc chooses the controller", (t) =>
  assertEffect(t, { cc: "cubic" }, ({ remote }) => remote.core.recovery.flight.controller.constructor.name, [
    "Bbr",
    "LossBased",
  ]));

test("server --initial-window sets the first congestion window", (t) =>
  assertEffect(t, { initialWindow: 900 }, ({ remote }) => remote.stats().congestionWindow > 1e6, [
    false,
    true,
  ]));

test("server --max-stream-window bounds what a socket holds unread, also far below the usual window", (t) =>
  assertEffect(t, { maxStreamWindow: "4K" }, async (scene) => (await heldOf(scene)) <= 4096, [false, true]));

test("server --max-connection-buffer bounds the credit of a connection", (t) =>
  assertEffect(t, { maxConnectionBuffer: "64K" }, ({ near }) => near.peerLimits.initialMaxData, [
    2 << 20,
    65_536,
  ]));

test("server --idle-timeout is what the peer is held to", (t) =>
  assertEffect(t, { idleTimeout: "7s" }, ({ near }) => near.peerLimits.maxIdleTimeout, [0, 7000]));

test("server --max-ack-delay is what the peer is promised", (t) =>
  assertEffect(t, { maxAckDelay: "90ms" }, ({ near }) => near.peerLimits.maxAckDelay, [25, 90]));

test("server --acks-per-window and --ack-frequency-after shape what the peer is asked for", async (t) => {
  const wide = { cc: "newreno", initialWindow: 1000 };
  const asked = async (flags) => askedOf(await socketTo(t, { ...wide, ...flags }));
  const [usual, fewer, none] = [
    await asked(),
    await asked({ acksPerWindow: 2 }),
    await asked({ ackFrequencyAfter: 1000 }),
  ];
  assert.ok(usual > 2 && usual <= 128 && fewer > 350 && none === 2, `${[usual, fewer, none]}`);
});

test("server --keep-alive pings an idle socket's peer", async (t) => {
  const [usual, eager] = [await socketTo(t, {}), await socketTo(t, { keepAlive: "10ms" })];
  await until(
    () => eager.near.stats().packetsReceived > usual.near.stats().packetsReceived + 20,
    "pings",
    4000,
  );
});

test("server --progress-timeout cuts a connection on which nothing moves", async (t) => {
  const [usual, strict] = [
    await socketTo(t, {}, { echoes: true }),
    await socketTo(t, { progressTimeout: "300ms" }),
  ];
  const far = watch(strict.far);
  await until(() => strict.seen.closed && far.closed, "the cut", 10_000);
  assert.deepEqual(
    [far.error.kind, strict.seen.error.reason, strict.seen.stream.complete],
    ["timeout", "no progress", false],
  );
  assert.match(JSON.stringify(strict.hub.lines), /--progress-timeout/);
  assert.equal(await finish(usual.seen), "hello");
});

test("server --udp-buffer sizes the sockets that listen and those that dial", async (t) => {
  const flags = { udpBuffer: "30K" };
  const { near } = await socketTo(t, flags, { clientFlags: flags });
  assert.deepEqual(
    [near.route.local.port, near.route.remote.port].map((port) => udpBufferOf(port)),
    [61_440, 61_440],
  );
});

test("server --connection-id-prefix begins every ID of a listener", (t) =>
  assertEffect(
    t,
    { connectionIdPrefix: "C0ffee", retry: "always" },
    ({ near: { peerLimits } }) =>
      [peerLimits.initialSourceId, peerLimits.retrySourceId ?? []].map((id) =>
        /^c0ffee.{16}$/.test(Buffer.from(id).toString("hex")),
      ),
    [
      [false, false],
      [true, true],
    ],
  ));

test("server --crypto chooses the engine that protects packets", (t) =>
  assertEffect(
    t,
    { crypto: "noble" },
    ({ remote }) => /Noble/.test(remote.core.keys.seal.packet.constructor.name),
    [false, true],
  ));

test("server --secret gives servers of different homes one key for tokens and resets", async (t) => {
  const secret = saved(t, "ab".repeat(32));
  const keys = async (flags) => (await openHub(t, flags)).security.portSecret({ host: "127.0.0.1", port: 7 });
  assert.notDeepEqual(await keys({}), await keys({}));
  assert.deepEqual(await keys({ secret }), await keys({ secret }));
});

test("server --handshake-timeout ends a dial that gets no answer", async (t) => {
  const silent = dgram.createSocket("udp4").bind(0, "127.0.0.1");
  atEnd(t, () => silent.close());
  await once(silent, "listening");
  const outcomes = [];
  for (const flags of [{}, { handshakeTimeout: "100ms" }]) {
    const remote = { host: "127.0.0.1", port: silent.address().port };
    dial(await openHub(t, flags), remote).then(({ failure }) =>
      outcomes.push([flags.handshakeTimeout, failure.kind]),
    );
  }
  await until(() => outcomes.length > 0, "a failure", 10_000);
  assert.deepEqual(outcomes, [["100ms", "no-answer"]]);
});

test("server --max-memory and --max-peer-memory each shrink the credit that a socket starts with", async (t) => {
  for (const name of ["maxMemory", "maxPeerMemory"])
    await assertEffect(
      t,
      { [name]: "2M" },
      ({ near }) => near.peerLimits.initialMaxStreamDataBidiRemote,
      [32_768, 2048],
    );
});
