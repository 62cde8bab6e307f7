// The transport cases of the QUIC interop runner, with its paths and sizes, and some of our own after them.
//
// A case gets a Trial, and runs once with us as the client and once with us as the server.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { nobleEngine } from "#src/crypto/noble";
import { VERSION_1 } from "#src/quic/settings";
import { splitDatagram } from "../../quic/support/packets.js";
import { authority, selfSigned } from "../../support/certificates.js";
import { until } from "../../support/processes.js";

const KiB = 1024;
/** The long cases are cut to a fifth, unless INTEROP_FULL is set. */
const SCALE = process.env.INTEROP_FULL ? 1 : 1 / 5;
const MiB = 1024 * KiB;
const LONG = 10 * MiB * SCALE;
const PATH = { delay: 15, rate: 10, queue: 25 };
const SECOND_HOST = "127.0.0.2";

const AUTHORITY = authority({ type: "p256" });
const CERTIFIED = ["ed25519", "p384", "rsa"].map((type) => AUTHORITY.issue({ type }));

const file = (size, streams = 1) => ({ content: randomBytes(Math.ceil(size)), streams });
const summaryOf = (connection) => connection.handshake.summary;

/** The runner opens its fifty connections in turn. Five at a time, each on a link of its own, they take less time. */
const handshakesWith = (fault, counter) => async (trial) => {
  const path = { ...PATH, [fault]: 0.3, burst: 3 };
  await trial.run({ ...file(KiB), path, clients: 50 * SCALE, initialRtt: 50 });
  assert.ok(trial.relay.count(counter) > 50 * SCALE);
};

const transferWith = (fault, counter) => async (trial) => {
  await trial.run({ ...file(2 * MiB * SCALE), path: { ...PATH, [fault]: 0.02, burst: 3 } });
  assert.ok(trial.relay.count(counter) > 10 * SCALE);
};

/** The runner's NAT rebinds after one second and after six, which is about these counts of datagrams. */
const rebindingTo = (hosts) => async (trial) => {
  const moments = [900 * SCALE, 5400 * SCALE];
  let rebinds = 0;
  function onDelivered(flow) {
    if (flow.down.count.offered >= moments[rebinds]) trial.relay.rebind(flow, hosts[rebinds++]);
  }
  const [connection] = await trial.run({ ...file(LONG), path: PATH, onDelivered });
  assert.equal(rebinds, 2);
  if (trial.role === "client") return;
  const { address, port } = [...trial.relay.flows.values()][0].outside.address();
  assert.deepEqual(connection.route.remote, { host: address, port });
};

const withSuite = (aead, size) => async (trial) => {
  const [connection] = await trial.run({ ...file(size), path: PATH, tls: { suites: [aead] } });
  assert.equal(summaryOf(connection).suite.aead, aead);
};

