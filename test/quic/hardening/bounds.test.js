// Nothing that a connected peer sends makes us hold, or send, more than a stated amount.
import assert from "node:assert/strict";
import { test } from "node:test";
import { freePages, PAGE, returnPage, takePage } from "#src/quic/arena";
import { TransportCode as Code } from "#src/quic/errors";
import { requestHeader } from "../support/application.js";
import { ScriptedPeer } from "../support/scripted-peer.js";
import { KiB, MiB, Simulator } from "../support/simulator.js";

const PING = { type: "PING" };
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const stream = (id, offset, data = "x") => ({ type: "STREAM", id, offset, data });
const challenge = (index) => ({ type: "PATH_CHALLENGE", data: Buffer.alloc(8, index) });
const newId = (sequence, retireBelow) => {
  const id = Buffer.from(String(sequence).padStart(8));
  return { type: "NEW_CONNECTION_ID", sequence, retireBelow, id, token: Buffer.concat([id, id]) };
};
const sizeOf = (packets) => packets.reduce((sum, { bytes }) => sum + bytes.length, 0);

test("a new address gets at most three times what came from it, until it answers a challenge", () => {
  const peer = ScriptedPeer.established();
  const from = peer.sim.rebind(peer.client, "203.0.113.7");
  const request = peer.seal(stream(0, 0, requestHeader(MiB)));
  peer.sim.inject(request, from);
  peer.sim.run(500);
  const sent = peer.received().filter(({ to }) => to.host === from.host);
  assert.ok(sizeOf(sent) <= 3 * request.length);
  const { data } = sent[0].frames.find(({ type }) => type === "PATH_CHALLENGE");
  // The old path is being validated too, and would take a single guess for its own.
  for (const guess of [0, 1, 2]) peer.send({ type: "PATH_RESPONSE", data: Buffer.alloc(8, guess) }, { from });
  assert.equal(peer.collect("STREAM").length, 0, "a guess proves nothing");
  peer.send({ type: "PATH_RESPONSE", data }, { from });
  assert.ok(peer.collect("STREAM").length > 3);
});

test("an older packet that comes late from another address does not move the connection", () => {
  const peer = ScriptedPeer.established();
  const from = { host: peer.address.host, port: 1 };
  const late = peer.seal(PING, { size: 1200 });
  peer.send(PING);
  peer.sim.inject(late, from);
  peer.subject.connection.ping();
  peer.sim.run(50);
  const { paths } = peer.subject.connection.core;
  assert.deepEqual(paths.active.route.remote, peer.address);
  peer.send(PING, { from, size: 1200 });
  assert.deepEqual(paths.active.route.remote, from, "as a newer one does");
});

test("the reset token of a connection ID counts only once that ID has been used", () => {
  const peer = ScriptedPeer.established({ role: "server" });
  const frame = newId(8, 1);
  peer.send(frame);
  const reset = () => {
    peer.sim.inject(Buffer.concat([Buffer.alloc(24, 0x41), frame.token]), peer.address, peer.target);
    peer.sim.run(0);
  };
  reset();
  assert.ifError(peer.subject.error);
  assert.ok(peer.subject.connection.useConnectionId(8));
  reset();
  assert.equal(peer.subject.error.kind, "reset");
});

test("four PATH_RESPONSEs are queued at most, the newest", () => {
  const peer = ScriptedPeer.established();
  peer.send(times(100, challenge));
  assert.deepEqual(
    peer.collect("PATH_RESPONSE").map(({ data }) => data[0]),
    [96, 97, 98, 99],
  );
});

test("three new paths are validated at once at most", () => {
  const peer = ScriptedPeer.established();
  for (let port = 1; port <= 20; port++) {
    peer.send(challenge(port), { from: { host: "203.0.113.7", port }, size: 1200, hold: true });
  }
  peer.sim.run(5000);
  assert.equal(new Set(peer.sim.strays.map(({ to }) => to.port)).size, 3);
  peer.expectAlive();
});

test("connection IDs past our limit close the connection", () => {
  const peer = ScriptedPeer.established({ settings: { activeConnectionIdLimit: 4 } });
  peer.send(newId(4, 1));
  peer.expectAlive();
  peer.send(newId(5, 1));
  peer.expectClose(Code.ConnectionIdLimit);
});

