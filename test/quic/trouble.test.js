// Trouble that passes must leave no mark, and trouble that stays must be named.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Ecn } from "./support/link.js";
import { KiB, Simulator } from "./support/simulator.js";

const HOUR = 3_600_000;

/** A connection with an idle stream, and no idle timeout. */
function idle(link, server) {
  const settings = { idleTimeout: 0 };
  const sim = new Simulator({ link, trace: false }).listen({ settings, ...server });
  const sides = sim.establish({ settings });
  sides.client.connection.openStream().announce();
  sim.run(1000);
  return {
    sim,
    ...sides,
    exchange: (size = 2700) => sim.finish(sides.client.request(size, { upload: size })),
  };
}

for (const [side, link] of [
  ["client", "up"],
  ["server", "down"],
]) {
  test(`a ${side} outlasts 9 s of "port unreachable" again and again, and notices a dead peer within 20 s`, () => {
    const { sim, exchange, ...sides } = idle();
    const refuse = (on) => {
      sim[link].report = () => (on ? "refused" : undefined);
      sim[link === "up" ? "down" : "up"].down = on;
    };
    for (let i = 0; i < 5; i++) {
      refuse(true);
      sides[side].connection.ping();
      sim.run(9000);
      refuse(false);
      assert.ok(exchange() < 2500);
    }
    refuse(true);
    assert.ok(sim.until(() => sides[side].error) < 20_000);
    assert.equal(sides[side].error.kind, "refused");
  });
}

test("a refusal at each end of a long outage is not taken for one that lasted", () => {
  const { sim, exchange } = idle();
  for (const report of ["refused", undefined, "refused"]) {
    sim.up.report = () => report;
    sim.up.down = sim.down.down = true;
    sim.run(report ? 8000 : 60_000);
  }
  Object.assign(sim.up, { report: () => undefined, down: false });
  sim.down.down = false;
  assert.ok(exchange() < 2500);
});

for (const [report, kind] of Object.entries({
  rejected: "blocked",
  prohibited: "blocked",
  dropped: "blocked",
  unreachable: "unreachable",
  "too-big": "mtu",
})) {
  test(`"${report}" ends a handshake as "${kind}", and an established connection outlasts it`, () => {
    const { sim, client, exchange } = idle();
    sim.up.report = () => report;
    sim.down.down = true;
    const late = sim.connect();
    sim.run(120_000);
    assert.deepEqual([late.error.kind, late.error.cause], [kind, report]);
    assert.equal(client.connection.trouble, report === "too-big" ? "silent" : report);
    sim.up.report = () => undefined;
    sim.down.down = false;
    assert.ok(exchange() < 2500);
    assert.equal(client.connection.trouble, undefined);
  });
}

test("a handshake outlasts a few seconds in which this host's firewall drops it", () => {
  const sim = new Simulator({ up: { report: () => (sim.now < 5000 ? "dropped" : undefined) } }).listen();
  sim.finish(sim.connect().request(KiB));
});

for (const direction of ["up", "down"]) {
  test(`a path that silently drops datagrams of 1200 bytes on the way ${direction} is named`, () => {
    const sim = new Simulator({ [direction]: { mtu: 1200 }, trace: false }).listen();
    const client = sim.connect();
    sim.until(() => client.error);
    assert.equal(client.error.kind, "mtu");
  });
}

for (const who of ["client", "server"]) {
  test(`an idle stream outlasts a night's sleep of the ${who}, which costs the other side little`, () => {
    const { sim, exchange, ...sides } = idle();
    (who === "client" ? sides.client.host : sim.server).pausedUntil = sim.now + 12 * HOUR;
    sim.up.down = sim.down.down = true;
    sim.run(12 * HOUR - 1);
    const { next, oldest } = sides[who === "client" ? "server" : "client"].connection.core.application.sent;
    assert.ok(next < 8000 && next - oldest < 1100, `packets ${oldest} to ${next}`);
    sim.up.down = sim.down.down = false;
    assert.ok(exchange() < 2500);
  });
}

