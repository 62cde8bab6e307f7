// Hostile packets and frames against whole endpoints. A bug shows as an exception, or as an internal error.
import assert from "node:assert/strict";
import { freePages } from "#src/quic/arena";
import { TransportCode as Code } from "#src/quic/errors";
import { VERSION_1, VERSION_2 } from "#src/quic/settings";
import { bytes, fc, mutated, property } from "../../support/property.js";
import { requestHeader } from "../support/application.js";
import { writeFrames } from "../support/frames.js";
import { strangerInitial } from "../support/initials.js";
import { isVersionNegotiation } from "../support/link.js";
import { ScriptedPeer } from "../support/scripted-peer.js";
import { KiB, Simulator } from "../support/simulator.js";

/** Mostly harmless values, so that a connection lives long enough to reach deep states. */
const mostly = (usual, rare) => fc.oneof({ arbitrary: usual, weight: 30 }, { arbitrary: rare, weight: 1 });
const extreme = fc.constantFrom(2 ** 14, 2 ** 31, 2 ** 32, 2n ** 53n + 1n, 2n ** 62n - 1n);
const upTo = (limit) => mostly(fc.nat(limit), extreme);
const id = mostly(fc.constantFrom(0, 4, 8, 1, 5), fc.oneof(fc.nat(12), extreme));
const sequence = fc.integer({ min: 8, max: 30 });
const of = (type, fields) => fc.record({ type: fc.constantFrom(...type.split(" ")), ...fields });
const range = fc
  .tuple(fc.nat(6), fc.nat(6))
  .map(([a, b]) => ({ ranges: [[Math.max(a, b), Math.min(a, b)]] }));

const frame = fc.oneof(
  of("PING IMMEDIATE_ACK PADDING", {}),
  of("ACK ACK_ECN", { ack: range, ect0: upTo(20), ect1: upTo(0), ce: upTo(3) }),
  of("STREAM", {
    id,
    offset: upTo(20_000),
    data: bytes(1500),
    fin: mostly(fc.constant(false), fc.boolean()),
  }),
  of("STREAM", { id, offset: fc.constant(0), data: fc.nat(100 * KiB).map(requestHeader) }),
  of("RESET_STREAM STOP_SENDING", { id, code: upTo(9), finalSize: mostly(fc.constant(30_000), upTo(9)) }),
  of("MAX_DATA MAX_STREAM_DATA MAX_STREAMS_BIDI MAX_STREAMS_UNI", { id, limit: upTo(100_000) }),
  of("DATA_BLOCKED STREAM_DATA_BLOCKED STREAMS_BLOCKED_BIDI", { id, limit: upTo(9) }),
  of("CRYPTO", { offset: upTo(2000), data: bytes(20) }),
  of("DATAGRAM", { data: bytes(50) }),
  of("PATH_CHALLENGE PATH_RESPONSE", { data: bytes(8, 8) }),
  of("RETIRE_CONNECTION_ID", { sequence: mostly(fc.integer({ min: 1, max: 7 }), upTo(20)) }),
  of("ACK_FREQUENCY", {
    sequence,
    threshold: upTo(9),
    maxDelay: mostly(fc.constant(5000), extreme),
    reordering: upTo(4),
  }),
  fc.tuple(sequence, fc.nat(7)).map(([number, kept]) => {
    const fill = (length) => Buffer.alloc(length, number);
    return {
      type: "NEW_CONNECTION_ID",
      sequence: number,
      retireBelow: number - kept,
      id: fill(8),
      token: fill(16),
    };
  }),
);
const frames = fc.array(frame, { minLength: 1, maxLength: 3 }).map(writeFrames);
const step = fc.record({
  payload: mostly(frames, fc.oneof(mutated(frames), bytes(40))),
  wait: fc.constantFrom(0, 0, 1, 40, 3000),
  port: mostly(fc.constant(0), fc.nat(5)),
  ecn: fc.nat(3),
  next: fc.constantFrom("nothing", "nothing", "acknowledge", "acknowledge", "update keys"),
});

function assertNoBug({ error }) {
  assert.notEqual(error?.code, Code.Internal, error?.cause?.stack);
}

property(
  "any frames are served or refused as the peer's fault, and leak no memory",
  [fc.constantFrom("client", "server"), fc.array(step, { maxLength: 40, size: "max" })],
  (role, steps) => {
    const pages = freePages();
    const qlog = () => ({ write: (text) => JSON.parse(text.slice(1)), end() {} });
    const peer = ScriptedPeer.established({ role, own: { streamWindow: 20 * KiB }, endpoint: { qlog } });
    const { subject, sim } = peer;
    for (let i = 0; i < 3; i++) subject.request(KiB, { upload: 30 * KiB });
    for (const { payload, wait, port, ecn, next } of steps) {
      peer.send(payload, { ecn, from: port ? { host: `203.0.113.${port}`, port } : peer.address });
      sim.run(wait);
      if (next === "acknowledge") peer.acknowledge();
      if (next === "update keys") peer.keys["1rtt"] = peer.keys["1rtt"].next();
    }
    if (subject.error?.kind !== "peer") assertNoBug(subject);
    subject.connection.close();
    sim.run(0);
    for (const { stream } of subject.exchanges) stream.stopSending(0);
    assert.equal(freePages(), pages);
  },
  { runs: 60 },
);

property(
  "damaged copies of a connection's datagrams, to either side, do it no harm",
  [fc.nat(), fc.constantFrom("never", "always"), fc.constantFrom([VERSION_1], [VERSION_2, VERSION_1])],
  (seed, retry, versions) => {
    const sim = new Simulator({ seed, trace: false }).listen({ retry, settings: { versions } });
    const { random } = sim;
    const sendCopyAhead = ({ bytes: original, from, to }) => {
      if (isVersionNegotiation(original)) return false;
      const copy = Buffer.from(
        original.subarray(0, random.chance(0.3) ? random.below(original.length) : undefined),
      );
      for (let i = random.below(3); i >= 0; i--)
        copy[random.below(random.chance(0.8) ? 40 : copy.length)] ^= 1 << random.below(8);
      sim.after(sim.up.delay - 1, () => sim.inject(copy, from, to));
      return false;
    };
    sim.up.drop = sim.down.drop = sendCopyAhead;
    const client = sim.connect();
    sim.finish(client.request(10 * KiB, { upload: 10 * KiB }));
    for (const side of [client, ...sim.accepted]) assertNoBug(side);
  },
  { runs: 30 },
);

property(
  "an authentic Initial with any payload and any token is no internal error",
  [
    fc.nat(),
    fc.oneof(frames, mutated(frames), bytes(200)),
    fc.oneof(
      fc.constant(""),
      bytes(80).map((token) => token.fill(0xa1, 0, 1)),
    ),
  ],
  (seed, payload, token) => {
    const sim = new Simulator({ seed }).listen();
    sim.inject(strangerInitial(sim.random, { frames: [payload], token }), { host: "203.0.113.1", port: 1 });
    sim.run(60_000);
    for (const side of sim.accepted) assertNoBug(side);
    assert.equal(sim.server.endpoint.size, 0);
  },
);
