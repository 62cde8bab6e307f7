import assert from "node:assert/strict";
import { test } from "node:test";
import { MiB, Simulator } from "./support/simulator.js";

const TIMEOUT = 20_000;

function watched() {
  const sim = new Simulator({ trace: false }).listen({ settings: { progressTimeout: TIMEOUT } });
  return {
    sim,
    ...sim.establish({ settings: { keepAlive: 1000, keepAliveWhenUnused: true, maxStreamWindow: 65_536 } }),
  };
}

test("a peer that pings but reads nothing is closed on time, and told why", () => {
  const { sim, client, server } = watched();
  client.request(MiB).paused = true;
  const waited = sim.until(() => client.error);
  assert.ok(waited > TIMEOUT && waited < TIMEOUT + 500, `${waited}`);
  assert.deepEqual(
    [server.error.kind, client.error.kind, client.error.reason],
    ["timeout", "peer", "no progress"],
  );
  assert.match(server.error.message, /nothing was sent or read for 20/);
});

test("sending, reading and datagrams each count as progress", () => {
  const steps = {
    sending({ server }) {
      const stream = server.connection.openStream(true);
      return () => stream.write(Buffer.alloc(1));
    },
    reading({ sim, client, server }) {
      server.paused = true;
      client.request(0, { upload: 100 });
      sim.run(100);
      return () => server.answers[0].stream.consume(1);
    },
    datagramsIn:
      ({ client }) =>
      () =>
        client.connection.sendDatagram(Buffer.alloc(1)),
    datagramsOut:
      ({ server }) =>
      () =>
        server.connection.sendDatagram(Buffer.alloc(1)),
  };
  for (const [name, prepare] of Object.entries(steps)) {
    const scene = watched();
    const step = prepare(scene);
    for (let count = 0; count < 5; count++) {
      scene.sim.run(0.9 * TIMEOUT);
      step();
    }
    assert.equal(scene.server.error, undefined, name);
    const waited = scene.sim.until(() => scene.server.error);
    assert.ok(waited >= TIMEOUT && waited <= TIMEOUT * 1.13, `${name}: ${waited}`);
  }
});
