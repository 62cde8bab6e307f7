// The effect of each setting and option of the engine, on a simulated path. effects.test.js says what a probe is.
import { nobleEngine } from "#src/crypto/noble";
import { VERSION_1, VERSION_2 } from "#src/quic/settings";
import { clientHandshake, insecureAcceptAny, serverHandshake } from "#src/tls/index";
import { KiB, MiB, SERVER, Simulator } from "../quic/support/simulator.js";
import { selfSigned, tlsPair } from "../support/certificates.js";

const SECRET = Buffer.alloc(32, 1);
const LOSSLESS = { rate: 20, queue: 1000 };

function established({ link, server, client } = {}) {
  const sim = new Simulator({ link: { ...LOSSLESS, ...link } }).listen(server);
  const sides = sim.establish(client);
  return { sim, ...sides, trace: sides.client.trace };
}

/** These put the settings on one side, and give `look` the scene. */
const ofClient = (look) => (settings) => look(established({ client: { settings } }));
const ofServer = (look) => (settings) => look(established({ server: { settings } }));
const downloaded = (size, look) => (scene) => {
  scene.sim.finish(scene.client.request(size));
  return look(scene);
};
const unanswered = (look) => (settings) => {
  const sim = new Simulator({ link: { down: true } }).listen();
  return look(sim, sim.connect({ settings }));
};

const unreadOfDownload = ofClient(({ sim, client }) => {
  const exchange = Object.assign(client.request(MiB), { paused: true });
  sim.run(1000);
  return exchange.stream.readable;
});
const unreadOfUpload = (unidirectional) =>
  ofServer(({ sim, client, server }) => {
    server.paused = true;
    client.request(0, { upload: MiB, unidirectional });
    sim.run(1000);
    return server.answers[0].stream.readable;
  });
const opensOfFive = (unidirectional) =>
  ofServer(({ client }) => [1, 2, 3, 4, 5].filter(() => client.connection.openStream(unidirectional)).length);
const sentInAMinute = ({ sim, trace }) => {
  const before = trace.packets("client").length;
  sim.run(60_000);
  return trace.packets("client").length - before;
};
const largestDatagram = ofServer(
  downloaded(100 * KiB, ({ trace }) =>
    Math.max(...trace.datagrams.filter(({ arrival }) => arrival).map(({ bytes }) => bytes.length)),
  ),
);
const askedFor = (look) => (settings) => {
  const scene = established({
    server: { settings: { congestion: "newreno", initialWindow: 200, ...settings } },
  });
  return look(scene.trace.frames("server", "ACK_FREQUENCY"), scene);
};
/** The client's ACK of one packet, when the server has asked for nothing. */
function loneAck(settings) {
  const { sim, server, trace } = established({
    client: { settings },
    server: { settings: { ackFrequencyAfter: 1e6 } },
  });
  sim.run(5000);
  const sent = sim.now;
  server.connection.sendDatagram(Buffer.alloc(1));
  sim.run(500);
  const { ack, packet } = [...trace.frames("client", "ACK"), ...trace.frames("client", "ACK_ECN")].find(
    (frame) => frame.packet.time > sent,
  );
  return { waited: Math.round(packet.time - sent - sim.down.delay), field: ack.delay };
}
const firstBits = (mask) =>
  ofClient(
    downloaded(
      300 * KiB,
      ({ trace }) => new Set(trace.packets("client", "1rtt").map(({ first }) => first & mask)).size,
    ),
  );

