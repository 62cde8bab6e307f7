// The transport cases of the QUIC interop runner, with its paths, its file sizes and the points that it checks.
import assert from "node:assert/strict";
import { test } from "node:test";
import { formatAddress } from "#src/quic/address";
import { VERSION_1, VERSION_2 } from "#src/quic/settings";
import { ticketKeeper } from "#src/tls/index";
import { selfSigned } from "../support/certificates.js";
import { Ecn } from "./support/link.js";
import { KiB, MiB, Simulator } from "./support/simulator.js";

const PATH = { delay: 15, rate: 10, queue: 25 };
const ROLES = ["client", "server"];

const network = (link, options) => new Simulator({ link: { ...PATH, ...link }, ...options });
const distinct = (values) => [...new Set(values)];
const total = (values) => values.reduce((sum, value) => sum + value, 0);

function download(sim, sizes, options) {
  const client = sim.connect(options);
  const handshakes = sim.accepted.length;
  const elapsed = sim.finish(sizes.map((size) => client.request(size)));
  assert.equal(sim.accepted.length, handshakes + 1, "one handshake serves every file");
  return { client, trace: client.trace, server: sim.accepted.at(-1), elapsed };
}

function cryptoBytes(trace, sender, type) {
  const frames = trace.frames(sender, "CRYPTO").filter(({ packet }) => packet.type === type);
  return Math.max(...frames.map(({ offset, data }) => offset + data.length));
}

/** The server challenges each new path in its first packet there, and the client answers. */
function assertPathsValidated(trace) {
  const answers = trace.frames("client", "PATH_RESPONSE").map(({ data }) => data.toString("hex"));
  const packets = trace.packets("server");
  const pathOf = ({ from, to }) => `${formatAddress(from)} ${formatAddress(to)}`;
  const paths = distinct(packets.map(pathOf));
  assert.ok(paths.length > 1, "the path changed");
  for (const path of paths.slice(1)) {
    const frames = packets.filter((packet) => pathOf(packet) === path).map((packet) => packet.frames);
    const challenges = frames.map((list) => list.find(({ type }) => type === "PATH_CHALLENGE"));
    assert.ok(challenges[0], `the first packet on ${path} has a PATH_CHALLENGE`);
    assert.ok(challenges.some((challenge) => answers.includes(challenge?.data.toString("hex"))));
  }
}

test("handshake: one round trip and no Retry, then one more for the file", () => {
  const { trace, elapsed } = download(network().listen(), [KiB]);
  assert.equal(trace.packets("server", "retry").length, 0);
  assert.ok(elapsed < 3 * 30, `${elapsed} ms`);
});

test("transfer: three files share the link and fill it", () => {
  const { elapsed } = download(network({}, { trace: false }).listen(), [2 * MiB, 3 * MiB, 5 * MiB]);
  assert.ok((10 * MiB * 8) / elapsed / 1000 > 8.8, `${elapsed} ms`);
});

test("longrtt: the ClientHello is sent again before the first answer arrives", () => {
  const { trace } = download(network({ delay: 750 }).listen(), [KiB]);
  const hellos = trace
    .frames("client", "CRYPTO")
    .filter(({ packet, offset }) => packet.type === "initial" && !offset);
  assert.ok(hellos.length >= 2);
});

test("chacha20: the only suite on offer protects the transfer", () => {
  const { trace } = download(network().listen(), [3 * MiB], { tls: { suites: ["chacha20-poly1305"] } });
  assert.deepEqual(distinct(trace.packets("server", "1rtt").map(({ keys }) => keys.cipher)), [
    "chacha20-poly1305",
  ]);
});

test("multiplexing: 1999 files pass a limit of 1000 streams", () => {
  const { client, trace } = download(
    network().listen({ settings: { maxStreamsBidi: 1000 } }),
    Array(1999).fill(32),
  );
  assert.ok(client.connection.peerLimits.initialMaxStreamsBidi <= 1000);
  assert.ok(trace.frames("server", "MAX_STREAMS_BIDI").at(-1).limit >= 1999);
});

