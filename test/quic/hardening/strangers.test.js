// What an endpoint does with datagrams from those who have proven nothing.
import assert from "node:assert/strict";
import { test } from "node:test";
import { opensslEngine } from "#src/crypto/openssl";
import { Secrets } from "#src/quic/endpoint/secrets";
import { TransportCode as Code } from "#src/quic/errors";
import { Random } from "#src/quic/random";
import { VERSION_1, VERSION_2 } from "#src/quic/settings";
import { selfSigned } from "../../support/certificates.js";
import { strangerInitial } from "../support/initials.js";
import { Keys, longHeader, openPacket, splitDatagram } from "../support/packets.js";
import { KiB, SERVER, Simulator } from "../support/simulator.js";

const STRANGER = { host: "203.0.113.1", port: 1000 };
const HOUR = 3_600_000;

/** Sends datagrams in one instant, and returns the first packet of each answer. */
function answersTo(sim, count, make, from = STRANGER) {
  for (let i = 0; i < count; i++) {
    sim.inject(make(), from);
    sim.run(0);
  }
  return sim.strays.splice(0).map(({ bytes }) => splitDatagram(bytes, 8)[0]);
}

const unknownVersion = (size) =>
  Buffer.concat([longHeader(0xc0, 0x1a2a3a4a, Buffer.alloc(8), Buffer.alloc(8))], size);
const shortPacket = (sim, size) => Buffer.concat([Buffer.of(0x40), sim.random.bytes(size - 1)]);

const INVALID = {
  "is not authentic": (random) => strangerInitial(random).fill(0, 1100),
  "is in a datagram under 1200 bytes": (random) => strangerInitial(random, { size: 1190 }),
  "has a connection ID under 8 bytes": (random) => strangerInitial(random, { destination: random.bytes(7) }),
  "has a frame of the wrong level": (random) =>
    strangerInitial(random, { frames: [{ type: "HANDSHAKE_DONE" }] }),
  "has reserved bits set": (random) => strangerInitial(random, { flip: 0x04 }),
  "holds no ClientHello": (random) =>
    strangerInitial(random, { frames: [{ type: "CRYPTO", offset: 0, data: Buffer.of(20, 0, 0, 1, 0) }] }),
};

for (const [fault, make] of Object.entries(INVALID)) {
  test(`an Initial that ${fault} leaves no state`, () => {
    const sim = new Simulator().listen();
    answersTo(sim, 1, () => make(sim.random));
    assert.equal(sim.server.endpoint.size, 0);
  });
}

test("empty and tiny datagrams draw nothing and harm nothing", () => {
  const sim = new Simulator().listen();
  const { client } = sim.establish();
  const { local } = client.connection.route;
  for (const first of [0x00, 0x40, 0xc0]) {
    for (let size = 0; size <= 21; size++) {
      const bytes = Buffer.alloc(size, first);
      assert.deepEqual(
        answersTo(sim, 1, () => bytes),
        [],
      );
      sim.inject(bytes, SERVER, local);
    }
  }
  sim.finish(client.request(KiB));
});

test("a client that never answers is sent at most three times its bytes, however long we retransmit", () => {
  const names = Array.from({ length: 400 }, (_, i) => `${"name".repeat(10)}${i}.example`);
  const sim = new Simulator({ down: { down: true } }).listen({
    tls: { credentials: selfSigned({ names }).credentials },
  });
  const client = sim.connect();
  sim.run(1);
  client.host.plugged = false;
  sim.run(60_000);
  const bytes = (role) => client.trace.packets(role).reduce((sum, packet) => sum + packet.bytes.length, 0);
  assert.ok(bytes("server") > 2 * bytes("client") && bytes("server") <= 3 * bytes("client"));
});

test("handshakes that stall are bounded: by Retry under pressure, and by time", () => {
  const sim = new Simulator().listen({ maxHandshakes: 80, settings: { handshakeTimeout: 5000 } });
  const answers = answersTo(sim, 50, () => strangerInitial(sim.random));
  assert.equal(sim.server.endpoint.size, 10);
  assert.equal(answers.filter(({ type }) => type === "retry").length, 40);
  assert.ok(sim.establish().client.stats.retried, "an honest client still gets in");
  sim.run(5000);
  assert.equal(sim.server.endpoint.size, 1);
});