for (const retry of ["never", "always"]) {
  for (const host of retry === "never" ? [undefined, "203.0.113.9"] : [undefined]) {
    test(`a NAT may give a new ${host ? "address" : "port"} at any step of a handshake with Retry ${retry}`, () => {
      for (let time = 1; time < 130; time += 15) {
        const sim = new Simulator({ trace: false }).listen({ retry });
        const client = sim.connect();
        sim.run(time);
        sim.rebind(client, host);
        assert.ok(sim.until(() => client.confirmed) < 5000, `after ${time} ms`);
        sim.finish(client.request(10 * KiB));
      }
    });
  }
}

test("a client stays on a working route while another does not answer", () => {
  const { sim, client, exchange } = idle();
  const dead = sim.addRoute(client, "203.0.113.1");
  sim.up.drop = ({ from }) => from.host === dead.local.host;
  for (let i = 0; i < 20; i++) {
    assert.ok(client.connection.migrate(dead));
    assert.ok(exchange() < 100);
    sim.run(500);
  }
  assert.deepEqual(client.routes, []);
});

test("a client that takes a hundred addresses in one outage goes on from the last", () => {
  const { sim, client, server, exchange } = idle();
  sim.up.drop = ({ from }) => from.host !== "203.0.113.100";
  for (let last = 1; last <= 100; last++) {
    assert.ok(client.connection.migrate(sim.addRoute(client, `203.0.113.${last}`)));
    sim.run(500);
  }
  exchange();
  assert.equal(server.connection.route.remote.host, "203.0.113.100");
});

test("the packets that waited for a stopped peer are not timed", () => {
  const { sim, client, exchange } = idle({ delay: 0.2 });
  sim.server.pausedUntil = sim.now + 30_000;
  exchange();
  sim.run(100);
  assert.ok(client.stats.probeTimeout < 100, `${client.stats.probeTimeout}`);
});

test("a path that has really become seconds long is believed", () => {
  const { sim, client, exchange } = idle();
  sim.up.delay = sim.down.delay = 1500;
  for (let i = 0; i < 10; i++) exchange(100);
  assert.ok(client.stats.minRtt > 2900 && client.stats.probeTimeout > 3000);
});

test("marking stops on a path that starts to drop marked packets, and resumes when it no longer does", () => {
  const { sim, client, server, exchange } = idle();
  exchange(50 * KiB);
  sim.up.drop = sim.down.drop = ({ ecn }) => ecn !== Ecn.NotEct;
  assert.ok(exchange(100 * KiB) < 1500);
  assert.deepEqual([client.stats.ecn, server.stats.ecn], ["failed", "failed"]);
  sim.up.drop = sim.down.drop = () => false;
  sim.run(60_000);
  exchange(50 * KiB);
  assert.deepEqual([client.stats.ecn, server.stats.ecn], ["capable", "capable"]);
});

test("messages with short tails find that the MTU has fallen, and later that it has risen", () => {
  const { sim, client, exchange } = idle();
  const usual = exchange();
  sim.up.mtu = sim.down.mtu = 1400;
  for (let i = 0; i < 30; i++) exchange();
  assert.ok(client.stats.datagramSize <= 1372 && exchange() < 1.1 * usual);
  sim.up.mtu = sim.down.mtu = 1500;
  sim.run(60_000);
  for (let i = 0; i < 3; i++) exchange();
  assert.equal(client.stats.datagramSize, 1472);
});

for (const congestion of ["bbr", "cubic"]) {
  test(`with ${congestion}, a connection that met a slow path is as fast as a new one once that is gone`, () => {
    const { sim, client } = idle({ rate: 0.5, queue: 20 }, { settings: { congestion } });
    sim.finish(client.request(300 * KiB));
    Object.assign(sim.down, { rate: 100, queue: 500 });
    sim.up.rate = 100;
    sim.run(5000);
    const pooled = sim.finish(client.request(3000 * KiB));
    const anew = sim.finish(sim.connect().request(3000 * KiB));
    assert.ok(pooled <= anew, `${pooled} ms against ${anew}`);
  });
}
