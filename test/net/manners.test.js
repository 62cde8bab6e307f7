// What a Node programmer expects of the library, from Node's own sockets.
import assert from "node:assert/strict";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { connect, listen } from "quicify";
import { selfSigned } from "../support/certificates.js";
import { ROOT, run } from "../support/processes.js";

const identity = selfSigned();
const alpn = ["test"];

async function pair(t, onSession) {
  const server = await listen({ host: "127.0.0.1", port: 0, alpn, credentials: identity.credentials });
  t.after(() => server.close());
  server.on("session", onSession);
  const session = await connect({ ...server.address, alpn, verify: identity.pin });
  t.after(() => session.destroy());
  return session;
}

for (const answer of ["", "an answer"]) {
  test(`close does not wait for "${answer}" to be read, and it can be read later`, {
    timeout: 20_000,
  }, async (t) => {
    const heard = [];
    const session = await pair(t, (peer) =>
      peer.on("stream", (stream) =>
        stream
          .on("data", (bytes) => heard.push(`${bytes}`))
          .on("end", () => setTimeout(() => stream.end(answer), 50)),
      ),
    );
    const stream = await session.openStream();
    stream.end("x");
    await session.close();
    assert.deepEqual([heard, await text(stream)], [["x"], answer]);
  });
}

test("close does not wait for a stream that nobody is given", { timeout: 20_000 }, async (t) => {
  const session = await pair(t, async (peer) => {
    const stream = await peer.openStream();
    stream.on("error", () => {}).write("unasked", () => setTimeout(() => peer.sendDatagram("sent"), 50));
  });
  await once(session, "datagram");
  assert.equal((await session.close(7)).code, 7);
});

test("close sends the datagrams that wait for the congestion window", async (t) => {
  const count = 90;
  let heard = 0;
  let ended;
  const session = await pair(t, (peer) => {
    ended = peer.on("datagram", () => heard++).closed;
  });
  for (let i = 0; i < count; i++) assert.ok(session.sendDatagram(new Uint8Array(1000)));
  await session.close();
  await ended;
  assert.equal(heard, count);
});

test("a datagram is text or any view of bytes, and nothing else", async (t) => {
  const session = await pair(t, (peer) => peer.on("datagram", (bytes) => peer.sendDatagram(bytes)));
  const { buffer } = Uint8Array.of(1, 2, 3, 4);
  for (const [data, hex] of [
    ["é!", "c3a921"],
    [buffer, "01020304"],
    [new Uint16Array(buffer, 2), "0304"],
    [new DataView(buffer, 1, 2), "0203"],
  ]) {
    session.sendDatagram(data);
    assert.equal(Buffer.from((await once(session, "datagram"))[0]).toString("hex"), hex);
  }
  for (const data of [7, [1], {}, undefined]) assert.throws(() => session.sendDatagram(data), TypeError);
});

test("a worker thread's descriptors end with it, in silence", async (t) => {
  const { stdout, stderr } = await run(t, ["node", "test/net/workers.js"], { cwd: ROOT });
  assert.deepEqual([JSON.parse(stdout), stderr], [{ close: 0, terminate: 0, exit: 0, throw: 0 }, ""]);
});
