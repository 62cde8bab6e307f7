// Frames that break the rules close the connection, with the code that RFC 9000 names.
import assert from "node:assert/strict";
import { test } from "node:test";
import { TransportCode as Code } from "#src/quic/errors";
import { ticketKeeper } from "#src/tls/index";
import { requestHeader } from "../support/application.js";
import { varint, writeFrames } from "../support/frames.js";
import { ScriptedPeer } from "../support/scripted-peer.js";
import { KiB, MiB, Simulator } from "../support/simulator.js";

const LARGEST = 2n ** 62n - 1n;
const LIMITS = {
  streamWindow: 1000,
  connectionWindow: 2500,
  maxStreamsBidi: 4,
  maxStreamsUni: 2,
  maxDatagramFrameSize: 100,
};

const raw = (...values) => Buffer.concat(values.map(varint));
const stream = (id, offset = 0, data = "x", fin = false) => ({ type: "STREAM", id, offset, data, fin });
const reset = (id, finalSize) => ({ type: "RESET_STREAM", id, code: 0, finalSize });
const newId = (fields) => ({
  type: "NEW_CONNECTION_ID",
  sequence: 20,
  retireBelow: 20,
  id: Buffer.alloc(8, 20),
  token: Buffer.alloc(16),
  ...fields,
});
const ackFrequency = (maxDelay) => ({
  type: "ACK_FREQUENCY",
  sequence: 9,
  threshold: 1,
  maxDelay,
  reordering: 1,
});

/** What the peer sends, the code that it earns, and the peer's role unless it is the client. */
const VIOLATIONS = {
  "a packet with no frames": [[], Code.ProtocolViolation],
  "an unknown frame": [raw(0x21), Code.FrameEncoding],
  "a frame type of 2^32 + 8": [raw(2 ** 32 + 8, 0), Code.FrameEncoding],
  "a frame that is cut short": [raw(0x11, 0), Code.FrameEncoding],
  "a length past the packet's end": [raw(0x0a, 0, 50, 1), Code.FrameEncoding],
  "an ACK that promises 2^62 ranges": [raw(0x02, 0, 0, LARGEST, 0), Code.FrameEncoding],
  "an ACK range below zero": [raw(0x02, 1, 0, 0, 2), Code.FrameEncoding],
  "an ACK gap below zero": [raw(0x02, 1, 0, 1, 0, 0, 0), Code.FrameEncoding],
  "an ACK of a packet not yet sent": [raw(0x02, 1000, 0, 0, 0), Code.ProtocolViolation],
  "an ACK of packet 2^32": [raw(0x02, 2 ** 32, 0, 0, 0), Code.ProtocolViolation],
  "an ACK of packet 2^62 - 1": [raw(0x02, LARGEST, 0, 0, 0), Code.ProtocolViolation],
  "HANDSHAKE_DONE from a client": [{ type: "HANDSHAKE_DONE" }, Code.ProtocolViolation],
  "NEW_TOKEN from a client": [{ type: "NEW_TOKEN", token: "t" }, Code.ProtocolViolation],
  "an empty NEW_TOKEN": [{ type: "NEW_TOKEN", token: "" }, Code.FrameEncoding, "server"],
  "data on a stream that we have not opened": [stream(1), Code.StreamState],
  "data on a stream that only we may write": [stream(3), Code.StreamState],
  "data on a client's unopened stream": [stream(0), Code.StreamState, "server"],
  "credit for a stream that only the peer writes": [
    { type: "MAX_STREAM_DATA", id: 2, limit: 9 },
    Code.StreamState,
  ],
  "STOP_SENDING for a stream that only the peer writes": [
    { type: "STOP_SENDING", id: 2, code: 0 },
    Code.StreamState,
  ],
  "a stream past the limit": [stream(16), Code.StreamLimit],
  "a one-way stream past the limit": [stream(10), Code.StreamLimit],
  "a stream whose ID is 2^32": [stream(2 ** 32), Code.StreamLimit],
  "a stream whose ID is 2^62 - 4": [stream(LARGEST - 3n), Code.StreamLimit],
  "a byte past a stream's credit": [stream(0, 1000), Code.FlowControl],
  "a byte past the connection's credit": [[stream(0, 999), stream(4, 999), stream(8, 500)], Code.FlowControl],
  "a byte at offset 2^32": [stream(0, 2 ** 32), Code.FlowControl],
  "a byte at offset 2^62 - 1": [stream(0, LARGEST), Code.FlowControl],
  "a reset past a stream's credit": [reset(0, 1001), Code.FlowControl],
  "data past the final size": [[stream(0, 5, "x", true), stream(0, 6)], Code.FinalSize],
  "a second, smaller final size": [[stream(0, 5, "x", true), reset(0, 5)], Code.FinalSize],
  "a final size below what has arrived": [[stream(0, 9), stream(0, 2, "x", true)], Code.FinalSize],
  "a limit of 2^60 + 1 streams": [{ type: "MAX_STREAMS_BIDI", limit: 2n ** 60n + 1n }, Code.FrameEncoding],
  "being blocked at 2^60 + 1 streams": [
    { type: "STREAMS_BLOCKED_UNI", limit: 2n ** 60n + 1n },
    Code.FrameEncoding,
  ],
  "an empty connection ID": [newId({ id: "" }), Code.FrameEncoding],
  "a connection ID of 21 bytes": [newId({ id: Buffer.alloc(21) }), Code.FrameEncoding],
  "a connection ID that retires itself": [newId({ retireBelow: 21 }), Code.FrameEncoding],
  "two connection IDs of one number": [[newId(), newId({ id: "other id" })], Code.ProtocolViolation],
  "retiring a connection ID never issued": [
    { type: "RETIRE_CONNECTION_ID", sequence: 99 },
    Code.ProtocolViolation,
  ],
  "retiring the packet's own connection ID": [
    { type: "RETIRE_CONNECTION_ID", sequence: 0 },
    Code.ProtocolViolation,
  ],
  "a datagram above our limit": [{ type: "DATAGRAM", data: Buffer.alloc(100) }, Code.ProtocolViolation],
  "an ACK delay below our minimum": [ackFrequency(999), Code.ProtocolViolation],
  "a TLS KeyUpdate": [{ type: "CRYPTO", offset: 0, data: Buffer.of(24, 0, 0, 1, 0) }, Code.Crypto + 10],
};

