// What would end a TCP connection: outages, new addresses, a path that shrinks, a server that restarts.
import assert from "node:assert/strict";
import { test } from "node:test";
import { KiB, MiB, Simulator } from "./support/simulator.js";

const MINUTE = 60_000;
const PATH = { rate: 10, queue: 50 };

function setLink(sim, fields) {
  Object.assign(sim.up, fields);
  Object.assign(sim.down, fields);
}

/** A connection in the middle of a transfer in each direction. */
function busy({ server, client: options, link } = {}) {
  const sim = new Simulator({ link: { ...PATH, ...link } }).listen(server);
  const sides = sim.establish(options);
  const file = sides.client.request(MiB, { upload: MiB });
  sim.until(() => file.received > 300 * KiB);
  const finish = () => sim.finish([file, ...sides.server.answers]);
  return { sim, file, finish, ...sides };
}

test("a transfer outlasts an outage of five minutes, and resumes within seconds", () => {
  const { sim, file, finish } = busy();
  setLink(sim, { down: true });
  sim.run(5 * MINUTE);
  assert.ok(sim.up.count.lost < 500, "it does not flood a dead link");
  setLink(sim, { down: false });
  const before = file.received;
  assert.ok(sim.until(() => file.received > before) < 5000);
  assert.ok(finish() < 3000, "and it regains its speed");
});

test("an outage longer than the idle timeout ends both sides with a timeout", () => {
  const { sim, client, server } = busy({ client: { settings: { idleTimeout: MINUTE } } });
  setLink(sim, { down: true });
  const start = sim.now;
  sim.run(2 * MINUTE);
  for (const side of [client, server]) {
    assert.equal(side.error.kind, "timeout");
    assert.ok(Math.abs(side.closeTime - start - MINUTE) < 1000, `${side.closeTime - start} ms`);
  }
});

test("keep-alive holds a silent connection while a stream is open, and not after", () => {
  const sim = new Simulator().listen({ settings: { idleTimeout: 20_000 } });
  const { client } = sim.establish();
  const stream = client.connection.openStream();
  stream.announce();
  sim.run(5 * MINUTE);
  assert.ifError(client.error);
  stream.reset(0);
  stream.stopSending(0);
  sim.run(30_000);
  assert.equal(client.error.kind, "timeout");
});

test("a handshake that gets no answer times out", () => {
  const sim = new Simulator({ link: { down: true } }).listen();
  const client = sim.connect({ settings: { handshakeTimeout: 10_000 } });
  assert.equal(
    sim.until(() => client.error),
    10_000,
  );
  assert.equal(client.error.kind, "timeout");
});

test("a NAT that rebinds during an outage is followed", () => {
  const { sim, client, server, finish } = busy();
  setLink(sim, { down: true });
  sim.run(20_000);
  const outside = sim.rebind(client, "203.0.113.9");
  setLink(sim, { down: false });
  assert.ok(finish() < 8000);
  assert.deepEqual(server.connection.route.remote, outside);
});

test("a client that only receives is found again after its NAT rebinds", () => {
  const sim = new Simulator({ link: PATH }).listen();
  const { client, server } = sim.establish();
  client.connection.openStream().announce();
  sim.run(1000);
  sim.rebind(client);
  assert.ok(sim.finish(server.request(10 * KiB)) < 7000);
});

test("a client migrates again and again, each time with a connection ID that it has not used", () => {
  const { sim, client, server, finish } = busy({ link: { rate: 2 } });
  for (let move = 1; move <= 12; move++) {
    const route = sim.addRoute(client, `203.0.113.${move}`);
    assert.ok(client.connection.migrate(route), `move ${move}`);
    sim.until(() => server.connection.route.remote.port === route.local.port);
    sim.run(1000);
  }
  finish();
  const hosts = new Map();
  for (const { destination, from } of client.trace.packets("client", "1rtt")) {
    const id = destination.toString("hex");
    assert.equal(hosts.get(id) ?? from.host, from.host, "no ID links two addresses");
    hosts.set(id, from.host);
  }
});

test("a server that forbids migration is obeyed", () => {
  const sim = new Simulator().listen({ settings: { disableActiveMigration: true } });
  const { client } = sim.establish();
  assert.equal(client.connection.migrate(sim.addRoute(client)), false);
});