test("retry: the client repeats the token, and does not reuse a packet number", () => {
  const { client, trace } = download(network().listen({ retry: "always" }), [10 * KiB]);
  const [retry] = trace.packets("server", "retry");
  const initials = trace.packets("client", "initial");
  const first = initials.findIndex(({ token }) => token.length > 0);
  assert.deepEqual(initials[first].token, retry.token);
  assert.deepEqual(initials[first].destination, retry.source);
  assert.ok(initials[first].number > initials[first - 1].number);
  assert.ok(client.stats.retried);
});

test("resumption: the second handshake carries no certificate", () => {
  const sim = network().listen({ tls: { tickets: ticketKeeper({}) } });
  const first = download(sim, [5 * KiB]);
  sim.until(() => first.client.tickets.length > 0);
  const second = download(sim, [10 * KiB], { tls: { ticket: first.client.tickets[0] } });
  const [certificate] = first.client.connection.handshake.summary.peerCertificates;
  const saved =
    cryptoBytes(first.trace, "server", "handshake") - cryptoBytes(second.trace, "server", "handshake");
  assert.ok(saved > certificate.length);
  assert.ok(second.server.connection.handshake.summary.resumed);
});

test("zerortt: forty requests of 250 bytes go in 0-RTT packets", () => {
  const sim = network().listen({ tls: { tickets: ticketKeeper({}), earlyData: true } });
  const [ticket] = sim.establish().client.tickets;
  const client = sim.connect({ tls: { ticket, earlyData: true } });
  sim.finish(Array.from({ length: 40 }, () => client.request(32, { upload: 244 })));
  const sent = (type) => client.trace.frames("client", "STREAM").filter(({ packet }) => packet.type === type);
  assert.equal(total(sent("0rtt").map(({ data }) => data.length)), 40 * 250);
  assert.equal(sent("1rtt").length, 0);
  assert.equal(sim.accepted[1].stats.earlyBytes, 40 * 250);
});

test("blackhole: a transfer goes on after two seconds in which nothing passes", () => {
  const sim = network({}, { trace: false }).listen();
  for (const link of [sim.up, sim.down]) link.drop = ({ time }) => time >= 5000 && time < 7000;
  const { elapsed } = download(sim, [10 * MiB]);
  assert.ok(sim.down.count.lost > 0);
  assert.ok(elapsed < 9500 + 2000 + 2000, `${elapsed} ms`);
});

test("keyupdate: both sides move to the next keys", () => {
  const sim = network().listen();
  const { client } = sim.establish();
  const file = client.request(3 * MiB);
  sim.until(() => file.received > MiB / 2);
  assert.ok(client.connection.updateKeys());
  sim.finish(file);
  for (const role of ROLES) {
    assert.deepEqual(distinct(client.trace.packets(role, "1rtt").map(({ keys }) => keys.generation)), [0, 1]);
  }
});

test("ecn: both sides mark their packets and report the other's marks", () => {
  const { trace, client, server } = download(network().listen(), [100 * KiB]);
  for (const role of ROLES) {
    const marks = distinct(trace.packets(role).map(({ ecn }) => ecn));
    assert.ok(marks.includes(Ecn.Ect0) && !marks.includes(Ecn.Ect1) && !marks.includes(Ecn.Ce));
    assert.ok(trace.frames(role, "ACK_ECN").at(-1).ect0 > 0);
  }
  assert.deepEqual([client.stats.ecn, server.stats.ecn], ["capable", "capable"]);
});