const SETTINGS = {
  versions: [[VERSION_2], ofClient(({ client }) => client.connection.version), VERSION_1, VERSION_2],
  firstVersion: [
    VERSION_2,
    ofClient(({ trace }) => trace.packets("client")[0].version),
    VERSION_1,
    VERSION_2,
  ],
  handshakeTimeout: [2000, unanswered((sim, client) => sim.until(() => client.error)), 30_000, 2000],
  idleTimeout: [
    9000,
    ofClient(({ sim, client }) => Math.round(sim.until(() => client.error, 1e6) / 3000) * 3),
    600,
    9,
  ],
  progressTimeout: [
    9000,
    ofClient((scene) => sentInAMinute(scene) >= 0 && scene.client.error?.reason),
    undefined,
    "no progress",
  ],
  keepAlive: [
    1000,
    ofClient((scene) => {
      scene.client.connection.openStream().announce();
      return sentInAMinute(scene) > 50;
    }),
    false,
    true,
  ],
  keepAliveWhenUnused: [true, ofClient((scene) => sentInAMinute(scene) > 10), false, true],
  // Only a controller that waits for loss fills the queue.
  congestion: [
    "newreno",
    ofServer(downloaded(4 * MiB, ({ server }) => server.stats.smoothedRtt > 150)),
    false,
    true,
  ],
  initialWindow: [
    4,
    ofServer(({ sim, client, trace }) => {
      client.request(MiB);
      sim.run(40);
      return trace.frames("server", "STREAM").length < 12;
    }),
    false,
    true,
  ],
  initialRtt: [
    20,
    unanswered((sim, { trace }) => sim.until(() => trace.datagrams.at(-1)?.time > 0) < 100),
    false,
    true,
  ],
  streamWindow: [5000, unreadOfDownload, 512 * KiB, 5000],
  maxStreamWindow: [5000, unreadOfDownload, 512 * KiB, 5000],
  firstCredit: [5000, unreadOfUpload(false), 512 * KiB, 5000],
  streamWindowBidiLocal: [5000, unreadOfDownload, 512 * KiB, 5000],
  streamWindowBidiRemote: [5000, unreadOfUpload(false), 512 * KiB, 5000],
  streamWindowUni: [5000, unreadOfUpload(true), 512 * KiB, 5000],
  connectionWindow: [
    5000,
    ofServer(({ sim, client, server }) => {
      sim.down.down = server.paused = true;
      client.request(0, { upload: 20_000 - 6 });
      sim.run(100);
      return server.answers[0].stream.readable;
    }),
    20_000,
    5000,
  ],
  maxConnectionBuffer: [64 * KiB, unreadOfDownload, 512 * KiB, 64 * KiB],
  maxStreamsBidi: [2, opensOfFive(false), 5, 2],
  maxStreamsUni: [2, opensOfFive(true), 5, 2],
  maxDatagramFrameSize: [50, ofServer(({ client }) => client.connection.maxDatagramSize < 50), false, true],
  maxUdpPayloadSize: [1300, largestDatagram, 1472, 1300],
  mtuDiscovery: [
    false,
    (settings) =>
      Math.max(
        ...established({ server: { settings } })
          .trace.packets("server")
          .map(({ size }) => size),
      ) > 1200,
    true,
    false,
  ],
  maxAckDelay: [100, (settings) => loneAck(settings).waited, 23, 98],
  ackDelayExponent: [10, (settings) => loneAck(settings).field > 1000, true, false],
  ackFrequency: [37, askedFor((frames) => frames.at(-1).threshold === 36), false, true],
  acksPerWindow: [
    2,
    askedFor(
      (frames, { server }) =>
        frames.at(-1).threshold > server.stats.congestionWindow / server.stats.datagramSize / 3,
    ),
    false,
    true,
  ],
  ackFrequencyAfter: [
    100,
    askedFor((_, scene) =>
      downloaded(MiB, ({ trace }) => trace.frames("server", "ACK_FREQUENCY")[0].packet.number > 90)(scene),
    ),
    false,
    true,
  ],
  activeConnectionIdLimit: [
    3,
    ofClient(({ trace }) => trace.frames("server", "NEW_CONNECTION_ID").length),
    7,
    2,
  ],
  disableActiveMigration: [
    true,
    ofServer(({ sim, client }) => client.connection.migrate(sim.addRoute(client))),
    true,
    false,
  ],
  serverMigration: [
    true,
    ofServer(({ server: { connection } }) => connection.migrate(connection.route)),
    false,
    true,
  ],
  ecn: [
    false,
    ofServer(downloaded(9000, ({ trace }) => trace.packets("server").some(({ ecn }) => ecn))),
    true,
    false,
  ],
  spinBit: [false, firstBits(0x20), 2, 1],
  grease: [false, firstBits(0x40), 2, 1],
  keyUpdatePackets: [50, ofServer(downloaded(MiB, ({ client }) => client.stats.keyUpdates > 0)), false, true],
};

/** What becomes of the second of two clients, while the first one's handshake is unfinished. */
function secondClient(options) {
  const sim = new Simulator().listen({ retry: "never", ...options });
  const first = sim.connect();
  sim.run(1);
  first.host.plugged = false;
  const second = sim.connect();
  sim.run(3000);
  return second.connection.state;
}

const viaServer = (look) => (server) => look(established({ server }));
const viaClient = (look) => (client) => look(established({ client }));
const viaEndpoint = (look) => (endpoint) => look(established({ server: { endpoint } }));
const serverId = viaEndpoint(({ trace }) => trace.packets("server")[0].source);
const idWith = (look) => (connectionIds) => look(serverId({ connectionIds }));
const uniOfPeer = (side) => (scene) => scene[side].connection.streamLimit(true);
/** For an option that is a callback: whether it is called. */
const called = (scene) => (options) => {
  const [name] = Object.keys(options);
  let calls = 0;
  scene(name ? { [name]: () => void calls++ } : {});
  return calls > 0;
};
const buffered = (look) => (limits) => {
  const { sim, client } = established({ client: { settings: { firstCredit: 1000 } } });
  const stream = client.connection.openStream();
  stream.limitBuffers(limits);
  return look(stream, sim);
};