test("pending signatures are bounded and given up in time, and a client that found no room gets in later", () => {
  const { chain, signer } = selfSigned().credentials;
  const pending = [];
  const sign = (scheme, content, abandoned) =>
    pending.length < 8 ? new Promise(() => pending.push(abandoned)) : signer.sign(scheme, content, abandoned);
  const tls = { credentials: { chain, signer: { schemes: signer.schemes, sign } } };
  const sim = new Simulator().listen({
    tls,
    maxHandshakes: 8,
    retry: "never",
    settings: { handshakeTimeout: 5000 },
  });
  const clients = Array.from({ length: 12 }, () => sim.connect());
  sim.run(4000);
  assert.equal(sim.server.endpoint.size, 8);
  sim.until(() => clients.slice(8).every(({ confirmed }) => confirmed), 10_000);
  assert.ok(pending.every(({ aborted }) => aborted));
});

test("connections past the server's limit are refused", () => {
  const sim = new Simulator().listen({ maxConnections: 2 });
  sim.establish();
  sim.establish();
  const third = sim.connect();
  sim.until(() => third.error);
  assert.equal(third.error.code, Code.ConnectionRefused);
});

for (const [answer, burst, make, options] of [
  ["Retry", 1000, (sim) => strangerInitial(sim.random), { retry: "always" }],
  ["Version Negotiation", 200, () => unknownVersion(1200)],
  ["a stateless reset", 200, (sim) => shortPacket(sim, 100)],
  ["a refusal", 200, (sim) => strangerInitial(sim.random), { maxConnections: 0 }],
]) {
  test(`${answer} is rate-limited`, () => {
    const sim = new Simulator().listen(options);
    assert.equal(answersTo(sim, burst + 50, () => make(sim)).length, burst);
    sim.run(100);
    assert.equal(answersTo(sim, 1, () => make(sim)).length, 1);
  });
}

test("a small datagram draws no Version Negotiation, and a reset is smaller than its cause", () => {
  const sim = new Simulator().listen();
  assert.equal(answersTo(sim, 1, () => unknownVersion(1199)).length, 0);
  for (const size of [22, 30, 44, 1200]) {
    assert.ok(answersTo(sim, 1, () => shortPacket(sim, size))[0].bytes.length < size);
  }
});

test("a Retry token holds only for its host, its connection ID and a short time", () => {
  const sim = new Simulator().listen({ retry: "always" });
  const [{ token, source }] = answersTo(sim, 1, () => strangerInitial(sim.random));
  const refusal = (from, destination = source) => {
    const [answer] = answersTo(sim, 1, () => strangerInitial(sim.random, { token, destination }), from);
    const { frames } = openPacket(Keys.initial(destination, "server"), answer, 0);
    return frames.find(({ type }) => type === "CONNECTION_CLOSE")?.code;
  };
  assert.equal(refusal({ ...STRANGER, host: "203.0.113.2" }), Code.InvalidToken);
  assert.equal(refusal(STRANGER, Buffer.alloc(8)), Code.InvalidToken);
  assert.equal(refusal(STRANGER), undefined);
  sim.run(31_000);
  assert.equal(refusal(STRANGER), Code.InvalidToken);
});

test("an address token holds only for its host, its version, its server and a day", () => {
  const options = { retry: "always", secret: new Uint8Array(32).fill(1) };
  const sim = new Simulator().listen(options);
  const [token] = sim.establish().client.tokens;
  const spared = (changes) => !sim.establish({ token, ...changes }).client.stats.retried;
  assert.ok(!spared({ from: "203.0.113.2" }));
  assert.ok(!spared({ settings: { versions: [VERSION_2] } }));
  sim.listen({ retry: "always" });
  assert.ok(!spared());
  sim.listen(options);
  assert.ok(spared());
  sim.run(25 * HOUR);
  assert.ok(!spared());
});