test("a preferred address that does not answer is given up, and nothing is lost", () => {
  const preferredAddress = { host: "192.0.2.2", port: 4433 };
  const drop = ({ to }) => to.port === 4433;
  const { sim, client, finish } = busy({ server: { preferredAddress }, link: { drop } });
  assert.ok(finish() < 2000);
  sim.run(10_000);
  sim.finish(client.request(KiB));
  assert.ok(sim.up.count.lost > 0);
  assert.equal(client.connection.route.remote.port, 443);
});

test("a client that lets its server move is not drawn back by late packets from the first address", () => {
  const preferredAddress = { host: "192.0.2.2", port: 4433 };
  const sim = new Simulator({ link: PATH }).listen({ preferredAddress });
  const client = sim.connect({ settings: { serverMigration: true } });
  sim.finish(client.request(MiB));
  assert.deepEqual(
    client.routes.map(({ remote }) => remote),
    [preferredAddress],
  );
});

test("a copy of a packet that races in from another address does not take the connection there", () => {
  const { sim, client, server, finish } = busy();
  const real = client.connection.route.local;
  sim.up.drop = ({ bytes }) => {
    sim.up.drop = () => false;
    sim.after(0, () => sim.inject(bytes, { host: "203.0.113.66", port: 666 }));
    return false;
  };
  assert.ok(finish() < 2500);
  assert.deepEqual(server.connection.route.remote, real);
  assert.ok(server.routes.every(({ remote }) => remote.port !== 666));
});

for (const side of ["local", "peer"]) {
  test(`retiring ${side} connection IDs replaces them in the middle of a transfer`, () => {
    const { sim, client, finish } = busy();
    const before = client.connection.connectionIds(side);
    assert.ok(client.connection.retireConnectionIds(side, before.last));
    finish();
    sim.run(500);
    const after = client.connection.connectionIds(side);
    assert.equal(after.first, before.last);
    assert.equal(after.last - after.first, before.last - before.first);
    const packets = client.trace.packets(side === "peer" ? "client" : "server", "1rtt");
    assert.notDeepEqual(packets.at(-1).destination, packets[0].destination);
  });
}

test("a server that restarts with the same secret resets its old connections", () => {
  const secret = new Uint8Array(32).fill(1);
  const { sim, client } = busy({ server: { secret } });
  sim.listen({ secret });
  assert.ok(sim.until(() => client.error) < 200);
  assert.equal(client.error.kind, "reset");
});

test("an idle client learns of a restart from its keep-alive", () => {
  const secret = new Uint8Array(32).fill(1);
  const sim = new Simulator().listen({ secret });
  const { client } = sim.establish();
  client.connection.openStream().announce();
  sim.run(1000);
  sim.listen({ secret });
  assert.ok(sim.until(() => client.error) < 6000);
  assert.equal(client.error.kind, "reset");
});

test("a reset made with another secret is ignored", () => {
  const { sim, client } = busy({ server: { secret: new Uint8Array(32).fill(1) } });
  sim.listen({ secret: new Uint8Array(32).fill(2) });
  sim.run(5000);
  assert.ifError(client.error);
});

for (const mtu of [1280, 1420, 1500, 9000]) {
  test(`discovery comes close to an MTU of ${mtu}`, () => {
    const { sim, client, server, finish } = busy({ link: { mtu } });
    finish();
    sim.run(5000);
    for (const { stats } of [client, server]) {
      assert.ok(
        stats.datagramSize <= mtu - 28 && stats.datagramSize >= 0.96 * (mtu - 28),
        `${stats.datagramSize}`,
      );
    }
  });
}

test("a transfer recovers when the path starts to drop large packets silently", () => {
  const { sim, client, server, finish } = busy();
  assert.equal(server.stats.datagramSize, 1472);
  setLink(sim, { mtu: 1300 });
  assert.ok(finish() < 4000);
  for (const { stats } of [client, server]) assert.ok(stats.datagramSize <= 1272);
});

test("random loss is not mistaken for a smaller MTU", () => {
  const { sim, server, finish } = busy();
  setLink(sim, { loss: 0.05 });
  finish();
  assert.equal(server.stats.datagramSize, 1472);
});
