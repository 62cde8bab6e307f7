import assert from "node:assert/strict";
import { test } from "node:test";
import { nobleEngine } from "#src/crypto/noble";
import { VERSION_1, VERSION_2 } from "#src/quic/settings";
import { ticketKeeper } from "#src/tls/index";
import { Ecn } from "./support/link.js";
import { KiB, MiB, Simulator } from "./support/simulator.js";

function transferred({ link, server, client: options, size = 300 * KiB } = {}) {
  const sim = new Simulator({ link: { rate: 10, queue: 100, ...link } }).listen(server);
  const client = sim.connect(options);
  sim.finish(client.request(size));
  return { sim, client, server: sim.accepted.at(-1), trace: client.trace };
}

test("datagrams arrive whole up to the stated size, and are never sent twice", () => {
  const { sim, client, server } = transferred();
  const largest = Buffer.alloc(client.connection.maxDatagramSize, 7);
  assert.ok(largest.length > 1100);
  assert.throws(() => client.connection.sendDatagram(Buffer.alloc(largest.length + 1)), RangeError);
  for (const bytes of [Buffer.alloc(0), largest]) assert.ok(client.connection.sendDatagram(bytes));
  sim.run(100);
  sim.up.down = true;
  client.connection.sendDatagram(Buffer.from("lost"));
  sim.run(1);
  sim.up.down = false;
  sim.run(5000);
  assert.deepEqual(server.datagrams, [Buffer.alloc(0), largest]);
});

test("the queue of datagrams is bounded, and a peer may refuse them", () => {
  const { client, server } = transferred({ client: { settings: { maxDatagramFrameSize: 0 } } });
  assert.equal(server.connection.maxDatagramSize, 0);
  const taken = Array.from({ length: 10_000 }, () => client.connection.sendDatagram(Buffer.alloc(1000)));
  assert.ok(taken[0] && !taken.at(-1));
});

function packetsPerAck(ackFrequency, link) {
  const { trace } = transferred({ link, server: { settings: { ackFrequency } }, size: 4 * MiB });
  assert.ok(trace.frames("server", "ACK_FREQUENCY").length > 0);
  return trace.packets("server").length / trace.packets("client").length;
}

test("the ACK frequency follows the setting, and by default the window", () => {
  const ratio = packetsPerAck(10, { rate: 100 });
  assert.ok(ratio > 6 && ratio <= 11, `${ratio}`);
  assert.ok(packetsPerAck(0, { rate: 100, queue: 1000 }) > 6);
});

test("the spin bit shows the round trip to an observer, unless it is turned off", () => {
  const spins = (settings) => {
    const { trace } = transferred({ client: { settings }, size: MiB });
    const packets = trace.packets("client", "1rtt");
    const edges = packets.filter(({ first }, i) => i > 0 && (first ^ packets[i - 1].first) & 0x20);
    const periods = edges.slice(1).map(({ time }, i) => time - edges[i].time);
    return periods.length > 10 && periods.every((period) => period >= 30 && period < 150);
  };
  assert.ok(spins({}));
  assert.ok(!spins({ spinBit: false }));
});

test("the fixed bit is greased only towards a peer that allows it", () => {
  const cleared = ({ trace }) => trace.packets("server", "1rtt").some(({ first }) => !(first & 0x40));
  const connections = (grease) => {
    const sim = new Simulator().listen();
    return Array.from({ length: 8 }, () => sim.establish({ settings: { grease } }).client);
  };
  assert.ok(connections(true).some(cleared));
  assert.ok(!connections(false).some(cleared));
});

for (const [fault, link] of [
  ["clears the marks", { remark: Ecn.NotEct }],
  ["changes the marks", { remark: Ecn.Ect1 }],
  ["marks every packet as congested", { remark: Ecn.Ce }],
  ["drops marked packets", { drop: ({ ecn }) => ecn !== Ecn.NotEct }],
]) {
  test(`ECN is given up on a path that ${fault}`, () => {
    const { server, trace } = transferred({ link });
    assert.equal(server.stats.ecn, "failed");
    assert.equal(trace.packets("server").at(-1).ecn, Ecn.NotEct);
  });
}

