// The rules that need both the handshake and the connection under it.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ticketKeeper } from "#src/tls/index";
import { KiB, Simulator } from "../quic/support/simulator.js";

/** A server that takes 0-RTT, and a way to start a client that sends it. */
function resumable(settings) {
  const tls = { tickets: ticketKeeper(), earlyData: true };
  const sim = new Simulator().listen({ tls, settings });
  const [ticket] = sim.establish().client.tickets;
  return { sim, tls, connect: () => sim.connect({ tls: { ticket, earlyData: true } }) };
}

/** What the client sends before it has heard anything, held back from the server. */
function firstFlight(sim, client) {
  sim.up.down = true;
  sim.run(10);
  sim.up.down = false;
  return [...client.trace.datagrams];
}

test("a ClientHello of several packets may arrive backwards", () => {
  const sim = new Simulator().listen();
  const client = sim.connect();
  const flight = firstFlight(sim, client);
  assert.ok(flight.length > 1);
  for (const { bytes, from } of flight.toReversed()) sim.inject(bytes, from);
  sim.until(() => client.readyTime !== undefined);
  assert.equal(
    client.trace.frames("client", "CRYPTO").filter(({ packet }) => packet.type === "initial").length,
    2,
  );
});

test("a replayed 0-RTT flight reaches the application once, even after its connection is forgotten", () => {
  const { sim, connect } = resumable();
  const client = connect();
  const request = client.request(KiB);
  const flight = firstFlight(sim, client);
  const replay = () => {
    for (const { bytes, from } of flight) sim.inject(bytes, from);
  };
  replay();
  sim.finish(request);
  assert.ok(sim.accepted[1].stats.earlyBytes > 0);
  client.connection.close();
  sim.run(2000);

  replay();
  sim.run(1000);
  assert.equal(sim.accepted[2].connection.handshake.summary.resumed, true);
  assert.equal(sim.accepted.flatMap(({ answers }) => answers).length, 1);
});

test("0-RTT stays within the limits that the client remembers", () => {
  const { sim, connect } = resumable({ streamWindow: 2 * KiB, maxStreamsBidi: 2 });
  const client = connect();
  const requests = [0, 1, 2].map(() => client.request(KiB, { upload: 10 * KiB }));
  sim.finish(requests);
  const early = client.trace.frames("client", "STREAM").filter(({ packet }) => packet.type === "0rtt");
  assert.equal(Math.max(...early.map(({ offset, data }) => offset + data.length)), 2 * KiB);
  assert.equal(sim.accepted[1].stats.earlyBytes, 4 * KiB);
});

for (const [change, settings, groups] of [
  ["has lowered its limits", { streamWindow: KiB }],
  ["sends a HelloRetryRequest", {}, ["p256"]],
]) {
  test(`a server that ${change} refuses 0-RTT, and gets the data in 1-RTT`, () => {
    const { sim, tls, connect } = resumable();
    sim.listen({ tls: { ...tls, groups }, settings });
    const client = connect();
    sim.finish(client.request(KiB, { upload: 10 * KiB }));
    const { resumed, earlyData } = client.connection.handshake.summary;
    assert.deepEqual([resumed, earlyData], [true, false]);
    assert.ok(client.trace.packets("client", "0rtt").length > 0);
  });
}