export const CASES = {
  async handshake(trial) {
    const [connection] = await trial.run({ ...file(KiB), path: PATH });
    assert.equal(connection.version, VERSION_1);
    assert.equal(connection.stats().retried, false);
  },

  async transfer(trial) {
    await trial.run({ ...file(LONG / 3, 3), path: PATH });
  },

  async longrtt(trial) {
    const [connection] = await trial.run({ ...file(KiB), path: { ...PATH, delay: 750 } });
    assert.ok(connection.stats().minRtt >= 1490);
  },

  chacha20: withSuite("chacha20-poly1305", 3 * MiB * SCALE),

  async multiplexing(trial) {
    const [connection] = await trial.run({
      ...file(32, 1999),
      path: PATH,
      settings: { maxStreamsBidi: 1000 },
    });
    if (trial.role === "client") assert.ok(connection.peerLimits.initialMaxStreamsBidi <= 1000);
  },

  async retry(trial) {
    const [connection] = await trial.run({ ...file(10 * KiB), path: PATH, retry: true });
    assert.equal(connection.stats().retried, true);
  },

  async resumption(trial) {
    const connections = await trial.run({ ...file(10 * KiB), path: PATH, connections: 2, resume: true });
    assert.deepEqual(
      connections.map((connection) => summaryOf(connection).resumed),
      [false, true],
    );
  },

  async zerortt(trial) {
    const [, second] = await trial.run({ ...file(250, 40), path: PATH, connections: 2, early: true });
    assert.equal(summaryOf(second).earlyData, true);
    assert.ok(second.stats().earlyBytes > 0);
  },

  async blackhole(trial) {
    let darkFrom;
    function onOffered(flow) {
      if (flow.down.count.offered > 4000 * SCALE) darkFrom ??= performance.now();
      flow.up.down = performance.now() - darkFrom < 2000;
      flow.down.down = flow.up.down;
    }
    await trial.run({ ...file(LONG), path: PATH, onOffered });
    assert.ok(trial.relay.count("lost") > 0);
  },

  async keyupdate(trial) {
    const [connection] = await trial.run({
      ...file(3 * MiB * SCALE),
      path: PATH,
      settings: { keyUpdatePackets: 50 },
    });
    // An update counts once the peer has followed it.
    assert.ok(connection.stats().keyUpdates > 0);
  },

  /** Without the relay, whose sockets cannot carry the marks. */
  async ecn(trial) {
    const [connection] = await trial.run(file(100 * KiB));
    await until(() => connection.stats().ecn !== "testing", "an acknowledgement of a marked packet");
    assert.equal(connection.stats().ecn, "capable");
  },

  async amplificationlimit(trial) {
    const names = Array.from({ length: 200 }, (_, index) => `${"name".repeat(10)}${index}.example`);
    const bytes = { up: 0, down: 0 };
    const drops = Math.ceil(6 * SCALE);
    let validated = false;
    let worst = 0;
    function onOffered(flow, way, datagram) {
      flow.up.down = flow.up.count.offered >= 1 && flow.up.count.offered <= drops;
      if (way === "down" && !validated) bytes.down += datagram.length;
      if (bytes.down > 0) worst = Math.max(worst, bytes.down / bytes.up);
    }
    function onDelivered(_flow, way, datagram) {
      if (way === "down" || validated) return;
      bytes.up += datagram.length;
      validated = splitDatagram(datagram, 0).some(({ type }) => type === "handshake");
    }
    // The runner's client says hello in one datagram, which the hybrid key share would not fit.
    const options = {
      identity: selfSigned({ type: "p256", names }),
      tls: { groups: ["x25519"] },
      initialRtt: 50,
    };
    await trial.run({ ...file(5 * KiB), path: PATH, ...options, onOffered, onDelivered });
    assert.equal(trial.relay.count("lost"), drops);
    if (trial.role === "server") assert.ok(worst > 2 && worst <= 3, `${worst} times the bytes received`);
  },

  handshakeloss: handshakesWith("loss", "lost"),
  transferloss: transferWith("loss", "lost"),
  handshakecorruption: handshakesWith("corruption", "corrupted"),
  transfercorruption: transferWith("corruption", "corrupted"),

  async ipv6(trial) {
    const [connection] = await trial.run({ ...file(10 * KiB, 2), host: "::1" });
    assert.equal(connection.route.remote.host, "::1");
  },

  "rebind-port": rebindingTo([]),
  "rebind-addr": rebindingTo([SECOND_HOST, "127.0.0.3"]),

  async connectionmigration(trial) {
    const [connection] = await trial.run({ ...file(2 * MiB), preferredHost: SECOND_HOST });
    const serverSide = () => connection.route[trial.role === "server" ? "local" : "remote"];
    await until(() => serverSide().host === SECOND_HOST, "the move to the preferred address");
  },

  async clientmigration(trial) {
    const [connection] = await trial.run({ ...file(2 * MiB), path: PATH, migrate: true });
    assert.equal(trial.relay.flows.size, 2);
    assert.equal(connection.stats().migrations, 1);
  },

  /** The client opens with a version that the server lacks. */
  async versionnegotiation(trial) {
    let negotiations = 0;
    function onDelivered(_flow, way, datagram) {
      if (way === "down" && datagram[0] & 0x80 && datagram.readUInt32BE(1) === 0) negotiations++;
    }
    const [connection] = await trial.run({ ...file(KiB), path: PATH, otherVersion: true, onDelivered });
    assert.ok(negotiations > 0);
    assert.equal(connection.version, VERSION_1);
  },

  aes256: withSuite("aes-256-gcm", 100 * KiB),

  /** The client's first key share is in a group that the server does not take. */
  async helloretry(trial) {
    const groups = trial.role === "server" ? ["p384"] : ["p384", "p256"];
    const [connection] = await trial.run({ ...file(KiB), tls: { groups }, serverOnlyP256: true });
    assert.equal(summaryOf(connection).group, groups.at(-1));
  },

  async clientcertificate(trial) {
    for (const identity of CERTIFIED) {
      const [connection] = await trial.run({ ...file(KiB), authority: AUTHORITY, identity });
      assert.deepEqual(Buffer.from(summaryOf(connection).peerCertificates[0]), identity.chain[0]);
    }
  },

  async noble(trial) {
    await trial.run({ ...file(100 * KiB), crypto: nobleEngine });
  },
};