for (const [name, [frames, code, role]] of Object.entries(VIOLATIONS)) {
  test(`${name} closes the connection`, () => {
    const peer = ScriptedPeer.established({ role, settings: LIMITS });
    peer.send(frames);
    peer.expectClose(code);
  });
}

test("frames at the very limits are taken", () => {
  const peer = ScriptedPeer.established({ settings: LIMITS });
  peer.send([stream(0, 999), stream(12, 999), stream(6, 499), { type: "DATAGRAM", data: Buffer.alloc(97) }]);
  peer.send([{ type: "MAX_STREAMS_BIDI", limit: 2n ** 60n }, newId(), ackFrequency(1000)]);
  peer.expectAlive();
});

test("credit of 2^62 - 1 does not wrap, and a smaller one after it changes nothing", () => {
  const peer = ScriptedPeer.established({ own: { streamWindow: 10, connectionWindow: 10 } });
  const credit = (limit) => [
    { type: "MAX_DATA", limit },
    { type: "MAX_STREAM_DATA", id: 0, limit },
  ];
  peer.send([stream(0, 0, requestHeader(5 * KiB), true), ...credit(LARGEST), ...credit(20)]);
  const last = peer.collect("STREAM", 20).findLast(({ fin }) => fin);
  assert.equal(last.offset + last.data.length, 5 * KiB);
});

test("reserved bits in an authentic header close the connection", () => {
  const peer = ScriptedPeer.established();
  peer.send({ type: "PING" }, { flip: 0x10 });
  peer.expectClose(Code.ProtocolViolation);
});

test("a violation closes one connection and leaves its neighbour running", () => {
  const sim = new Simulator().listen();
  const neighbour = sim.establish().client;
  const peer = new ScriptedPeer(sim, sim.establish().client, "client");
  const file = neighbour.request(MiB);
  peer.send(stream(1));
  peer.expectClose(Code.StreamState);
  sim.finish(file);
});

