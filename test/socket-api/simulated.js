// Options whose effect takes a slow or narrow path to see. The socket's own classes run on simulated connections.
import assert from "node:assert/strict";
import { CONFIG, Flag } from "#server/socket-api/abi";
import { Preferences } from "#server/socket-api/preferences";
import { Streams } from "#server/socket-api/streams";
import { DEFAULT_SETTINGS } from "#src/quic/settings";
import { Simulator } from "../quic/support/simulator.js";

const MiB = 1 << 20;

/** A connection whose `side` has that configuration, and a function that has it send. */
function configured(side, config, link) {
  const preferences = new Preferences(DEFAULT_SETTINGS);
  preferences.setConfig({ ...CONFIG.read(), ...config });
  const sim = new Simulator({ link }).listen();
  const client = sim.connect();
  sim.until(() => sim.accepted.length > 0);
  const { connection } = side === "client" ? client : sim.accepted[0];
  preferences.applyTo(connection);
  const send = (size) => {
    const [start, goal] = [sim.now, connection.stats().bytesAcknowledged + size];
    client.request(side === "client" ? 1 : size, { upload: side === "client" ? size : 0 });
    sim.until(() => connection.stats().bytesAcknowledged >= goal);
    return sim.now - start;
  };
  return { sim, client, send };
}

/** A listener's connection is given its preferences twice, in the same way: as it arrives, and at `accept`. */
const onEachSide = (name, show) => () => {
  for (const side of ["client", "server"]) show(side);
  return ["client", "listener", "accepted"].map((role) => `${name} on ${role}`);
};

/** Each returns what it has shown. */
export const SIMULATED = {
  "CUBIC slows down for losses that BBR does not": onEachSide("congestion_control_algo", (side) => {
    const link = { rate: 20, delay: 20, loss: 0.03 };
    const [cubic, bbr] = [1, 2].map((congestion) => configured(side, { congestion }, link).send(MiB));
    assert.ok(cubic > 1.5 * bbr, `${cubic} ms and ${bbr} ms`);
  }),

  "the search for a larger MTU is repeated at the chosen interval": onEachSide(
    "plpmtud_probe_interval",
    (side) => {
      const [often, seldom] = [5, 20].map((seconds) => {
        const { sim, client, send } = configured(side, { probeInterval: seconds * 1e6 }, { mtu: 1400 });
        for (; sim.now < 18_000; sim.run(250)) send(10);
        return client.trace.packets(side).filter(({ size }) => size === 1472).length;
      });
      // Each search tries Ethernet's size three times.
      assert.equal(seldom, 3);
      assert.ok(often >= 9, `${often} probes`);
    },
  ),

  "STREAMS_BLOCKED goes only with MSG_QUIC_STREAM_SNDBLOCK": () => {
    const sim = new Simulator().listen({ settings: { maxStreamsBidi: 0 } });
    const { client } = sim.establish();
    const streams = new Streams({ preferences: new Preferences(DEFAULT_SETTINGS), unblocked() {} }, false);
    streams.attach(client.connection);
    const framesAfter = (flags) => {
      assert.throws(() => streams.open(-1, flags), { waits: true });
      sim.run(100);
      return client.trace.frames("client", "STREAMS_BLOCKED_BIDI").length;
    };
    assert.deepEqual([framesAfter(0), framesAfter(Flag.StreamSendBlocked)], [0, 1]);
    return ["MSG_QUIC_STREAM_SNDBLOCK"];
  },
};
