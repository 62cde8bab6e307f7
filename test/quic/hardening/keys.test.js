// The limits of RFC 9001 section 6. Counters are set close to them, which millions of packets would otherwise do.
import assert from "node:assert/strict";
import { test } from "node:test";
import { TransportCode as Code } from "#src/quic/errors";
import { ScriptedPeer } from "../support/scripted-peer.js";
import { MiB, Simulator } from "../support/simulator.js";

const PING = { type: "PING" };
const GCM_LIMIT = 2 ** 23;

function pretendSealed({ connection }, packets) {
  connection.core.keys.firstSealed = connection.core.application.sent.next - packets;
}

for (const side of ["server", "client"]) {
  test(`keys update well before the AES-GCM limit on the side that ${side === "server" ? "sends" : "only acknowledges"}`, () => {
    const sim = new Simulator({ trace: false }).listen();
    const sides = sim.establish();
    pretendSealed(sides[side], GCM_LIMIT / 2 - 10);
    sim.finish(sides.client.request(MiB));
    assert.equal(sides.client.stats.keyUpdates, 1);
  });
}

test("a second key update waits until a packet of the first is acknowledged", () => {
  const peer = ScriptedPeer.established();
  const { connection } = peer.subject;
  assert.ok(connection.updateKeys());
  peer.sim.run(0);
  peer.keys["1rtt"] = peer.keys["1rtt"].next();
  peer.send(PING);
  assert.equal(peer.subject.stats.keyUpdates, 1, "the peer has followed");
  assert.equal(connection.updateKeys(), false);
  peer.acknowledge();
  assert.ok(connection.updateKeys());
});

test("a peer that holds up a key update until the limit loses the connection", () => {
  const peer = ScriptedPeer.established();
  assert.ok(peer.subject.connection.updateKeys());
  pretendSealed(peer.subject, GCM_LIMIT - 1);
  peer.send(PING);
  peer.expectClose(Code.AeadLimitReached);
});

test("forged packets are counted, change nothing, and close the connection at the cipher's limit", () => {
  const sim = new Simulator().listen({ tls: { suites: ["chacha20-poly1305"] } });
  const peer = new ScriptedPeer(sim, sim.establish().client, "client");
  const forge = (fields) => {
    const packet = peer.seal(PING, { size: 60, ...fields });
    packet[packet.length - 1] ^= 1;
    sim.inject(packet, peer.address);
  };
  forge();
  forge({ keys: peer.keys["1rtt"].next() });
  peer.expectAlive();
  assert.deepEqual([peer.subject.stats.failedDecryptions, peer.subject.stats.keyUpdates], [2, 0]);
  peer.subject.connection.core.stats.failedDecryptions = 2 ** 36 - 1;
  forge();
  peer.expectClose(Code.AeadLimitReached);
});

test("a late packet under the old keys is read for a while, and a newer one under them never", () => {
  const peer = ScriptedPeer.established();
  const datagram = (data) => ({ type: "DATAGRAM", data });
  const [late, tooLate] = ["late", "too late"].map((data) => peer.seal(datagram(data)));
  peer.send(PING, { keys: peer.keys["1rtt"].next() });
  peer.sim.inject(late, peer.address);
  peer.send(datagram("newer"));
  peer.sim.run(1000);
  peer.sim.inject(tooLate, peer.address);
  assert.deepEqual(peer.subject.datagrams.map(String), ["late"]);
});

test("a second key update before we have answered the first closes the connection", () => {
  const peer = ScriptedPeer.established();
  const keys = peer.keys["1rtt"].next();
  peer.send(PING, { keys, hold: true });
  peer.send(PING, { keys: keys.next() });
  peer.expectClose(Code.KeyUpdate);
});
