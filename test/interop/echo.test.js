import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { formatAddress } from "#src/quic/address";
import { selfSigned } from "../support/certificates.js";
import { needs } from "../support/needs.js";
import { run } from "../support/processes.js";
import { QUIC_GO, quicGoPeer, quicGoServer } from "../support/quic-go.js";
import { ECHO, ourClient, ourServer } from "./support/ours.js";
import { quicGo } from "./support/peers.js";
import { Trial } from "./support/trial.js";

const SIZE = 200 * 1024 * 1024;

for (const role of ["client", "server"]) {
  test(`200 MiB echo intact with quic-go after a Retry, with us as ${role}`, needs(...QUIC_GO), async (t) => {
    const [connection] = await new Trial(t, quicGo, role).run({ content: randomBytes(SIZE), retry: true });
    const { retried, bytesSent, bytesReceived } = connection.stats();
    assert.ok(retried && bytesSent > SIZE && bytesReceived > SIZE);
  });
}

test("datagrams pass to and from quic-go, in both roles", needs(...QUIC_GO), async (t) => {
  const identity = selfSigned();
  const { address } = ourServer(t, ECHO, { identity });
  await run(t, [await quicGoPeer(t), "-connect", formatAddress(address), "-datagrams", 20]);

  let onDatagram;
  const echoed = new Promise((resolve) => {
    onDatagram = resolve;
  });
  const content = randomBytes(1000);
  const server = { host: "127.0.0.1", port: await quicGoServer(t, identity) };
  const connection = await ourClient(t, ECHO, server, { identity, content, handler: { onDatagram } });
  assert.ok(connection.sendDatagram(content));
  assert.ok(content.equals(await echoed));
});
