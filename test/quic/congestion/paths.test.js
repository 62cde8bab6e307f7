// Whole connections on simulated paths. The clock is simulated too, so these rates do not depend on the machine.
import assert from "node:assert/strict";
import { test } from "node:test";
import { CONGESTION_NAMES } from "#src/quic/settings";
import { Simulator } from "../support/simulator.js";

const ENDLESS = 2 ** 40;

/** A path whose queue holds `depth` times its bandwidth-delay product. */
function path(rate, rtt, { depth = 1, ...link } = {}) {
  const queue = Math.ceil((depth * rate * 125 * rtt) / 1500);
  return new Simulator({ link: { rate, delay: rtt / 2, queue, ...link }, trace: false }).listen();
}

function upload(sim, congestion) {
  const client = sim.connect({ settings: { congestion } });
  client.request(0, { upload: ENDLESS });
  return client;
}

/** The share of the link's rate that each client delivers in the next `duration`. */
function shares(sim, clients, duration) {
  const delivered = ({ connection }) => {
    const server = sim.accepted.find(
      (side) => side.connection.route.remote.port === connection.route.local.port,
    );
    return server?.answers[0]?.received ?? 0;
  };
  const before = clients.map(delivered);
  sim.run(duration);
  return clients.map((client, i) => (delivered(client) - before[i]) / (duration * sim.up.rate * 125));
}

function assertAbove(value, least) {
  assert.ok(value > least, `${value} should be above ${least}`);
}

for (const name of CONGESTION_NAMES) {
  test(`${name} fills a clean path`, () => {
    const sim = path(10, 40);
    assertAbove(shares(sim, [upload(sim, name)], 8000)[0], 0.9);
  });

  test(`${name} answers congestion marks, so the queue never overflows`, () => {
    const sim = path(10, 40, { depth: 4, markAbove: 20 });
    assertAbove(shares(sim, [upload(sim, name)], 8000)[0], 0.75);
    assertAbove(sim.up.count.marked, 0);
    assert.equal(sim.up.count.overflowed, 0);
  });
}

test("the default fills 100 Mbit/s at 40 ms with 1% loss each way", () => {
  const sim = path(100, 40, { loss: 0.01 });
  assertAbove(shares(sim, [upload(sim)], 7000)[0], 0.88);
});

for (const [rtt, depth] of [
  [40, 1],
  [1, 20],
]) {
  test(`the default fills 200 Mbit/s at ${rtt} ms with a quarter of the packets 20 ms late`, () => {
    const sim = path(200, rtt, { depth, reordering: 0.25, leastLateness: 20, lateness: 20 });
    const client = upload(sim);
    sim.run(700);
    assertAbove(shares(sim, [client], 1000)[0], 0.88);
    assertAbove(0.15, sim.down.count.offered / sim.up.count.offered);
  });
}

test("the default fills a lossy path from hosts so busy that they run only every 15 ms or so", () => {
  const sim = path(20, 40, { loss: 0.01 });
  const client = upload(sim);
  client.host.tick = 17;
  sim.server.tick = 13;
  assertAbove(shares(sim, [client], 8000)[0], 0.8);
});

test("the default fills a geostationary link with 1% loss each way", () => {
  const sim = path(19.6, 580, { loss: 0.01 });
  assertAbove(shares(sim, [upload(sim)], 30_000)[0], 0.72);
});

for (const depth of [0.5, 1, 4]) {
  test(`the default and CUBIC each keep a quarter of a link whose queue holds ${depth} round trips`, () => {
    const sim = path(10, 40, { depth });
    for (const share of shares(sim, [upload(sim), upload(sim, "cubic")], 20_000)) assertAbove(share, 0.25);
  });
}

test("the default keeps a deep queue short", () => {
  const sim = path(10, 40, { depth: 20 });
  const client = upload(sim);
  const delays = [];
  sim.every(100, () => delays.push(client.stats.latestRtt));
  sim.run(12_000);
  assertAbove(1.5 * 40, delays.sort((a, b) => a - b)[delays.length / 2]);
});

for (const rate of [4, 20]) {
  test(`the default loses little in a shallow queue at ${rate} Mbit/s`, () => {
    const sim = path(rate, 80, { queue: 10 });
    assertAbove(shares(sim, [upload(sim)], 15_000)[0], 0.75);
    assertAbove(0.05, sim.up.count.overflowed / sim.up.count.offered);
  });
}

test("the default follows the link's rate down and up, and its delay up", () => {
  const sim = path(10, 40, { depth: 2 });
  const client = upload(sim);
  for (const change of [{}, { rate: 2 }, { rate: 10 }, { delay: 120 }]) {
    Object.assign(sim.up, change);
    sim.run(8000);
    assertAbove(shares(sim, [client], 3000)[0], 0.8);
  }
});

test("the default does not hold back a fast local path whose ends wake in batches", () => {
  const sim = path(6000, 0.04, { queue: 2000 });
  const client = upload(sim);
  client.host.tick = 0.25;
  sim.server.tick = 0.4;
  sim.run(30);
  assertAbove(shares(sim, [client], 60)[0], 0.93);
});
