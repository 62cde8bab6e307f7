import assert from "node:assert/strict";
import { test } from "node:test";
import { freePages } from "#src/quic/arena";
import { CONGESTION_NAMES, VERSION_1, VERSION_2 } from "#src/quic/settings";
import { fc, property } from "../support/property.js";
import { KiB, MiB, Simulator } from "./support/simulator.js";

const HOSTILE = { rate: 20, queue: 50, loss: 0.05, reordering: 0.1, duplication: 0.05, corruption: 0.05 };

function exchangeBothWays(sim, { size, streams = 1, client: clientOptions }) {
  const client = sim.connect(clientOptions);
  const exchanges = Array.from({ length: streams }, () => client.request(size, { upload: size }));
  sim.finish(exchanges, 3_600_000);
  const server = sim.accepted.find(({ answers }) => answers.length > 0);
  sim.finish(server.answers, 3_600_000);
  assert.deepEqual(
    server.answers.map(({ received }) => received),
    Array(streams).fill(size),
  );
  sim.until(() => [...exchanges, ...server.answers].every(({ closed }) => closed), 600_000);
  return client;
}

test("every byte arrives through loss, reordering, duplication and corruption", () => {
  const sim = new Simulator({ link: HOSTILE, trace: false }).listen();
  exchangeBothWays(sim, { size: MiB, streams: 3 });
  for (const counter of ["lost", "reordered", "duplicated", "corrupted"]) {
    assert.ok(sim.up.count[counter] > 50 && sim.down.count[counter] > 50, counter);
  }
});

test("a seed replays the same run, and another seed gives another", () => {
  const run = (seed) => {
    const { trace } = exchangeBothWays(new Simulator({ seed, link: HOSTILE }).listen(), { size: 100 * KiB });
    return trace.datagrams.map(({ time, sender, bytes }) => `${time} ${sender} ${bytes.length}`);
  };
  assert.deepEqual(run(7), run(7));
  assert.notDeepEqual(run(7), run(8));
});

const chance = fc.constantFrom(0, 0, 0.01, 0.05, 0.15);
const link = fc.record({
  delay: fc.constantFrom(0.02, 2, 20, 300),
  rate: fc.constantFrom(0.5, 10, 1000),
  queue: fc.constantFrom(5, 30, 1000),
  mtu: fc.constantFrom(1280, 1420, 1500, 9000),
  markAbove: fc.constantFrom(Infinity, 3),
  lateness: fc.constantFrom(1, 30, 500),
  loss: chance,
  reordering: chance,
  duplication: chance,
  corruption: chance,
});
const settings = fc.record(
  {
    congestion: fc.constantFrom(...CONGESTION_NAMES),
    versions: fc.constantFrom([VERSION_1, VERSION_2], [VERSION_2, VERSION_1]),
    initialWindow: fc.constantFrom(2, 10, 100),
    streamWindow: fc.constantFrom(1000, 20 * KiB),
    maxStreamWindow: fc.constantFrom(20 * KiB, MiB),
    connectionWindow: fc.constantFrom(3000, 50 * KiB),
    maxConnectionBuffer: fc.constant(64 * KiB),
    maxStreamsBidi: fc.constantFrom(1, 3),
    ackFrequency: fc.constantFrom(1, 20),
    keyUpdatePackets: fc.constantFrom(16, 100),
    activeConnectionIdLimit: fc.constant(2),
  },
  { requiredKeys: [] },
);
const scenario = fc.record({
  seed: fc.nat(),
  up: link,
  down: link,
  client: settings,
  server: settings,
  retry: fc.constantFrom("never", "always"),
  size: fc.integer({ min: 0, max: 150 * KiB }),
  streams: fc.integer({ min: 1, max: 5 }),
});

property(
  "any path and any settings deliver every byte, and give all memory back",
  [scenario],
  ({ seed, up, down, client, server, retry, size, streams }) => {
    const pages = freePages();
    const patient = { handshakeTimeout: 600_000 };
    const sim = new Simulator({ seed, up, down, trace: false }).listen({
      settings: { ...server, ...patient },
      retry,
    });
    exchangeBothWays(sim, { size, streams, client: { settings: { ...client, ...patient } } });
    assert.equal(freePages(), pages);
  },
  { runs: 40 },
);
