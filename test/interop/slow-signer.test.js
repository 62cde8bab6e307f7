import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { selfSigned } from "../support/certificates.js";
import { until } from "../support/processes.js";
import { discard, ECHO, ourClient, ourServer } from "./support/ours.js";

const HANDSHAKES = 20;
const SIGNING_TIME = 500;
const PROGRESS = 4 << 20;

/** Keeps a stream full in both directions until it is reset. */
function flood(stream) {
  const block = randomBytes(1 << 16);
  function onWritable() {
    while (stream.write(block) > 0);
  }
  stream.handler = { onWritable, onReadable: discard };
  onWritable();
  return stream;
}

// No clock decides this test. Each signature takes its 500 ms and then, if the machine is slow, waits on until
// all twenty are pending and the transfer has moved meanwhile. A server that paused would never get there.
test("twenty handshakes overlap on a 500 ms signer while a transfer goes on", async (t) => {
  const identity = selfSigned();
  const { schemes, sign } = identity.credentials.signer;
  let transfer;
  let pending = 0;
  let readWhenAllPending = Infinity;
  async function slowSign(scheme, content) {
    if (++pending === HANDSHAKES) readWhenAllPending = transfer.bytesRead;
    await sleep(SIGNING_TIME);
    await until(() => transfer.bytesRead > readWhenAllPending + PROGRESS, "the transfer to go on");
    return sign(scheme, content);
  }
  const signer = { schemes, sign: (...request) => (transfer ? slowSign : sign)(...request) };
  const server = ourServer(t, ECHO, { identity, tls: { credentials: { chain: identity.chain, signer } } });
  const connect = () => ourClient(t, ECHO, server.address, { identity, content: randomBytes(100) });

  transfer = flood((await connect()).openStream());
  const started = performance.now();
  await Promise.all(Array.from({ length: HANDSHAKES }, connect));
  t.diagnostic(`${Math.round(performance.now() - started)} ms, while ${transfer.bytesRead >> 20} MiB echoed`);
  assert.equal(pending, HANDSHAKES);
  assert.equal(server.connections.length, HANDSHAKES + 1);
});