test("a connection ID that a peer chose is indexed under a key of each endpoint's own", () => {
  const index = () =>
    new Secrets(opensslEngine, new Random(), Date.now, new Uint8Array(32)).index(
      Buffer.alloc(8),
      SERVER.host,
    );
  assert.notEqual(index(), index());
});

/** A client whose first flight is on its way, and a way to slip it a packet from the server's address. */
function dialling() {
  const sim = new Simulator().listen();
  const client = sim.connect();
  sim.run(0);
  const [first] = client.trace.packets("client");
  return { sim, client, first, slip: (bytes) => sim.inject(bytes, SERVER, first.from) };
}

function versionNegotiation({ source, destination }, version) {
  const list = Buffer.alloc(4);
  list.writeUInt32BE(version);
  return Buffer.concat([longHeader(0xc0, 0, source, destination), list]);
}

test("a forged Version Negotiation cannot push a client to another version", () => {
  const { sim, client, first, slip } = dialling();
  sim.up.drop = ({ bytes }) => bytes.readUInt32BE(1) === VERSION_1;
  sim.listen();
  sim.server.plugged = false;
  sim.run(20);
  slip(versionNegotiation(first, VERSION_2));
  sim.listen({ settings: { versions: [VERSION_2, VERSION_1] } });
  sim.until(() => client.error);
  assert.equal(client.error.code, Code.VersionNegotiation);
});

test("a client ignores Version Negotiation that lists its version or names another ID, and a Retry with a bad tag", () => {
  const { sim, client, first, slip } = dialling();
  slip(versionNegotiation(first, VERSION_1));
  slip(versionNegotiation({ ...first, destination: Buffer.alloc(8) }, 0x1a2a3a4a));
  slip(Buffer.concat([longHeader(0xf0, VERSION_1, first.source, Buffer.alloc(8)), Buffer.alloc(30)]));
  sim.finish(client.request(KiB));
  slip(versionNegotiation(first, 0x1a2a3a4a));
  sim.finish(client.request(KiB));
  assert.deepEqual([client.connection.version, client.stats.retried], [VERSION_1, false]);
});

test("an ICMP error counts only if it quotes a packet of ours", () => {
  const { sim, client, first } = dialling();
  const report = (quote) => {
    client.host.endpoint.reportUnreachable(client.connection.route, quote, "refused", sim.now);
    sim.run(0);
  };
  for (const quote of [Buffer.alloc(0), first.bytes.subarray(0, 8), strangerInitial(sim.random)])
    report(quote);
  assert.ifError(client.error);
  report(first.bytes.subarray(0, 64));
  assert.equal(client.error.kind, "refused");
});

test("ICMP that says there is no route neither ends an established connection nor lowers its MTU", () => {
  const sim = new Simulator().listen();
  const { client } = sim.establish();
  const { bytes } = client.trace.packets("client").at(-1);
  sim.every(100, () =>
    client.host.endpoint.reportUnreachable(client.connection.route, bytes, "unreachable", sim.now),
  );
  sim.run(10_000);
  sim.finish(client.request(KiB));
  assert.equal(client.stats.datagramSize, 1472);
});

test("the handshake fits an IPv6 link of 1280 bytes with no loss", () => {
  const sim = new Simulator({ link: { mtu: 1280 } }).listen({ address: { host: "2001:db8::1", port: 443 } });
  const client = sim.connect({ from: "2001:db8::2" });
  sim.until(() => client.readyTime);
  assert.equal(sim.up.count.lost + sim.down.count.lost, 0);
  sim.finish(client.request(100 * KiB));
});

test("one host cannot hold all of the handshakes", () => {
  const sim = new Simulator().listen({ maxHandshakes: 280, retry: "never" });
  answersTo(sim, 100, () => strangerInitial(sim.random));
  assert.equal(sim.server.endpoint.size, 70);
  assert.ok(sim.establish().client.confirmed, "a client on another host gets in");
});