test("amplificationlimit: a long certificate waits for the client's bytes", () => {
  const names = Array.from({ length: 200 }, (_, i) => `${"name".repeat(10)}${i}.example`);
  const sim = network().listen({ tls: { credentials: selfSigned({ type: "ed25519", names }).credentials } });
  sim.up.drop = () => sim.up.count.offered >= 2 && sim.up.count.offered <= 7;
  // The runner's client says hello in one datagram, which the hybrid key share would not fit.
  const { trace } = download(sim, [5 * KiB], { tls: { groups: ["x25519"] } });
  assert.ok(cryptoBytes(trace, "server", "handshake") > 7500);
  const validated = trace.packets("client", "handshake").find(({ arrival }) => arrival).arrival;
  const bytes = (test) => total(trace.datagrams.filter(test).map((datagram) => datagram.bytes.length));
  for (const { time } of trace.packets("server").filter((packet) => packet.time < validated)) {
    const received = bytes(({ sender, arrival }) => sender === "client" && arrival <= time);
    assert.ok(bytes((datagram) => datagram.sender === "server" && datagram.time <= time) <= 3 * received);
  }
});

for (const [name, fault, counter] of [
  ["loss", "loss", "lost"],
  ["corruption", "corruption", "corrupted"],
]) {
  test(`handshake${name}: fifty connections in turn, with 30% ${fault}, within 300 s`, () => {
    const sim = network({ [fault]: 0.3, burst: 3 }, { trace: false }).listen();
    for (let i = 0; i < 50; i++) {
      const client = sim.connect();
      sim.finish(client.request(KiB));
      client.connection.close();
    }
    assert.ok(sim.now < 300_000, `${sim.now} ms`);
    assert.ok(sim.up.count[counter] > 50 && sim.down.count[counter] > 50);
  });

  test(`transfer${name}: 2 MiB with 2% ${fault}`, () => {
    const sim = network({ [fault]: 0.02, burst: 3 }, { trace: false }).listen();
    const { server, elapsed } = download(sim, [2 * MiB]);
    assert.ok(sim.down.count[counter] > 10 && server.stats.packetsLost > 10);
    assert.ok(elapsed < 2500, `${elapsed} ms`);
  });
}

test("ipv6: files pass between IPv6 addresses", () => {
  const sim = network().listen({ address: { host: "2001:db8::1", port: 443 } });
  const { server } = download(sim, [5 * KiB, 10 * KiB], { from: "2001:db8::2" });
  assert.equal(server.connection.route.remote.host, "2001:db8::2");
});

test("v2: a client that starts with version 1 is moved to version 2 in the same handshake", () => {
  const sim = network().listen({ settings: { versions: [VERSION_2, VERSION_1] } });
  const { trace, client } = download(sim, [KiB]);
  assert.equal(trace.packets("client", "initial")[0].version, VERSION_1);
  assert.equal(trace.frames("server", "CRYPTO")[0].packet.version, VERSION_2);
  for (const role of ROLES) {
    assert.deepEqual(distinct(trace.packets(role, "handshake").map(({ version }) => version)), [VERSION_2]);
  }
  assert.equal(client.connection.version, VERSION_2);
});

for (const [name, hosts] of [
  ["rebind-port", []],
  ["rebind-addr", ["203.0.113.1", "203.0.113.2"]],
]) {
  test(`${name}: a NAT rebinds after one second, and every five after that`, () => {
    const sim = network().listen();
    const client = sim.connect();
    const outside = [];
    for (const time of [1000, 6000])
      sim.after(time, () => outside.push(sim.rebind(client, hosts[outside.length])));
    const elapsed = sim.finish(client.request(10 * MiB));
    assert.deepEqual(
      sim.accepted[0].routes.map(({ remote }) => remote),
      outside,
    );
    assertPathsValidated(client.trace);
    assert.ok(elapsed < 11_000, `${elapsed} ms`);
  });
}

test("connectionmigration: the client moves to the preferred address, with a new connection ID", () => {
  const preferredAddress = { host: "192.0.2.2", port: 4433 };
  const { trace, client } = download(network().listen({ preferredAddress }), [2 * MiB]);
  assert.deepEqual(client.connection.route.remote, preferredAddress);
  const ids = (port) =>
    trace.packets("client").flatMap((p) => (p.to.port === port ? p.destination.toString("hex") : []));
  assert.ok(!ids(443).includes(ids(4433)[0]));
  assert.deepEqual(trace.packets("server").at(-1).from, preferredAddress);
  assertPathsValidated(trace);
});