test("connection IDs that await retirement are bounded, but a peer that acknowledges may rotate for ever", () => {
  for (const acknowledges of [true, false]) {
    const peer = ScriptedPeer.established();
    for (let sequence = 8; sequence < 100; sequence++) {
      peer.send(newId(sequence, sequence));
      peer.sim.run(1);
      if (acknowledges) peer.acknowledge();
    }
    if (acknowledges) peer.expectAlive();
    else peer.expectClose(Code.ConnectionIdLimit);
  }
});

test("CRYPTO bytes may run 64 KiB ahead and no further", () => {
  const peer = ScriptedPeer.established();
  peer.send({ type: "CRYPTO", offset: 64 * KiB - 1, data: "x" });
  peer.expectAlive();
  peer.send({ type: "CRYPTO", offset: 64 * KiB, data: "x" });
  peer.expectClose(Code.CryptoBufferExceeded);
});

test("CRYPTO bytes in many tiny pieces close the connection", () => {
  const peer = ScriptedPeer.established();
  peer.send(times(300, (i) => ({ type: "CRYPTO", offset: 2 * i + 1, data: "x" })));
  peer.expectClose(Code.CryptoBufferExceeded);
});

test("512 ranges of packet numbers are remembered, and older packets cannot be replayed", () => {
  const peer = ScriptedPeer.established();
  const first = peer.seal({ type: "DATAGRAM", data: "once" });
  peer.sim.inject(first, peer.address);
  for (let i = 0; i < 600; i++) peer.send(PING, { number: 100 + 2 * i, hold: true });
  assert.equal(peer.collect("ACK").at(-1).ack.ranges.length, 512);
  peer.send(PING, { number: 2000 });
  assert.equal(peer.collect("ACK").at(-1).ack.ranges.length, 64, "old ranges are not told again and again");
  peer.sim.inject(first, peer.address);
  assert.equal(peer.subject.datagrams.length, 1);
});

test("control frames do not pile up for a peer that never acknowledges", () => {
  const peer = ScriptedPeer.established();
  peer.send(stream(0, 0, requestHeader(MiB)));
  peer.sim.run(20);
  const provoke = (i) => [{ type: "STOP_SENDING", id: 4, code: 1 }, challenge(i), newId(8, 1)];
  for (let i = 0; i < 500; i++) peer.send(provoke(i), { hold: true });
  peer.received();
  peer.acknowledge();
  const answers = peer.collect("", 20).filter(({ type }) => /^(RESET|RETIRE|PATH)_/.test(type));
  assert.deepEqual(answers.map(({ type }) => type).sort(), [
    ...times(4, () => "PATH_RESPONSE"),
    "RESET_STREAM",
    "RETIRE_CONNECTION_ID",
  ]);
});

test("the record of sent packets stays bounded for a peer that draws ACKs and never sends one", () => {
  const peer = ScriptedPeer.established();
  const { connection } = peer.subject;
  connection.ping();
  peer.sim.tracing = false;
  peer.sim.down.down = true;
  for (let i = 0; i < 40_000; i++) peer.send({ type: "IMMEDIATE_ACK" });
  const { oldest, next } = connection.core.application.sent;
  assert.ok(next > 40_000 && next - oldest < 2 ** 15, `${oldest} to ${next}`);
  assert.ifError(peer.subject.error);
});

for (const streamWindow of [32 * KiB, 256 * KiB]) {
  const gaps = streamWindow / 128;
  test(`a window of ${streamWindow} bytes keeps ${gaps} gaps; a packet that adds one counts as lost`, () => {
    const peer = ScriptedPeer.established({ settings: { streamWindow } });
    const taken = (frames) => {
      const { number } = peer;
      peer.send(frames);
      return peer.collect("ACK").at(-1)?.ack.ranges[0][0] === number;
    };
    assert.ok(taken(times(gaps, (i) => stream(0, 3 * i + 1))));
    assert.ok(!taken(stream(0, 3 * gaps + 1)));
    assert.ok(taken(stream(0, 2, "xx")), "a repair is taken");
    assert.ok(taken(stream(0, 3 * gaps + 1)), "and makes room");
  });
}