const OPTIONS = {
  "ServerOptions.handshake": [
    serverHandshake({ alpn: ["sim"], credentials: selfSigned().credentials, suites: ["aes-256-gcm"] }),
    viaServer(({ client }) => client.connection.handshake.summary.suite.aead),
    "aes-128-gcm",
    "aes-256-gcm",
  ],
  "ServerOptions.onConnection": [
    (connection) => connection.close(),
    (options) => secondClient(options),
    "ready",
    "closed",
  ],
  "ServerOptions.settings": [{ maxStreamsUni: 3 }, viaServer(uniOfPeer("client")), 1024, 3],
  "ServerOptions.secret": [
    SECRET,
    (server) => {
      const { sim, client } = established({ server });
      sim.listen(server);
      client.request(1, { upload: 100 });
      sim.run(1000);
      return client.error?.kind;
    },
    undefined,
    "reset",
  ],
  "ServerOptions.retry": ["always", viaServer(({ client }) => client.stats.retried), false, true],
  "ServerOptions.preferredAddress": [
    { ...SERVER, port: 444 },
    viaServer(({ client }) => client.connection.route.remote.port),
    443,
    444,
  ],
  "ServerOptions.maxHandshakes": [1, secondClient, "ready", "handshaking"],
  "ServerOptions.maxConnections": [1, secondClient, "ready", "closed"],

  "ClientOptions.handshake": [
    tlsPair().client,
    (options) => {
      const sim = new Simulator().listen();
      const client = sim.connect(options);
      sim.run(200);
      return client.connection.state;
    },
    "ready",
    "closed",
  ],
  "ClientOptions.handler": [
    { onReady: (connection) => connection.close(7) },
    (options) => {
      const sim = new Simulator().listen();
      const { host, connection } = sim.connect();
      const handshake = clientHandshake({ alpn: ["sim"], verify: insecureAcceptAny });
      const own = host.endpoint.connect(connection.route, { handshake, ...options }, sim.now);
      sim.run(200);
      return own.state;
    },
    "ready",
    "closed",
  ],
  "ClientOptions.settings": [{ maxStreamsUni: 3 }, viaClient(uniOfPeer("server")), 1024, 3],
  "ClientOptions.token": [
    established({ server: { secret: SECRET } }).client.tokens[0],
    (client) => established({ client, server: { secret: SECRET, retry: "always" } }).client.stats.retried,
    true,
    false,
  ],

  "EndpointOptions.crypto": [
    {
      ...nobleEngine,
      packetKey: (aead, key, iv, use) =>
        nobleEngine.packetKey(
          aead,
          key.map((byte) => ~byte),
          iv,
          use,
        ),
    },
    (endpoint) => secondClient({ endpoint }),
    "ready",
    "handshaking",
  ],
  "EndpointOptions.random": [
    (bytes) => bytes.set(bytes.map((_, at) => 0x80 | ((at * at) >> 5))),
    (endpoint) => serverId(endpoint).every((byte) => byte >= 0x80),
    false,
    true,
  ],
  "EndpointOptions.wallClock": [
    () => 0,
    (endpoint) => {
      const [token] = established({ server: { endpoint, secret: SECRET } }).client.tokens;
      return established({ client: { token }, server: { secret: SECRET, retry: "always" } }).client.stats
        .retried;
    },
    false,
    true,
  ],
  "EndpointOptions.onWake": [
    () => {},
    called((endpoint) => new Simulator().listen().connect({ endpoint })),
    false,
    true,
  ],
  "EndpointOptions.qlog": [true, called(viaEndpoint(() => {})), false, true],
  "EndpointOptions.connectionIds": [{ length: 5 }, (endpoint) => serverId(endpoint).length, 8, 5],
  "EndpointOptions.server": [undefined, (endpoint) => secondClient({ endpoint }), "ready", "handshaking"],
  "ConnectionIdOptions.length": [17, idWith((id) => id.length), 8, 17],
  "ConnectionIdOptions.fill": [
    (id) => id.set([1, 2, 3]),
    idWith((id) => id.toString("hex").startsWith("010203")),
    false,
    true,
  ],

  "BufferLimits.send": [3000, buffered((stream) => stream.write(Buffer.alloc(9000))), 9000, 3000],
  "BufferLimits.receive": [
    3000,
    buffered((stream, sim) => {
      stream.write(Buffer.of(0, 0, 0, 0, 0x40, 0));
      sim.run(500);
      return stream.readable;
    }),
    0x4000,
    3000,
  ],
};

export const ENGINE_PROBES = {
  ...Object.fromEntries(Object.entries(SETTINGS).map(([name, probe]) => [`Settings.${name}`, probe])),
  ...OPTIONS,
};
