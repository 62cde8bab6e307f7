import assert from "node:assert/strict";
import { test } from "node:test";
import { KiB, Simulator } from "./support/simulator.js";

const routed = (length) => ({ connectionIds: { length, fill: (id) => id.set([0xbe, 0xef]) } });

test("every packet after the first can be routed by the server's chosen bytes, at any length", () => {
  for (const length of [4, 7, 8, 13, 20]) {
    const preferredAddress = { host: "192.0.2.9", port: 444 };
    const sim = new Simulator().listen({ endpoint: routed(length), retry: "always", preferredAddress });
    const clients = [1, 2, 3].map(() => sim.connect());
    sim.finish(clients.map((client) => client.request(50 * KiB, { upload: 50 * KiB })));
    const [client] = clients;
    assert.ok(
      client.connection.migrate({ ...sim.addRoute(client, "198.51.100.7"), remote: preferredAddress }),
    );
    sim.finish(client.request(50 * KiB));
    const [first, ...packets] = client.trace
      .packets("client")
      .map(({ destination }) => destination.toString("hex"));
    const ids = new Set(packets.filter((id) => id !== first));
    assert.ok(ids.size >= 4, "those of the Retry, the handshake, the preferred address and the new path");
    for (const id of ids) assert.match(id, new RegExp(`^beef.{${2 * length - 4}}$`));
  }
});

test("a server that restarts resets the connections that have its chosen IDs", () => {
  const options = { endpoint: routed(20), secret: Buffer.alloc(32, 1) };
  const sim = new Simulator().listen(options);
  const { client } = sim.establish();
  sim.listen(options);
  client.request(1, { upload: 100 });
  sim.until(() => client.error);
  assert.equal(client.error.kind, "reset");
});

test("a client may have IDs of any length or none, and still move", () => {
  for (const length of [0, 1, 20]) {
    const sim = new Simulator().listen({
      retry: "always",
      preferredAddress: { host: "192.0.2.9", port: 444 },
    });
    const { client, server } = sim.establish({ endpoint: { connectionIds: { length } } });
    sim.rebind(client, "203.0.113.5");
    sim.finish(client.request(100 * KiB));
    assert.equal(server.connection.route.remote.host, "203.0.113.5");
    assert.deepEqual(
      new Set(client.trace.packets("server").map((one) => one.destination.length)),
      new Set([length]),
    );
    assert.equal(client.trace.frames("client", "NEW_CONNECTION_ID").length > 0, length > 0);
    if (length > 0) continue;
    assert.throws(
      () => client.host.endpoint.connect(client.connection.route, {}, sim.now),
      /only one connection/,
    );
  }
});

test("options that cannot work are refused by name", () => {
  const listening = (connectionIds) => () => new Simulator().listen({ endpoint: { connectionIds } });
  for (const length of [0, 3, 21, 8.5, "8"])
    assert.throws(listening({ length }), /connectionIds.length must be from 4 to 20/);
  assert.throws(listening({ fill: "beef" }), /connectionIds.fill/);
  assert.throws(listening({ generate() {} }), /no option named generate/);
});

test("a `fill` that throws, or leaves nothing random, ends that connection and no other", () => {
  let fill = () => {};
  const sim = new Simulator().listen({
    endpoint: { connectionIds: { fill: (id) => fill(id) } },
    retry: "always",
  });
  const { client: earlier } = sim.establish();
  for (const [bad, cause] of [
    [() => assert.fail("no key"), /no key/],
    [(id) => id.fill(7), /leave more of their bytes random/],
  ]) {
    fill = bad;
    const client = sim.connect();
    sim.until(() => client.error);
    assert.match(sim.accepted.at(-1).error.message, cause);
    sim.finish(earlier.request(1000));
  }
});