test("the initial window is what the first flight carries", () => {
  for (const initialWindow of [4, 60]) {
    const settings = { initialWindow, congestion: "cubic", mtuDiscovery: false };
    const { trace } = transferred({ link: { rate: 1000 }, server: { settings } });
    const packets = trace.frames("server", "STREAM").map(({ packet }) => packet);
    const flight = packets.filter(({ time }) => time < packets[0].time + 29).length;
    assert.ok(Math.abs(flight - initialWindow) <= 4, `${flight} for ${initialWindow}`);
  }
});

test("a window is paced, not sent in one burst", () => {
  const { trace } = transferred({ link: { delay: 50, queue: 1000 }, size: 2 * MiB });
  const times = trace.packets("server").map(({ time }) => time);
  for (let i = times.length >> 1; i < times.length - 16; i++) assert.ok(times[i + 16] > times[i]);
});

test("keys update by themselves, through loss and reordering", () => {
  const settings = { keyUpdatePackets: 100 };
  const { client } = transferred({
    link: { loss: 0.02, reordering: 0.1 },
    server: { settings },
    size: 2 * MiB,
  });
  assert.ok(client.stats.keyUpdates >= 5, `${client.stats.keyUpdates}`);
  assert.equal(client.stats.failedDecryptions, 0);
});

test("Version Negotiation takes a client to the version that the server speaks", () => {
  const { client, trace } = transferred({ server: { settings: { versions: [VERSION_2] } } });
  assert.ok(trace.packets("server", "versions").length > 0);
  assert.equal(client.connection.version, VERSION_2);
});

test("with no version in common the client says so", () => {
  const sim = new Simulator().listen({ settings: { versions: [VERSION_2] } });
  const client = sim.connect({ settings: { versions: [VERSION_1] } });
  sim.until(() => client.error);
  assert.equal(client.error.kind, "version");
});

test("a token from an earlier connection spares the Retry", () => {
  const { sim, client } = transferred({ server: { retry: "always" } });
  assert.ok(client.stats.retried);
  assert.equal(sim.establish({ token: client.tokens[0] }).client.stats.retried, false);
});

for (const [outcome, restart, retry] of [
  ["is refused is sent again", true, "never"],
  ["meets a Retry is sent again", false, "always"],
]) {
  test(`0-RTT data that ${outcome}`, () => {
    const options = () => ({ retry, tls: { tickets: ticketKeeper({}), earlyData: true } });
    const sim = new Simulator().listen(options());
    const [ticket] = sim.establish().client.tickets;
    if (restart) sim.listen(options());
    const client = sim.connect({ tls: { ticket, earlyData: true } });
    sim.finish(client.request(KiB, { upload: 5 * KiB }));
    const server = sim.accepted.at(-1);
    sim.finish(server.answers);
    assert.ok(client.trace.packets("client", "0rtt").length > 0);
    assert.equal(client.connection.handshake.summary.earlyData, !restart);
    assert.equal(server.answers[0].received, 5 * KiB);
  });
}

test("0-RTT keeps within the limits of its ticket, and is refused by a server that has lowered them", () => {
  const tls = { tickets: ticketKeeper({}), earlyData: true };
  const sim = new Simulator().listen({ tls, settings: { streamWindow: 3000, maxStreamsBidi: 2 } });
  const [ticket] = sim.establish().client.tickets;
  sim.listen({ tls, settings: { streamWindow: 1000, maxStreamsBidi: 1 } });
  const client = sim.connect({ tls: { ticket, earlyData: true } });
  sim.finish(Array.from({ length: 3 }, () => client.request(KiB, { upload: 10 * KiB })));
  assert.equal(client.stats.earlyBytes, 2 * 3000);
  const { resumed, earlyData } = client.connection.handshake.summary;
  assert.deepEqual([resumed, earlyData], [true, false]);
});

test("a server that is draining refuses new connections and keeps the old", () => {
  const { sim, client } = transferred();
  sim.server.endpoint.accepting = false;
  const late = sim.connect();
  sim.until(() => late.error);
  assert.deepEqual([late.error.kind, late.error.code], ["peer", 0x02]);
  sim.finish(client.request(KiB));
});

test("the noble engine carries a whole connection to the OpenSSL one", () => {
  const { client } = transferred({
    client: { endpoint: { crypto: nobleEngine }, tls: { crypto: nobleEngine } },
  });
  assert.equal(client.stats.failedDecryptions, 0);
});