/** The server has answered the first flight, and has not had the client's Finished. */
function midHandshake() {
  const sim = new Simulator().listen();
  const client = sim.connect();
  client.request(1);
  sim.run(20);
  sim.up.down = true;
  sim.until(() => client.readyTime);
  return new ScriptedPeer(sim, client, "client");
}

for (const type of ["initial", "handshake"]) {
  const frames = [
    stream(0),
    { type: "APPLICATION_CLOSE", code: 0, reason: "" },
    { type: "MAX_DATA", limit: 1 },
    newId(),
  ];
  for (const frame of frames) {
    test(`${frame.type} in a packet of the ${type} level closes the connection`, () => {
      const peer = midHandshake();
      peer.send(frame, { type });
      peer.expectClose(Code.ProtocolViolation);
    });
  }
}

for (const frame of [
  { type: "ACK", ack: { ranges: [[0, 0]] } },
  { type: "CRYPTO", offset: 9, data: "x" },
]) {
  test(`${frame.type} in a 0-RTT packet closes the connection`, () => {
    const sim = new Simulator().listen({ tls: { tickets: ticketKeeper({}), earlyData: true } });
    const client = sim.connect({ tls: { ticket: sim.establish().client.tickets[0], earlyData: true } });
    client.request(1);
    sim.run(20);
    const peer = new ScriptedPeer(sim, client, "client");
    peer.send(frame, { type: "0rtt" });
    peer.expectClose(Code.ProtocolViolation);
    assert.match(peer.subject.error.message, /wrong kind of packet/);
  });
}

test("CRYPTO bytes past the end of a level that TLS has left close the connection, and repeats do not", () => {
  for (const gap of [0, 50]) {
    const peer = midHandshake();
    const hello = peer.trace.frames("client", "CRYPTO").filter(({ packet }) => packet.type === "initial");
    peer.send(hello[0], { type: "initial" });
    assert.ifError(peer.subject.error);
    const offset = hello.at(-1).offset + hello.at(-1).data.length + gap;
    peer.send({ type: "CRYPTO", offset, data: "x" }, { type: "initial" });
    peer.expectClose(Code.ProtocolViolation);
  }
});

test("1-RTT data waits for the client's Finished, and at most 32 packets wait", () => {
  const peer = midHandshake();
  for (let i = 0; i < 50; i++) peer.send({ type: "DATAGRAM", data: "early" });
  assert.equal(peer.subject.datagrams.length, 0);
  const [{ packet }] = peer.trace
    .frames("client", "CRYPTO")
    .filter((frame) => frame.packet.type === "handshake");
  peer.sim.inject(packet.bytes, peer.address);
  peer.sim.run(1);
  assert.equal(peer.subject.datagrams.length, 32);
});

test("a repeated packet is acted on once", () => {
  const peer = ScriptedPeer.established();
  const packet = peer.seal({ type: "DATAGRAM", data: "once" });
  for (let i = 0; i < 3; i++) peer.sim.inject(packet, peer.address);
  peer.sim.run(1);
  assert.equal(peer.subject.datagrams.length, 1);
});

test("a peer that acknowledges packets without seeing them is caught by a skipped number", () => {
  const peer = ScriptedPeer.established();
  peer.send(stream(0, 0, requestHeader(500 * KiB), true));
  for (let round = 0; round < 100 && !peer.subject.error; round++) {
    peer.sim.run(30);
    const { number } = peer.trace.packets("server", "1rtt").at(-1);
    peer.send({ type: "ACK", ack: { ranges: [[number, 0]] } });
  }
  peer.expectClose(Code.ProtocolViolation);
});

test("a peer's close reason is escaped in the message, and kept whole apart from it", () => {
  const reason = "bye\n\x1b[2J\u202eforged line";
  const peer = ScriptedPeer.established();
  peer.send(writeFrames([{ type: "APPLICATION_CLOSE", code: 1, reason }]));
  assert.equal(peer.subject.error.reason, reason);
  assert.match(peer.subject.error.message, /^[ -~]*forged line[ -~]*$/);
});