test("one byte at the far end of a large window takes one page", () => {
  const peer = ScriptedPeer.established({ settings: { streamWindow: 64 * MiB, connectionWindow: 64 * MiB } });
  const before = freePages();
  peer.send(stream(0, 64 * MiB - 1));
  assert.equal(before - freePages(), 1);
});

test("tiny frames on many streams stay within the connection's memory, which its close gives back", () => {
  const maxConnectionBuffer = 256 * KiB;
  const peer = ScriptedPeer.established({ settings: { maxConnectionBuffer } });
  peer.subject.paused = true;
  const before = freePages();
  for (let i = 0; i < 500; i++) peer.send(stream(4 * i, i % 2));
  const held = (before - freePages()) * PAGE;
  assert.ok(held >= maxConnectionBuffer && held <= 2 * maxConnectionBuffer, `${held}`);
  peer.subject.connection.close();
  peer.sim.run(0);
  for (const answer of peer.subject.answers) answer.stream.stopSending(0);
  assert.equal(freePages(), before);
});

test("a peer that asks for much and acknowledges nothing pins no more than the connection's memory", () => {
  const maxConnectionBuffer = 512 * KiB;
  const peer = ScriptedPeer.established({ settings: { maxConnectionBuffer } });
  const before = freePages();
  peer.send(times(50, (i) => stream(4 * i, 0, requestHeader(MiB))));
  peer.sim.run(100);
  assert.ok((before - freePages()) * PAGE <= maxConnectionBuffer + PAGE);
});

test("when the process has no memory left, writers wait and packets count as lost, until some is freed", () => {
  const sim = new Simulator({ trace: false }).listen();
  const { client } = sim.establish();
  const file = client.request(2 * MiB, { upload: 2 * MiB });
  sim.until(() => file.received > 100 * KiB);
  const taken = [];
  for (let i = 0; i < 1000; i++) {
    while (freePages() > 0) taken.push(takePage());
    sim.run(1);
  }
  assert.ok(!file.done && !client.error);
  for (const page of taken) returnPage(page);
  sim.finish(file);
});

test("peers that open 65,536 streams with one frame cannot fill the process", () => {
  const modest = ScriptedPeer.established();
  modest.send(stream(0, 0));
  const greedy = times(4, () => ScriptedPeer.established());
  for (const peer of greedy) {
    peer.subject.connection.handler = { ...peer.subject.handler, onStream() {} };
    peer.send(stream(4 * 65_535, 0, ""));
  }
  greedy[3].expectClose(Code.ConnectionRefused);
  greedy[2].expectAlive();
  for (const { subject, sim } of greedy) {
    subject.connection.close();
    sim.run(0);
  }
  modest.send(stream(4 * 100, 0));
  modest.expectAlive();
});

test("credit for streams that are opened and reset in a loop returns at a pace", () => {
  const peer = ScriptedPeer.established({ settings: { maxStreamsUni: 1000 } });
  let limit = 1000;
  let opened = 0;
  const churn = (wait) => {
    peer.send(
      times(limit - opened, () => ({
        type: "RESET_STREAM",
        id: 4 * opened++ + 2,
        code: 0,
        finalSize: 0,
      })).concat(PING),
    );
    limit = peer.collect("MAX_STREAMS_UNI", wait).at(-1)?.limit ?? limit;
    peer.acknowledge();
  };
  for (let round = 0; round < 10; round++) churn(0.1);
  assert.ok(opened > 4000 && opened < 5500, `${opened}`);
  churn(100);
  assert.equal(limit, opened + 1000);
});

test("CONNECTION_CLOSE is repeated less and less often", () => {
  const peer = ScriptedPeer.established();
  peer.subject.connection.close();
  peer.sim.run(0);
  for (let i = 0; i < 1000; i++) peer.send(PING);
  assert.equal(peer.collect("APPLICATION_CLOSE").length, 11);
});

test("a peer's CONNECTION_CLOSE draws no answer", () => {
  const peer = ScriptedPeer.established();
  peer.send({ type: "APPLICATION_CLOSE", code: 0, reason: "" });
  peer.send(PING);
  assert.deepEqual(peer.collect(""), []);
});
