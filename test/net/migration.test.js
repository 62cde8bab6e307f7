import assert from "node:assert/strict";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { selfSigned, writeIdentity } from "../support/certificates.js";
import { linkedNamespaces, needsNamespaces } from "../support/netns.js";

const PEER = fileURLToPath(new URL("echo-peer.js", import.meta.url));

for (const [name, host, old, next, flags] of [
  ["IPv4", "10.0.0.2", "10.0.0.1/24", "10.0.0.77/24", ""],
  ["IPv6", "fd00::2", "fd00::1/64", "fd00::77/64", "nodad"],
]) {
  test(`a client that loses its ${name} address goes on from the next one`, needsNamespaces(), async (t) => {
    const [near, far] = await linkedNamespaces(t);
    const { certFile, keyFile } = writeIdentity(t, selfSigned());
    const server = far.start([process.execPath, PEER, certFile, keyFile]);
    await far.waitForPort(4433);
    const client = near.start([process.execPath, PEER, certFile, keyFile, host]);
    client.child.stdin.write("one\n");
    await client.waitFor(/^one /m);

    await near.sh(`ip address del ${old} dev veth0`);
    client.child.stdin.write("two\n");
    await near.sh(`ip address add ${next} dev veth0 ${flags}`);
    await client.waitFor(/^two /m);
    await server.waitFor(/^moved/m);
    client.child.stdin.write("three\n");
    await client.waitFor(/^three .*\n/m);
    assert.equal(client.stdout.trim().split("\n").at(-1), `three ${next.split("/")[0]}`);
  });
}
