// Peers that bend the rules, as quicly and poem-quicly do.
import assert from "node:assert/strict";
import { test } from "node:test";
import { requestHeader } from "./support/application.js";
import { ScriptedPeer } from "./support/scripted-peer.js";
import { Simulator } from "./support/simulator.js";

const bytes = (offset, data) => ({ type: "STREAM", id: 0, offset, data });
const close = (code) => ({ type: "APPLICATION_CLOSE", code, reason: "" });

test("with closeEndsStreams, only a close with code 0 and no gap before it is a stream's end", () => {
  const complete = (closeEndsStreams, ...frames) => {
    const peer = ScriptedPeer.established();
    Object.assign(peer.subject, { paused: true }).connection.closeEndsStreams = closeEndsStreams;
    peer.send(bytes(0, "abc"));
    peer.send(frames);
    const [{ stream }] = peer.subject.answers;
    assert.equal(stream.readable, 3);
    return stream.complete;
  };
  assert.equal(complete(true, close(0)), true);
  assert.equal(complete(true, { type: "CONNECTION_CLOSE", code: 0x2000c, frameType: 0, reason: "" }), true);
  assert.equal(complete(false, close(0)), false);
  assert.equal(complete(true, close(1)), false);
  assert.equal(complete(true, { type: "CONNECTION_CLOSE", code: 1, frameType: 0, reason: "" }), false);
  assert.equal(complete(true, bytes(9, "late"), close(0)), false);
  assert.equal(complete(true, { type: "RESET_STREAM", id: 0, code: 0, finalSize: 3 }, close(0)), false);
});

test("with presumesStream, a server may write on stream 0 before the client has asked for it", () => {
  const onConnection = (connection) => {
    connection.presumesStream = true;
    connection.handler = { onStream: (stream) => stream.write(Buffer.from("220")) };
  };
  const sim = new Simulator().listen({ onConnection });
  const [ready, unready] = [sim.connect(), sim.connect()];
  ready.connection.presumesStream = true;
  sim.run(1000);
  const stream = ready.connection.openStream();
  assert.deepEqual([ready.error, stream.id, stream.readable], [undefined, 0, 3]);
  assert.equal(ready.connection.openStream().id, 4);
  assert.match(unready.error.message, /not open yet/);
});

test("with presumesStream, a client has the stream even if the server has closed already", () => {
  const { client } = new Simulator().listen().establish({
    wrap: (factory) => (host, connection) =>
      factory(host, Object.assign(connection, { presumesStream: true })),
  });
  client.connection.close();
  assert.deepEqual([client.connection.openStream()?.id, client.connection.openStream()], [0, undefined]);
});

test("a peer that is blocked below the credit that it acknowledged is told again", () => {
  const peer = ScriptedPeer.established({ settings: { firstCredit: 1000 } });
  peer.send(bytes(0, Buffer.concat([requestHeader(1), Buffer.alloc(900)])));
  const { limit } = peer.collect("MAX_STREAM_DATA").at(-1);
  peer.acknowledge();
  peer.collect("");
  peer.send({ type: "STREAM_DATA_BLOCKED", id: 0, limit: 1000 });
  assert.ok(peer.collect("MAX_STREAM_DATA")[0].limit >= limit);
});
