import assert from "node:assert/strict";
import { fork } from "node:child_process";
import dgram from "node:dgram";
import { once } from "node:events";
import { test } from "node:test";
import { dial } from "#src/net/index";
import { insecureAcceptAny } from "#src/tls/index";
import { tlsPair } from "../../support/certificates.js";
import { strangerInitial } from "../support/initials.js";
import { MiB, Simulator } from "../support/simulator.js";

const DATAGRAMS = 100_000;
/** Few enough for any socket buffer, so that every datagram reaches the listener. */
const BATCH = 50;
const HOST = "127.0.0.1";

/** Makers of each kind of datagram. Authentic ones are costly to make, so they come from a stock. */
function floodKinds() {
  const sim = new Simulator({ link: { down: true } }).listen();
  const { random } = sim;
  const clients = Array.from({ length: 200 }, () =>
    sim.connect({ tls: { alpn: ["test"], groups: ["x25519"] } }),
  );
  sim.run(0);
  const hellos = clients.map(({ trace }) => trace.datagrams[0].bytes);
  const farAhead = [{ type: "CRYPTO", offset: 65_000, data: "x" }];
  const stalled = Array.from({ length: 2000 }, () => strangerInitial(random, { frames: farAhead }));
  const any = (stock) => stock[random.below(stock.length)];
  return [
    () => random.bytes(random.below(1400)),
    () => random.bytes(random.below(60)),
    () => Buffer.concat([any(stalled).subarray(0, 6), random.bytes(8), any(stalled).subarray(14)]),
    () => any(stalled),
    () => any(hellos),
  ];
}

function echoed(port, text) {
  const { client: handshake } = tlsPair({ client: { verify: insecureAcceptAny } });
  return new Promise((resolve, reject) => {
    const onReadable = (stream) => {
      const bytes = Buffer.alloc(stream.readable);
      stream.read(bytes);
      resolve(String(bytes));
      stream.connection.close();
    };
    const onReady = (connection) =>
      Object.assign(connection.openStream(), { handler: { onReadable } }).write(Buffer.from(text));
    dial({ host: HOST, port }, { handshake, handler: { onReady, onClose: reject } });
  });
}

test("after 100,000 junk and Initial-shaped datagrams a listener still serves, and has grown by under 64 MiB", async (t) => {
  const child = fork(new URL("../support/counting-listener.js", import.meta.url), { execArgv: [] });
  const socket = dgram.createSocket("udp4");
  t.after(() => {
    child.kill();
    socket.close();
  });
  const afterDatagrams = async (count) => {
    child.send(count);
    return (await once(child, "message"))[0];
  };
  const { port, memory } = await afterDatagrams(0);
  socket.connect(port, HOST);
  await once(socket, "connect");

  const kinds = floodKinds();
  let peak = memory;
  let crowd = 0;
  for (let sent = BATCH; sent <= DATAGRAMS; sent += BATCH) {
    for (let i = 0; i < BATCH; i++) socket.send(kinds[i % kinds.length]());
    const state = await afterDatagrams(sent);
    peak = Math.max(peak, state.memory);
    crowd = Math.max(crowd, state.connections);
  }
  const growth = (peak - memory) / MiB;
  t.diagnostic(`grew by ${growth.toFixed(1)} MiB at the most`);
  assert.ok(growth < 64);
  assert.equal(crowd, 128, "the flood took every place that is open to unproven addresses, and no other");
  assert.equal(await echoed(port, "still here"), "still here");
});
